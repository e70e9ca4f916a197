"""Tables with awkward names compile, and print those names."""

import html
import shutil
import subprocess

import maketables
import numpy as np
import pytest

import bayesdebias as bd
from bayesdebias.results._about import About

NAMES = [
    "log_wage",
    "R&D",
    "% poor",
    "Δx",
    "#kids {a} ~$5^2\\",
    "[lead]*x",
    "<b>x|y",
    "C(firm_size)[T.<10%]:log_wage",
    "region[T.R&D_1]",
    "prix (€) [net]_ht",
    "CO₂ ≥ 5 µg/m³",
    "Łódź Wałęsa þing",
    "Москва 北京 🙂",
    "".join(map(chr, range(0xA1, 0x180))),
    "".join(map(chr, range(0x391, 0x3CA))),
]


@pytest.fixture(scope="module")
def fit():
    about = About("Δ_fit", "clustered by 'firm_id'", outcome="net_%", absorbed=["firm_id"])
    size = len(NAMES)
    return bd.Result(NAMES, np.arange(size), np.eye(size), nobs=100, about=about)


def table(fit, **options):
    return maketables.ETable([fit], model_stats=["N", "se_type", "estimator"], **options)


def test_both_routes_escape_names(fit):
    for text in (fit.to_latex(), table(fit).make(type="tex")):
        for name in (r"log\_wage", r"R\&D", r"\% poor", r"$\Delta$x", r"\textless{}10\%"):
            assert name in text


def test_maketables_other_formats_show_the_plain_names(fit):
    page = table(fit).make(type="html")
    assert "<b>x" not in page
    for name in (*NAMES[:5], "<b>x|y", "Москва 北京", "firm_size=<10%"):
        assert name in html.unescape(page)
    cells = [row.cells[0].text for row in table(fit).make(type="docx").tables[0].rows]
    assert set(NAMES[:5]) <= set(cells)
    assert "R&D" in table(fit).make(type="typst")


def test_maketables_still_selects_and_labels_by_the_plain_name(fit):
    text = table(fit, keep=["log_wage"], labels={"log_wage": "Wage"}).make(type="tex")
    assert "Wage &" in text and "poor" not in text


@pytest.mark.parametrize(
    "packages", [["booktabs"], ["booktabs", "makecell", "tabularx", "threeparttable"]]
)
def test_tables_compile_under_pdflatex(fit, tmp_path, packages):
    def found(name):
        return subprocess.run(["kpsewhich", f"{name}.sty"], capture_output=True).returncode == 0

    if not (shutil.which("pdflatex") and all(map(found, packages))):
        pytest.skip(f"needs pdflatex with {packages}")
    body = table(fit).make(type="tex") if "makecell" in packages else fit.to_latex()
    start = rf"\documentclass{{article}}\usepackage{{{','.join(packages)}}}\begin{{document}}"
    (tmp_path / "t.tex").write_text(f"{start}\n{body}\n\\end{{document}}\n", encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "t.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert [line for line in run.stdout.splitlines() if line.startswith("!")] == []
    assert run.returncode == 0 and (tmp_path / "t.pdf").exists()


def test_an_unbounded_interval_is_set_as_infinity():
    from bayesdebias.results._latex import latex_number

    assert [latex_number(cell) for cell in ("-inf", "inf")] == [r"$-\infty$", r"$\infty$"]
