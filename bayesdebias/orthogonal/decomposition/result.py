"""What a variance decomposition offers."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesdebias.results import Result, Simulator, WithPlugIn, plot_order_path


class DecompositionResult(WithPlugIn, Result):
    """A fit of `variance_decomposition`, which also has ``plot("order_path")``."""

    _kind = "variance_decomposition"

    def order_path(self) -> pd.DataFrame:
        """Compare the orders: 0 and 1 are the plug-in, and 2 is exactly unbiased.

        Returns
        -------
        pandas.DataFrame
            ``order``, ``term``, ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        fits = (self.plug_in, self.plug_in, self)
        path = pd.concat([fit.tidy() for fit in fits], keys=range(3), names=["order"])
        return path.drop(columns="p_value").reset_index("order").reset_index(drop=True)

    def _simulator(self) -> Simulator:
        return self._require_live("check()")()

    def _plot_order_path(self, ax: Any) -> Any:
        path = self.order_path()
        return plot_order_path(path[path["term"].isin(self._terms[:4])], 2, ax)

    def _summary_tables(self) -> Mapping[str, pd.DataFrame]:
        columns = {}
        for label, fit in (("Plug-in", self.plug_in), ("Corrected", self)):
            first, second, both, noise = fit.params.iloc[:4]
            shares = np.array([first, second, 2 * both, noise]) / self._diagnostics["variance"]
            correlation = both / np.sqrt(first * second) if min(first, second) > 0 else np.nan
            columns[label] = [*shares, correlation]
        first, second, both, noise = self._terms[:4]
        rows = [f"Share of {part}" for part in (first, second, f"2 {both}", noise)]
        index = pd.Index([*rows, "Correlation of the effects"], name="Quantity")
        return {"Shares of the outcome's variance": pd.DataFrame(columns, index=index)}
