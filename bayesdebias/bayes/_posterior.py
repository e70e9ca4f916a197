"""A PyMC model or its draws, in any of their forms, as one checked xarray Dataset."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesdebias._errors import ConvergenceError, InputError, WarningLog, nearest
from bayesdebias.bayes._arviz import group_of
from bayesdebias.bayes._mixing import check_mixing
from bayesdebias.bayes._runtime import import_pymc, quiet
from bayesdebias.data import check_size
from bayesdebias.numerics import single_thread, status, stream

MIN_DRAWS = 20
MAX_SAMPLED_CELLS = 500_000_000
_CHAINS = 4
_TUNE = 1000
_SMALL = 100  # variables up to this size are hyperparameters, worth checking and keeping


@dataclass(frozen=True)
class Posterior:
    """First-stage draws, and what else is known about them."""

    draws: xr.Dataset  # every variable starts with the dimensions chain and draw
    model: Any = None  # the user's PyMC model, which must not be changed
    diverging: xr.DataArray | None = None
    log_prior: xr.Dataset | None = None
    sampled_here: bool = False

    def relevant(self, names: Sequence[str]) -> xr.Dataset:
        """Keep the named variables and the small ones that describe them."""
        count = self.draws.sizes["chain"] * self.draws.sizes["draw"]
        small = [n for n, v in self.draws.items() if 0 < v.size <= _SMALL * count]
        return self.draws[list(dict.fromkeys([*names, *small]))]


def read_posterior(
    first: Any,
    names: Sequence[str],
    log: WarningLog,
    *,
    seed: int,
    draws: int = 4000,
    progress: bool = True,
) -> tuple[Posterior, dict[str, Any]]:
    """Get checked draws of ``names``, sampling a bare model; also return evidence of mixing.

    ``first`` is a pm.Model, an InferenceData, a DataTree, a Dataset, a named DataArray, or a
    pair of a model and any of those.
    """
    _require(names, variable_names(first))
    posterior = open_posterior(first, seed=seed, draws=draws, progress=progress)
    return posterior, check_posterior(posterior, names, log)


def is_model(value: Any) -> bool:
    """Recognise a PyMC model without importing PyMC."""
    return "pymc" in sys.modules and isinstance(value, import_pymc().Model)


def variable_names(first: Any) -> list[str]:
    """List the variables that a first stage offers, without sampling it."""
    model, container = _split(first)
    names = [] if container is None else [str(name) for name in _draws_of(container)]
    if model is not None and container is None:
        names += [variable.name for variable in (*model.free_RVs, *model.deterministics)]
    return names


def open_posterior(first: Any, *, seed: int, draws: int = 4000, progress: bool = True) -> Posterior:
    """Find the draws in ``first``, or sample them if it is a model alone."""
    model, container = _split(first)
    sampled_here = container is None
    if sampled_here:
        container = _sample(model, seed, draws, progress)
    found = _draws_of(container)
    if model is not None:
        if not set(found) & set(model.named_vars):
            raise InputError(
                "The draws hold none of the model's variables. Pass a model with its own draws."
            )
        # PyMC numbers a dimension that has no labels, and those numbers are not ids.
        unlabelled = [dim for dim, labels in model.coords.items() if labels is None]
        unlabelled += [dim for dim in found.dims if dim not in (*model.coords, "chain", "draw")]
        found = found.drop_vars([dim for dim in unlabelled if _is_numbering(found, dim)])
    statistics = group_of(container, "sample_stats")
    diverging = None if statistics is None else statistics.get("diverging")
    return Posterior(found, model, diverging, group_of(container, "log_prior"), sampled_here)


def check_posterior(posterior: Posterior, names: Sequence[str], log: WarningLog) -> dict[str, Any]:
    """Refuse unusable draws of ``names``, warn about poor mixing, and return the evidence."""
    _require(names, [str(name) for name in posterior.draws])
    for name in names:
        if not np.isfinite(posterior.draws[name].to_numpy()).all():
            raise InputError(
                f"The first-stage draws of {name!r} hold missing or infinite values. Remove those "
                "draws or entries, or fix the model."
            )
    divergences = None if posterior.diverging is None else int(posterior.diverging.sum())
    return check_mixing(posterior.relevant(names), divergences, log)


def private_copy(model: Any) -> Any:
    """Copy a model, since compiling or sampling it reseeds its random variables."""
    import cloudpickle

    return cloudpickle.loads(cloudpickle.dumps(model))


def _require(names: Sequence[str], available: Sequence[str]) -> None:
    for name in names:
        if name not in available:
            raise InputError(
                f"The first stage has no variable {name!r}. {nearest(name, available)}"
            )


def _split(first: Any) -> tuple[Any, Any]:
    """Separate the model from the draws; either may be None."""
    if is_model(first):
        return first, None
    if isinstance(first, tuple | list) and len(first) == 2:
        for model, container in (first, first[::-1]):
            if is_model(model) and not is_model(container):
                return model, container
    return None, first if first is not None else ()


def _draws_of(container: Any) -> xr.Dataset:
    if isinstance(container, xr.DataArray) and container.name is not None:
        container = container.to_dataset()
    found = group_of(container)
    if found is None:
        raise InputError(
            "The first stage must be a PyMC model, its draws (an InferenceData or DataTree with a "
            "posterior group, or an xarray Dataset), or the pair (model, draws); got "
            f"{type(container).__name__}. For anything else, use bayesdebias.FirstStage."
        )
    if "draw" not in found.dims and "sample" in found.dims:  # as stacked by arviz.extract
        stacked = [name for name in ("sample", "chain", "draw") if name in found.coords]
        found = found.drop_vars(stacked).rename_dims(sample="draw")
    if "draw" not in found.dims:
        raise InputError(
            f"The first-stage draws have the dimensions {tuple(found.dims)}, but none is named "
            "'draw'. Rename the one that counts the draws."
        )
    found = found[[n for n, v in found.items() if "draw" in v.dims and v.dtype.kind in "biuf"]]
    if not found.data_vars:
        raise InputError("The first stage holds no numeric draws. Check how it was made.")
    if "chain" not in found.dims:
        found = found.expand_dims("chain")
    found = found[[name for name, values in found.items() if "chain" in values.dims]]
    count = found.sizes["chain"] * found.sizes["draw"]
    if count < MIN_DRAWS or found.sizes["draw"] < 4:
        raise InputError(
            f"The first stage has {found.sizes['chain']} chains of {found.sizes['draw']} draws, "
            f"too few to measure its uncertainty. Take at least {MIN_DRAWS}; 1,000 or more is best."
        )
    return found.transpose("chain", "draw", ...)


def _is_numbering(draws: xr.Dataset, dim: Any) -> bool:
    return dim in draws.coords and np.array_equal(draws[dim], np.arange(draws[dim].size))


def _sample(model: Any, seed: int, draws: int, progress: bool) -> Any:
    """Run four chains in turn, which compiles the model once and cannot depend on a back end."""
    pymc = import_pymc()
    if not model.free_RVs:
        raise InputError("The PyMC model has no unknowns to sample. Give it a prior.")
    with quiet(), single_thread(), status("Sampling the first stage", progress):
        model = private_copy(model)
        check_size(
            "the number of first-stage values to keep",
            draws * sum(shape_size(v) for v in (*model.free_RVs, *model.deterministics)),
            MAX_SAMPLED_CELLS,
            "Lower draws, or sample the model yourself with var_names and pass (model, draws).",
        )
        try:
            return pymc.sample(
                draws=-(-draws // _CHAINS),
                tune=_TUNE,
                chains=_CHAINS,
                cores=1,
                random_seed=int(stream(seed, 0).integers(2**31)),
                progressbar=False,
                compute_convergence_checks=False,
                model=model,
            )
        except pymc.exceptions.SamplingError as error:
            raise ConvergenceError(
                f"PyMC could not sample the first stage: {str(error).splitlines()[0]} "
                "Look for the cause with model.debug()."
            ) from error


def shape_size(variable: Any) -> int:
    """Count the entries of a model's variable, or give 1 if that would take a random draw."""
    try:
        return int(np.prod(variable.shape.eval(mode="FAST_COMPILE")))
    except NotImplementedError:
        return 1
