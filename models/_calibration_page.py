"""The calibration table as Markdown, at the head of the validation pages."""

import re
from pathlib import Path

import pandas as pd

_TABLE = re.compile(r"(<!-- calibration -->\n).*(<!-- /calibration -->)", re.DOTALL)
_CALL = re.compile(r"^([a-z_]+)\b")  # a design's name starts with its call


def stored_rows(folder: Path) -> pd.DataFrame:
    """Read every topic's rows."""
    return pd.concat(map(pd.read_csv, sorted(folder.glob("*.csv"))), ignore_index=True)


def worst_row(rows: pd.DataFrame) -> pd.Series:
    """Find the lowest coverage among the designs that lie within their method's assumptions."""
    return rows.loc[rows[~rows["violated"]]["coverage"].idxmin()]


def page(folder: Path) -> str:
    """Give the page beside ``folder``, with its tables made from the stored rows."""
    rows = stored_rows(folder)
    tables = [
        "## Within the assumptions\n",
        _table(rows[~rows["violated"]]),
        "## Outside the assumptions, where a fit must warn or refuse\n",
        _table(rows[rows["violated"]]),
    ]
    text = (folder.parent / "calibration.md").read_text("utf-8")
    return _TABLE.sub(lambda found: found[1] + "\n".join(tables) + found[2], text)


def write(folder: Path) -> None:
    """Bring the page up to date."""
    (folder.parent / "calibration.md").write_text(page(folder), "utf-8")


def _table(rows: pd.DataFrame) -> str:
    lines = [
        "| Design | Term | Truth | Bias | Spread | Coverage | Warned | Refused "
        "| Usual alternative's coverage | Samples |",
        "|---|---|--:|--:|--:|--:|--:|--:|---|--:|",
    ]
    for row in rows.itertuples():
        unbounded = f" ({_share(row.unbounded)} unbounded)" if row.unbounded >= 0.005 else ""
        cells = [
            _CALL.sub(r"`\1`", row.design).replace("|", r"\|"),
            f"`{row.term}`",
            _number(row.truth),
            _number(row.median_bias),
            _number(row.spread),
            _share(row.coverage, 1) + unbounded,
            _share(row.warned),
            _share(row.refused),
            "" if pd.isna(row.usual_coverage) else f"{_share(row.usual_coverage)}, {row.usual}",
            str(row.replications),
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def _number(value: float) -> str:
    return "" if pd.isna(value) else f"{round(value, 3) + 0.0:.3f}".replace("-", "−")


def _share(value: float, digits: int = 0) -> str:
    return "" if pd.isna(value) else f"{value:.{digits}%}"
