"""Bambi models as PyMC models whose variables mean what they do in Bambi's draws."""

import copy
import gc
import sys
import weakref
from typing import Any

import xarray as xr

from bayesdebias._errors import InputError
from bayesdebias.bayes._runtime import quiet

_BY_ENTRY = ("__factor_dim", "__obs__")  # how Bambi's dimensions for groups and rows end
_REBUILT: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()


def is_bambi(value: Any) -> bool:
    """Recognise a Bambi model without importing Bambi."""
    return "bambi" in sys.modules and isinstance(value, sys.modules["bambi"].Model)


def is_from_bambi(draws: xr.Dataset) -> bool:
    """Tell whether Bambi made the draws."""
    return bool(draws.attrs.get("modeling_interface") == "bambi")


def is_by_entry(dims: Any) -> bool:
    """Tell a group-specific term or a prediction from a coefficient, by its dimensions."""
    return any(str(dim).endswith(_BY_ENTRY) for dim in dims)


def pymc_model(model: Any) -> Any:
    """Build the PyMC model on uncentred predictors, leaving the user's as it is.

    Bambi samples the intercept at the predictors' means but reports it at zero, so its own PyMC
    model would give its draws another likelihood.
    """
    if model.built and model.backend in _REBUILT:
        return _REBUILT[model.backend]
    uncentred = copy.copy(model)
    uncentred.center_predictors = False
    with quiet():
        uncentred.build()
    if model.built:  # so that a second formula finds what the first one compiled
        _REBUILT[model.backend] = uncentred.backend.model
    return uncentred.backend.model


def owner(model: Any) -> Any:
    """Find the Bambi model whose ``backend.model`` this is, which does not point back to it."""
    if "Intercept" not in model.named_vars:  # then the draws are the PyMC model's own
        return model
    kind = getattr(sys.modules.get("bambi"), "Model", None)
    for one in gc.get_objects():
        if type(one) is kind and getattr(one.backend, "model", None) is model:
            return one
    raise InputError(
        "The draws are Bambi's, whose intercept is not that of the PyMC model behind them. Pass "
        "the Bambi model itself, as in first=(model, draws)."
    )


def sample_bambi(model: Any, **options: Any) -> Any:
    """Fit a copy of the model, with PyMC's own sampler."""
    private = copy.copy(model)
    private.build()
    return private.fit(inference_method="pymc", omit_offsets=False, **options)


def as_in_model(draws: xr.Dataset, model: Any) -> xr.Dataset:
    """Restore the order of each variable's dimensions, and the offsets that Bambi drops."""
    restored = {}
    for name, values in draws.items():
        dims = model.named_vars_to_dims.get(name, ())
        if set(dims) == set(values.dims[2:]):
            restored[name] = values.transpose("chain", "draw", *dims)
    free = {variable.name for variable in model.free_RVs}
    for offset in sorted(free - set(draws)):
        term = offset.removesuffix("_offset")
        if term in restored and f"{term}_sigma" in draws:
            restored[offset] = restored[term] / draws[f"{term}_sigma"]
    return draws.assign(restored)
