"""What several methods offer beside their estimates: the plug-in, and tables of refits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdebias._errors import ConvergenceError
from bayesdebias.numerics import Floats
from bayesdebias.results._result import Result


class WithPlugIn:
    """A result whose extras hold ``plug_in``: a Result, or None where that fit has no solution."""

    _extras: dict[str, Any]

    @property
    def plug_in(self) -> Result:
        """The uncorrected estimate, which takes what was estimated with noise as exact."""
        found = self._extras.get("plug_in")
        if "plug_in" not in self._extras:
            raise AttributeError("This result holds no uncorrected estimate. Fit the model again.")
        if found is None:
            raise ConvergenceError(
                "The uncorrected fit has no solution on these data, so there is no uncorrected "
                "estimate. Use fewer terms or categories."
            )
        return found


def estimates_table(
    column: str, labels: Sequence[Any], terms: Sequence[str], estimates: Floats, std_errors: Floats
) -> pd.DataFrame:
    """Stack refits (labels, terms) into rows with normal 95% limits; NaN marks a failed refit."""
    estimates = np.ravel(estimates)
    std_errors = np.ravel(std_errors)
    margin = stats.norm.ppf(0.975) * std_errors
    return pd.DataFrame(
        {
            column: np.repeat(labels, len(terms)),
            "term": list(terms) * len(labels),
            "estimate": estimates,
            "std_error": std_errors,
            "lower": estimates - margin,
            "upper": estimates + margin,
        }
    )
