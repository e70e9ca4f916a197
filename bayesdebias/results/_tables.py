"""Coefficient tables for papers and spreadsheets, in which the user's text stays text."""

import html
import os
import re
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesdebias.data import check_integer, public
from bayesdebias.results import _maketables
from bayesdebias.results._about import About
from bayesdebias.results._atomic import replacing
from bayesdebias.results._latex import latex, latex_number
from bayesdebias.results._summary import coefficient_cells, html_table

Destination = str | os.PathLike[str] | None


class Tables:
    """The exports of a result."""

    _about: About
    _nobs: int

    if TYPE_CHECKING:

        def tidy(self, level: float = 0.95) -> pd.DataFrame:
            """Gather the coefficient table."""

    @public
    def to_latex(self, path: Destination = None, *, level: float = 0.95, digits: int = 3) -> str:
        """Write the coefficient table as a LaTeX ``tabular`` for the booktabs package.

        Parameters
        ----------
        path : str or path, optional
            A file to write as well.
        level : float
            The coverage of the intervals.
        digits : int
            Decimal places.

        Returns
        -------
        str
        """
        cells = self._cells(level, digits)
        rows = [" & ".join(map(latex, cells.columns)) + r" \\", r"\midrule"]
        for term, *numbers in cells.itertuples(index=False):
            rows.append(" & ".join([latex(term), *map(latex_number, numbers)]) + r" \\")
        note = rf"\footnotesize {latex(self._footnote())}"
        lines = [
            r"\begin{tabular}{lrrrrr}",
            r"\toprule",
            *rows,
            r"\bottomrule",
            rf"\multicolumn{{6}}{{p{{0.8\linewidth}}}}{{{note}}} \\",
            r"\end{tabular}",
        ]
        return _deliver("\n".join(lines) + "\n", path)

    @public
    def to_markdown(self, path: Destination = None, *, level: float = 0.95, digits: int = 3) -> str:
        """Write the coefficient table as Markdown. The arguments are those of `to_latex`.

        Returns
        -------
        str
        """
        cells = self._cells(level, digits)
        rows = [list(cells.columns), [":--", *["--:"] * 5]]
        rows += [[_markdown(term), *numbers] for term, *numbers in cells.itertuples(index=False)]
        table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
        return _deliver(f"{table}\n{_markdown(self._footnote())}\n", path)

    @public
    def to_html(self, path: Destination = None, *, level: float = 0.95, digits: int = 3) -> str:
        """Write the coefficient table as HTML. The arguments are those of `to_latex`.

        Returns
        -------
        str
        """
        text = f"{html_table(self._cells(level, digits))}\n<p>{html.escape(self._footnote())}</p>\n"
        # A fragment declares no encoding, so accents go as character references.
        return _deliver(text.encode("ascii", "xmlcharrefreplace").decode(), path)

    @public
    def to_csv(self, path: Destination = None, *, level: float = 0.95) -> str:
        """Write `tidy` as CSV at full precision.

        A term that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        path : str or path, optional
            A file to write as well.
        level : float
            The coverage of the intervals.

        Returns
        -------
        str
        """
        table = self.tidy(level)
        # Where the list separator is ";", a spreadsheet starts a new cell after one.
        table["term"] = [
            re.sub(r"(^|[;\t\r\n])(?=[\s\"]*[=+@-])", r"\1'", t) for t in table["term"]
        ]
        return _deliver(table.to_csv(index=False, lineterminator="\n"), path)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = (
            self.tidy()
            .set_index("term")
            .rename(index=_maketables.row_name)
            .rename_axis("Coefficient")
        )
        table.columns = ["b", "se", "p", "ci95l", "ci95u"]
        return table.assign(t=table["b"] / table["se"])

    def __maketables_stat__(self, key: str) -> Any:
        statistics = {
            "N": self._nobs,
            "se_type": _maketables.escaped(self._about.std_error),
            "estimator": _maketables.escaped(self._about.estimator),
            "ll": getattr(self, "loglik", None),
        }
        return statistics.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._about.outcome or self._about.estimator

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._about.absorbed) or None

    @property
    def __maketables_var_labels__(self) -> dict[str, str]:
        effects = (self.__maketables_fixef_string__ or "").split("+")
        return _maketables.labels(self.tidy()["term"], [self.__maketables_depvar__, *effects])

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._about.std_error, "clustervar": None}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"estimator": "Estimator"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N"]

    def _cells(self, level: float, digits: int) -> pd.DataFrame:
        return coefficient_cells(self.tidy(level), level, check_integer("digits", digits, 0, 15))

    def _footnote(self) -> str:
        about = self._about
        return f"{about.estimator}. Standard errors: {about.std_error}. Rows: {self._nobs:,}."


def _deliver(text: str, path: Destination) -> str:
    if path is not None:
        with replacing(path) as temporary:
            temporary.write_bytes(text.encode())
    return text


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(" ".join(text.split()), quote=False))
