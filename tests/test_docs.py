import re
import warnings
from pathlib import Path

import pytest

import bayesdebias as bd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if examples(page)], ids=lambda p: str(p.relative_to(ROOT))
)
def test_examples_run_and_warn_only_where_they_say_so(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for example in examples(page):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", bd.BayesDebiasWarning)
            exec(compile(example, str(page), "exec"), namespace)
        given = [str(w.message) for w in caught if issubclass(w.category, bd.BayesDebiasWarning)]
        assert bool(given) == bool(re.search(r"#.*\bwarns\b", example)), (example, given)


def test_exactly_the_public_names_are_in_the_reference():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    documented = re.findall(r"^::: bayesdebias\.(\w+)$", reference, re.MULTILINE)
    assert sorted(documented) == sorted(set(bd.__all__) - {"__version__"})


def test_readme_links_lead_somewhere():
    links = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    assert [link for link in links if not (ROOT / link).exists()] == []
