"""Results as released versions saved them. These files are never rewritten.

`python -m tests.saved` adds a file, and a record of its numbers, for any kind that has none.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd
from bayesdebias.bayes._arviz import group_of

FOLDER = Path(__file__).parent
FOLLOW_UPS = (
    "average_effects",
    "average_output",
    "checks",
    "compare",
    "impacts",
    "multiplier",
    "order_path",
    "prior_sensitivity",
    "random_reallocation",
    "spectrum",
)


def offered(fit):
    """Everything that a result offers without arguments, by name."""
    members = [name for name in dir(type(fit)) if name[0] != "_"]
    properties = [name for name in members if isinstance(getattr(type(fit), name), property)]
    found = {name: getattr(fit, name) for name in properties if hasattr(fit, name)}
    found |= {name: getattr(fit, name)() for name in FOLLOW_UPS if name in members}
    return found | {"tidy": fit.tidy()}


def fingerprint(value):
    """Reduce a value to its size and the sum of its numbers, in plain JSON types."""
    if isinstance(value, bd.Result):
        return fingerprint(value.tidy())
    if isinstance(value, dict):
        return {str(key): fingerprint(item) for key, item in value.items()}
    if isinstance(value, pd.Series | pd.DataFrame):
        numbers = pd.DataFrame(value).select_dtypes("number").to_numpy(dtype=float)
        return [*value.shape, float(numbers[np.isfinite(numbers)].sum())]
    if not isinstance(value, xr.Dataset) and group_of(value) is not None:
        value = group_of(value)
    if isinstance(value, xr.Dataset):
        return {str(name): [values.size, float(values.sum())] for name, values in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [fingerprint(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def plot_kinds(fit):
    """The plots that need no further computing: a check is drawn only once it has been run."""
    kinds = [name.removeprefix("_plot_") for name in dir(type(fit)) if name.startswith("_plot_")]
    return [kind for kind in kinds if kind != "check" or "check" in fit._extras]
