"""The table of checks beside the truth, as Markdown."""

import re
from pathlib import Path

import pandas as pd

_TABLE = re.compile(r"(<!-- checks -->\n).*(<!-- /checks -->)", re.DOTALL)
_HEAD = (
    "| Design | Term | Coverage: check | true | Plug-in's coverage: check | true "
    "| Spread ÷ standard error: check | true | Samples checked, refits; true samples | Cost |\n"
    "|---|---|--:|--:|--:|--:|--:|--:|--:|--:|\n"
)
_FIGURES = {"coverage": (100, 1), "plug_in_coverage": (100, 1), "spread_ratio": (1, 2)}


def line(row: pd.Series) -> str:
    """Write one design's row."""
    cells = [row["design"], f"`{row['term']}`"]
    for figure, (unit, digits) in _FIGURES.items():
        for side in ("check", "true"):
            value, error = unit * row[f"{side}_{figure}"], unit * row[f"{side}_{figure}_mc"]
            cells.append("" if pd.isna(value) else f"{value:.{digits}f} ± {error:.{digits}f}")
    cells += [f"{row['checks']}, {row['check_fits']}; {row['true_fits']}", f"{row['cost']:.2f}"]
    return f"| {' | '.join(cells)} |"


def page(folder: Path) -> str:
    """Give the page beside ``folder``, with its table made from the stored rows."""
    stored = map(pd.read_csv, sorted(folder.glob("*.csv")))
    table = _HEAD + "".join(line(row) + "\n" for rows in stored for _, row in rows.iterrows())
    text = (folder.parent / "checks.md").read_text("utf-8")
    return _TABLE.sub(lambda found: found[1] + table + found[2], text)


def write(folder: Path) -> None:
    """Bring the page up to date."""
    (folder.parent / "checks.md").write_text(page(folder), "utf-8")
