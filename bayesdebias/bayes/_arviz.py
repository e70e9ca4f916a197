"""ArviZ's containers, across its two generations."""

from typing import Any

import xarray as xr

from bayesdebias.bayes._runtime import import_arviz


def to_container(**groups: xr.Dataset) -> Any:
    """Wrap groups, such as ``posterior``, in an InferenceData (ArviZ 0) or a DataTree (ArviZ 1)."""
    arviz = import_arviz()
    groups = {name: _without_slashes(group) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)


def group_of(container: Any, group: str = "posterior") -> xr.Dataset | None:
    """Take a group from an InferenceData or DataTree; a bare Dataset is its own posterior."""
    if isinstance(container, xr.Dataset):
        return container if group == "posterior" else None
    if isinstance(container, xr.DataTree):
        if group in container.children:
            return container.children[group].to_dataset()
        return container.to_dataset() if group == "posterior" and container.data_vars else None
    found = getattr(container, group, None)
    return found if isinstance(found, xr.Dataset) else None


def _without_slashes(dataset: xr.Dataset) -> xr.Dataset:
    """Swap "/", a path separator in DataTree and netCDF, for the division sign that looks alike."""
    return dataset.rename({n: str(n).replace("/", "∕") for n in dataset.data_vars if "/" in str(n)})
