"""What a first-stage prior says about the estimated effects."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from bayesdebias.bayes._arviz import to_container
from bayesdebias.bayes._posterior import Posterior, private_copy, shape_size
from bayesdebias.bayes._runtime import import_pymc, import_pytensor, quiet
from bayesdebias.numerics import Floats, stream

_PRIOR_CELLS = 20_000_000
_SAMPLE = ("chain", "draw")


@dataclass(frozen=True)
class PriorDraws:
    """New effects from the prior, with its hyperparameters at their posterior draws."""

    values: dict[str, Floats | None]  # (draws, entries), or None under an improper flat prior
    hyperparameters: tuple[str, ...]  # small variables that set how far the effects are shrunk
    flat: frozenset[str]  # the variables that themselves have an improper flat prior
    learned: frozenset[str]  # those whose prior has hyperparameters


def draw_prior(posterior: Posterior, names: Sequence[str], seed: int) -> PriorDraws | None:
    """Draw ``names`` afresh from the model, or return None if its prior cannot be simulated.

    The effects are the largest free variables behind each name. Working forwards from them treats
    centred, non-centred and constrained forms of one prior alike.
    """
    model = posterior.model
    if model is None or not all(name in model.named_vars for name in names):
        return None
    with quiet():
        model = private_copy(model)
        behind = {name: _free_ancestors(model, [model[name]]) for name in names}
        sizes = {v: _size(v, posterior.draws) for found in behind.values() for v in found}
        effects = {
            name: [v for v in found if 2 * sizes[v] > max(sizes[other] for other in found)]
            for name, found in behind.items()
        }
        redrawn = {v for found in effects.values() for v in found}
        held = [v for v in model.free_RVs if v in sizes and v not in redrawn]
        # A potential may be a prior or a likelihood, and nothing in the model says which.
        if redrawn & set(_free_ancestors(model, model.potentials, direct=True)):
            return None
        if any(v.name not in posterior.draws for v in held):
            return None
        proper = [name for name in names if not any(map(_is_flat, effects[name]))]
        try:
            values = _forward(model, proper, held, posterior.draws, seed)
        except (NotImplementedError, ValueError):  # no sampler, as for ICAR, or other shapes
            return None
    scales = [v for v in model.free_RVs if model.rvs_to_transforms[v] and v not in redrawn]
    hyperparameters = [v.name for v in dict.fromkeys([*held, *scales]) if v.name in posterior.draws]
    return PriorDraws(
        {name: values.get(name) for name in names},
        tuple(hyperparameters),
        frozenset(name for name in names if name not in proper and model[name] in redrawn),
        frozenset(name for name in names if set(behind[name]) & set(held)),
    )


def total_log_prior(posterior: Posterior, name: str) -> Floats | None:
    """Sum the log prior of each draw, if the model or a stored group covers ``name``'s effects."""
    model, terms = posterior.model, posterior.log_prior
    if model is not None and model.potentials:
        return None
    if terms is not None and name not in terms:
        sizes = [posterior.draws[term].size for term in terms if term in posterior.draws]
        terms = terms if 2 * max(sizes, default=0) > posterior.draws[name].size else None
    if terms is None and model is not None:
        free = [variable.name for variable in model.free_RVs]
        if not all(variable in posterior.draws for variable in free):
            return None
        with quiet():
            terms = import_pymc().stats.compute_log_prior(
                to_container(posterior=posterior.draws[free]),
                model=private_copy(model),
                extend_inferencedata=False,
                progressbar=False,
            )
    if terms is None or any(terms.sizes.get(d) != posterior.draws.sizes[d] for d in _SAMPLE):
        return None
    total = sum(_by_draw(values).sum(axis=1) for values in terms.values())
    return np.asarray(total) if np.isfinite(total).all() else None


def measure_shrinkage(draws: Floats, log_prior: Floats, scalars: Floats) -> float:
    """Estimate the mean weight of the prior in draws (S, J) from their log prior (S,).

    A normal prior with weight s adds -s/2 to the log prior for each unit of Z, the draw's sum of
    squared standardised deviations. The hyperparameters ``scalars`` (S, h) are held fixed, without
    which a non-centred model would read as flat; the terms linear in the draw only cut the noise.
    """
    mean, sd = draws.mean(axis=0), draws.std(axis=0)
    standard = (draws - mean)[:, sd > 0] / sd[sd > 0]
    scalars = (scalars - scalars.mean(axis=0)) / np.maximum(scalars.std(axis=0), 1e-300)
    linear = standard @ (np.column_stack([sd, sd * (mean - mean.mean()) / sd.max()])[sd > 0])
    controls = np.column_stack([np.ones(len(draws)), scalars, scalars**2, linear / sd.max()])
    both = np.column_stack([(standard**2).sum(axis=1), log_prior])
    squares, prior = (both - controls @ np.linalg.lstsq(controls, both)[0]).T
    return float(-2 * (squares @ prior) / (squares @ squares))


