site_name: bayesdebias
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Choosing a method: index.md
  - Methods:
      - Two-stage inference: methods/twostage.md
      - Second stages: methods/second-stages.md
      - Counts, classes and shares: methods/discrete-first-stages.md
      - Bambi, Stan and brms: methods/first-stage-sources.md
      - Instrumental variables: methods/iv.md
      - Discrete panels: methods/differencing.md
      - Orthogonalization: methods/orthogonal.md
      - Peer effects: methods/network.md
      - Mixed models: methods/mixed.md
  - Notebooks:
      - Start here: notebooks/start.md
      - Two-stage inference: notebooks/twostage.md
      - Gallery of first stages: notebooks/gallery.md
      - Discrete panels: notebooks/differencing.md
      - Orthogonalization: notebooks/orthogonal.md
      - Peer effects: notebooks/network.md
      - Mixed models: notebooks/mixed.md
  - Use:
      - Inputs: inputs.md
      - Results and saved files: results.md
      - Checking your own design: check.md
      - Command line: command-line.md
      - Cores and clusters: cluster.md
      - API reference: api.md
      - Glossary and references: glossary.md
      - Upgrading: upgrading.md
  - Evidence:
      - Calibration: validation/calibration.md
      - Checks beside the truth: validation/checks.md
      - Validation: validation/index.md
      - Two-stage inference: validation/twostage.md
      - Instrumental variables: validation/iv.md
      - Discrete panels: validation/differencing.md
      - Orthogonalization: validation/orthogonal.md
      - Peer effects: validation/network.md
      - Mixed models: validation/mixed.md
      - Performance: performance.md
  - Architecture: architecture.md
hooks: [docs/_notebooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
