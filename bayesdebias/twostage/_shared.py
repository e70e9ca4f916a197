"""Small steps that several of the entry points take."""

import pandas as pd

from bayesdebias._errors import WarningLog
from bayesdebias.data import _outcomes
from bayesdebias.numerics._types import Floats


class SilentLog(WarningLog):
    """A log for trial work, whose warnings would not concern the user."""

    def warn(self, message: str, category: type[Warning] = Warning) -> None:
        """Drop the warning."""


def numeric_outcome(outcome: pd.Series) -> tuple[Floats, dict[str, str]]:
    """Read a linear model's outcome, which may be two labels; say which of those counts as 1."""
    if outcome.dtype.kind in "biuf" or outcome.nunique() != 2:
        return _outcomes.continuous(outcome), {}
    codes, label = _outcomes.binary(outcome)
    return codes.astype(float), {"Outcome": label}