def _by_draw(values: xr.DataArray) -> Floats:
    ordered = values.transpose(*_SAMPLE, ...).to_numpy()
    return ordered.reshape(ordered.shape[0] * ordered.shape[1], -1)


def _free_ancestors(model: Any, outputs: Sequence[Any], direct: bool = False) -> list[Any]:
    """List the free variables that ``outputs`` depend on; if ``direct``, not through others."""
    free, seen, waiting = set(model.free_RVs), set(), list(outputs)
    while waiting:
        variable = waiting.pop()
        if variable not in seen:
            seen.add(variable)
            if variable.owner is not None and not (direct and variable in free):
                waiting += variable.owner.inputs
    return [variable for variable in model.free_RVs if variable in seen]


def _size(variable: Any, draws: xr.Dataset) -> int:
    if variable.name in draws:
        return int(np.prod(draws[variable.name].shape[2:]))
    return shape_size(variable)


def _is_flat(variable: Any) -> bool:
    pymc = import_pymc()
    return isinstance(variable.owner.op, pymc.Flat | pymc.HalfFlat)


def _forward(
    model: Any, names: list[str], held: list[Any], draws: xr.Dataset, seed: int
) -> dict[str, Floats]:
    if not names:
        return {}
    pymc, pytensor = import_pymc(), import_pytensor()
    # The graph runs a few thousand times, which takes less than compiling it would.
    function = pymc.pytensorf.compile(
        held,
        [model[name] for name in names],
        random_seed=int(stream(seed, 1).integers(2**31)),
        mode=pytensor.compile.mode.Mode(linker="py", optimizer="fast_compile"),
        on_unused_input="ignore",
    )
    given = [_by_draw(_in_model_order(draws[v.name], model)).astype(v.dtype) for v in held]
    shapes = [draws[v.name].shape[2:] for v in held]
    total = draws.sizes["chain"] * draws.sizes["draw"]
    # Sorted, the hyperparameters meet the same random numbers whatever the order of the draws.
    order = np.lexsort([values[:, 0] for values in given]) if held else np.arange(total)
    size = sum(_size(model[name], draws) for name in names)
    count = int(np.clip(_PRIOR_CELLS // size, 100, 1000))
    made = [
        function(*(values[s].reshape(shape) for values, shape in zip(given, shapes, strict=True)))
        for s in order[((np.arange(count) + 0.5) * total / count).astype(int)]
    ]
    return {
        name: _in_draws_order(np.stack([outputs[j] for outputs in made]), draws[name], model)
        for j, name in enumerate(names)
    }


def _labels(values: xr.DataArray, model: Any) -> dict[Any, list[Any]]:
    """Give the model's labels for each dimension that the draws hold in another order."""
    found = {}
    for dim in values.dims[2:]:
        labels = model.coords.get(dim)
        if labels is not None and dim in values.coords:
            theirs = values[dim].to_numpy().tolist()
            if theirs != list(labels) and set(theirs) <= set(labels):
                found[dim] = list(labels)
    return found


def _in_model_order(values: xr.DataArray, model: Any) -> xr.DataArray:
    return values.sel(_labels(values, model))


def _in_draws_order(made: Floats, like: xr.DataArray, model: Any) -> Floats:
    declared = model.named_vars_to_dims.get(like.name, ())
    dims = declared if set(declared) == set(like.dims[2:]) else like.dims[2:]
    labels = _labels(like, model)
    array = xr.DataArray(made, dims=("draw", *dims), coords=labels)
    array = array.sel({dim: like[dim].to_numpy() for dim in labels})
    if array.transpose(*like.dims[1:]).shape[1:] != like.shape[2:]:
        raise ValueError("The model's data have changed since it was sampled.")
    return array.transpose(*like.dims[1:]).to_numpy().reshape(len(made), -1).astype(float)
