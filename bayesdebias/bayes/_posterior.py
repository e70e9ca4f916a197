"""A PyMC or Bambi model, or draws in any of their forms, as one checked xarray Dataset."""

import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesdebias._errors import ConvergenceError, InputError, WarningLog, nearest
from bayesdebias.bayes import _bambi
from bayesdebias.bayes._arviz import group_of
from bayesdebias.bayes._mixing import check_mixing
from bayesdebias.bayes._runtime import import_pymc, import_pytensor, quiet
from bayesdebias.bayes._stan import load_draws
from bayesdebias.bayes._variables import (
    Origin,
    Pick,
    counts_from_zero,
    is_numbering,
    read_variables,
    with_variables,
)
from bayesdebias.data import check_size
from bayesdebias.numerics import ceil_div, single_thread, status, stream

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
    sampled_here: bool = False
    constant_data: xr.Dataset | None = None  # the model's data when it was sampled
    observed_data: xr.Dataset | None = None
    origins: Mapping[str, Origin] = field(default_factory=dict)  # of the names in ``variables``

    def origin(self, name: str) -> Origin:
        """Find the model's variable behind a name, and the flat positions of the name's entries.

        The positions are None if the name takes all the entries, in order.
        """
        return self.origins.get(name, (name, None))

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


def variable_names(first: Any, variables: Any = None, columns: Collection[Any] = ()) -> list[str]:
    """List the variables that a first stage offers, without sampling it.

    Bambi names each coefficient after its predictor, so one of the ``columns`` keeps its name.
    """
    model, container = _split(first)
    from_bambi = _bambi.is_bambi(model)
    model = _bambi.pymc_model(model) if from_bambi else model
    if container is None:
        dims = {name: model.named_vars_to_dims.get(name, ()) for name in _unobserved(model)}
    else:
        draws = _draws_of(container)
        dims = {str(name): values.dims for name, values in draws.items()}
        from_bambi = from_bambi or _bambi.is_from_bambi(draws)
    picks = read_variables(variables, [*dims, *_unobserved(model)])
    if from_bambi:
        drawn = [name for name in dims if container is not None or "__obs__" not in dims[name]]
        shown = (name for name in drawn if name not in columns or _bambi.is_by_entry(dims[name]))
        return list(dict.fromkeys([*picks, *shown]))
    return list(dict.fromkeys([*picks, *dims]))


def open_posterior(
    first: Any, *, seed: int, draws: int = 4000, progress: bool = True, variables: Any = None
) -> Posterior:
    """Find the draws in ``first``, or sample them if it is a model alone."""
    given, container = _split(first)
    sampled_here = container is None
    if is_model(given) and not sampled_here and _bambi.is_from_bambi(_draws_of(container)):
        given = _bambi.owner(given)
    model = _bambi.pymc_model(given) if _bambi.is_bambi(given) else given
    if sampled_here:
        container = _sample(given, model, seed, draws, progress)
    found = _draws_of(container)
    picks = read_variables(variables, [*map(str, found), *_unobserved(model)])
    if model is not None:
        if _bambi.is_bambi(given) or _bambi.is_from_bambi(found):
            found = _bambi.as_in_model(found, model)
        found = _for_model(found, model, picks)
    from_one = model is None and not counts_from_zero(found)
    found, origins = with_variables(found, picks, from_one)
    statistics = group_of(container, "sample_stats")
    return Posterior(
        found,
        model,
        diverging=None if statistics is None else statistics.get("diverging"),
        sampled_here=sampled_here,
        constant_data=group_of(container, "constant_data"),
        observed_data=group_of(container, "observed_data"),
        origins=origins,
    )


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
    """Separate the PyMC or Bambi model from the draws; either may be None."""

    def is_either(value: Any) -> bool:
        return is_model(value) or _bambi.is_bambi(value)

    if is_either(first):
        return first, None
    if isinstance(first, tuple | list) and len(first) == 2:
        for model, container in (first, first[::-1]):
            if is_either(model) and not is_either(container):
                return model, load_draws(container)
    return None, load_draws(first) if first is not None else ()


def _unobserved(model: Any) -> list[str]:
    return [] if model is None else [v.name for v in (*model.free_RVs, *model.deterministics)]


def _for_model(draws: xr.Dataset, model: Any, picks: Mapping[str, Pick]) -> xr.Dataset:
    """Check that the draws are the model's, and compute those that are picked but were not kept."""
    if not set(draws) & set(model.named_vars):
        raise InputError(
            "The draws hold none of the model's variables. Pass a model with its own draws."
        )
    for name, pick in picks.items():
        if name in model.named_vars and name in draws and not _is_whole(draws[name], pick):
            raise InputError(
                f"The model already has a variable {name!r}. Give variables[{name!r}] a new name."
            )
    absent = sorted({pick.source for pick in picks.values()} - set(draws))
    if absent:
        _require([variable.name for variable in model.free_RVs], list(map(str, draws)))
        with quiet():
            computed = import_pymc().compute_deterministics(
                draws,
                var_names=absent,
                model=private_copy(model),
                progressbar=False,
            )
        draws = draws.assign({name: computed[name] for name in absent})
    # PyMC numbers a dimension that has no labels, and those numbers are not ids.
    unlabelled = [dim for dim, labels in model.coords.items() if labels is None]
    unlabelled += [dim for dim in draws.dims if dim not in (*model.coords, "chain", "draw")]
    return draws.drop_vars([dim for dim in unlabelled if is_numbering(draws, dim)])


def _is_whole(values: xr.DataArray, pick: Pick) -> bool:
    """Tell whether a pick is this very variable, at most with an id column for its dimension."""
    return pick.source == values.name and not pick.labels and len(pick.indices) < 2


def _draws_of(container: Any) -> xr.Dataset:
    if isinstance(container, xr.DataArray) and container.name is not None:
        container = container.to_dataset()
    found = group_of(container)
    if found is None:
        raise InputError(
            "The first stage must be a PyMC or Bambi model, draws (an InferenceData or DataTree "
            "with a posterior group, an xarray Dataset, or Stan's table or files), or the pair "
            f"(model, draws); got {type(container).__name__}. For anything else, use "
            "bayesdebias.FirstStage."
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


def _sample(given: Any, model: Any, seed: int, draws: int, progress: bool) -> Any:
    """Run four chains in turn, which compiles the model once and cannot depend on a back end.

    ``model`` is the PyMC model of the one ``given``. The sampler is named, since PyMC would
    otherwise switch to nutpie where that is installed, and give other numbers for the same seed.
    """
    pymc = import_pymc()
    if not model.free_RVs:
        raise InputError("The PyMC model has no unknowns to sample. Give it a prior.")
    options = {
        "draws": ceil_div(draws, _CHAINS),
        "tune": _TUNE,
        "chains": _CHAINS,
        "cores": 1,
        "random_seed": int(stream(seed, 0).integers(2**31)),
        "progressbar": False,
        "compute_convergence_checks": False,
    }
    # With fast math, Numba's code rounds differently when it is fresh and when it is cached.
    exact = import_pytensor().config.change_flags(numba__fastmath=False)
    with quiet(), single_thread(), exact, status("Sampling the first stage", progress):
        model = private_copy(model)
        kept = model.free_RVs if _bambi.is_bambi(given) else model.unobserved_RVs
        check_size(
            "the number of first-stage values to keep",
            draws * sum(shape_size(variable) for variable in kept),
            MAX_SAMPLED_CELLS,
            "Lower draws, or sample the model yourself with var_names and pass (model, draws).",
        )
        try:
            if _bambi.is_bambi(given):
                return _bambi.sample_bambi(given, **options)
            return pymc.sample(model=model, nuts_sampler="pymc", **options)
        except pymc.exceptions.SamplingError as error:
            raise ConvergenceError(
                f"PyMC could not sample the first stage: {str(error).splitlines()[0]} "
                "Look for the cause with model.debug()."
            ) from error


def shape_size(variable: Any) -> int:
    """Count the entries of a model's variable, or give 1 if that would take a random draw."""
    variable = getattr(variable, "values", variable)  # the plain tensor, under pymc.dims
    try:
        return int(np.prod(variable.shape.eval(mode="FAST_COMPILE")))
    except NotImplementedError:
        return 1
