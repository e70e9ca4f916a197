"""Route A for a few parameters behind many entries, such as an instrument or a propensity score."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from bayesdebias._errors import some
from bayesdebias.bayes import Likelihood
from bayesdebias.numerics import Floats, Ints, group_sums, safe_scale
from bayesdebias.twostage.correction.draws import Parametric, Values, normal_noise
from bayesdebias.twostage.first.bind import overlap_of
from bayesdebias.twostage.first.shared_observations import find_twins
from bayesdebias.twostage.grid import Declined
from bayesdebias.twostage.priors.freed_fit import Point
from bayesdebias.twostage.priors.treatment import MissingDraws, PriorInputs, PriorTreatment

MAX_PARAMETERS = 300
_ROWS_PER_PARAMETER = 10  # the usual rule for maximum likelihood to be near normal
_MAX_CELLS = 50_000_000  # observations times parameters
_DRAWS = 1000
_STEP = 1e-3  # of a numerical derivative, in posterior standard deviations
_FLAT = 1e-5  # information, relative to the posterior's, that is only rounding
_MOST_ITERATIONS = 20
_NEGLIGIBLE = 0.02


@dataclass(frozen=True)
class Estimates:
    """Parameters, measured from their estimate."""

    unknowns: Callable[[Floats], Point]  # the model's unknowns at a step (p,) from it
    cov: Floats
    influence: Floats  # (observations, p), in the order of the observed variables
    own: Floats  # the same, as the change from including each observation
    slopes: Mapping[str, sparse.csr_array] | None = None  # of generated variables that are linear


def maximum_likelihood(likelihood: Likelihood, inputs: PriorInputs) -> PriorTreatment:
    """Estimate all the unknowns without their prior, or raise `Declined` if they are many."""
    names = [*likelihood.effects, *likelihood.others]
    sizes = [likelihood.point[name].size for name in names]
    count = sum(np.size(terms) for terms in likelihood.terms({}))
    if sum(sizes) > min(MAX_PARAMETERS, count / _ROWS_PER_PARAMETER, _MAX_CELLS / count):
        raise Declined("there are too few observations for each unknown")
    root = _posterior_root(likelihood, names)

    def unknowns(position: Floats) -> Point:
        steps = dict(zip(names, np.split(root @ position, np.cumsum(sizes)[:-1]), strict=True))
        point = likelihood.point
        return {name: point[name] + steps[name].reshape(point[name].shape) for name in names}

    def terms(position: Floats) -> Floats:
        return np.concatenate([np.ravel(one) for one in likelihood.terms(unknowns(position))])

    def score(position: Floats) -> Floats:
        return root.T @ likelihood.score(unknowns(position), names)

    try:
        best, inverse, flat = _maximise(terms, score, root.shape[1])
    except (NotImplementedError, TypeError):  # PyTensor's words for a missing gradient
        raise Declined("the likelihood has no gradient") from None
    if _share_left_open(likelihood, unknowns, best, flat) > _NEGLIGIBLE:
        raise Declined(f"the data alone do not determine {some(list(likelihood.picks))}")
    influence = _derivative(terms, best) @ inverse
    inflation = count / (count - len(best))
    estimates = Estimates(
        lambda step: unknowns(best + step),
        inflation * influence.T @ influence,
        np.sqrt(inflation) * influence,
        inflation * influence,
    )
    return as_parameters(likelihood, estimates, inputs)


def as_parameters(
    likelihood: Likelihood, estimates: Estimates, inputs: PriorInputs
) -> PriorTreatment:
    """Hand on normal parameters, with their covariance with the rows that the stages share."""
    positions = {name: v.entries[v.index] for name, v in inputs.generated.variables.items()}
    origin = np.zeros(len(estimates.cov))
    predict = _predictor(likelihood, estimates, positions)
    twins = _twins(likelihood, inputs, len(estimates.influence))
    cov, influence, own = _on_rows(estimates, twins, inputs)
    noise = normal_noise(cov, _DRAWS, inputs.seed)
    generated = Parametric(predict, origin, noise, estimates.slopes is not None)
    shared = int(np.count_nonzero((twins >= 0).any(axis=0)))
    overlap = overlap_of(influence, own, cov, noise, inputs.dependence) if shared else None
    shrinkage = _shrinkage(generated, inputs)
    evidence = {
        "route": "likelihood",
        "reading": "unshrunk" if max(shrinkage.values()) > 5 * _NEGLIGIBLE else "sampling",
        "shrinkage": shrinkage,
        "shrinkage_ratio": dict.fromkeys(shrinkage, np.nan),  # a few parameters have no spread
    }
    text = (
        f"not pooled: {len(origin):,} parameters estimated from the likelihood, without the prior"
    )
    return PriorTreatment(generated, False, text, evidence, overlap=overlap, shared_rows=shared)


def _posterior_root(likelihood: Likelihood, names: list[str]) -> Floats:
    """Give the posterior's axes, which scale the search and keep to a simplex or a zero sum."""
    if any(likelihood.point[name].dtype.kind != "f" for name in names):
        raise Declined("some unknowns are discrete")
    parts = {name: likelihood.draws(name) for name in names}
    absent = [name for name, draws in parts.items() if draws is None]
    if absent:
        raise MissingDraws(f"the draws lack {some(absent)}, which the likelihood needs")
    draws = np.hstack([one.reshape(len(one), -1) for one in parts.values() if one is not None])
    if len(draws) < 2 * draws.shape[1]:
        raise Declined("there are too few draws for so many parameters")
    units = safe_scale(draws.std(axis=0))
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(draws.T / units[:, None])))
    kept = values > 1e-10
    vectors = vectors[:, kept] * np.sign(np.sqrt(np.arange(1, len(units) + 1)) @ vectors[:, kept])
    return units[:, None] * vectors * np.sqrt(values[kept])


def _maximise(
    terms: Callable[[Floats], Floats], score: Callable[[Floats], Floats], size: int
) -> tuple[Floats, Floats, Floats]:
    """Take Newton steps; give the maximum, the inverse information and the flat directions."""
    position, rank = np.zeros(size), None
    for _ in range(_MOST_ITERATIONS):
        information = -_derivative(score, position)
        if not np.isfinite(information).all():
            break
        values, vectors = np.linalg.eigh((information + information.T) / 2)
        kept = np.abs(values) > _FLAT
        rank = kept.sum() if rank is None else rank
        inverse = (vectors[:, kept] / np.abs(values[kept])) @ vectors[:, kept].T
        gradient = score(position)
        step = inverse @ gradient
        if kept.sum() < rank:  # the information fades on the way to an infinite estimate
            break
        if gradient @ step < 1e-8:
            if values[0] < -_FLAT:
                break
            return position + step, inverse, vectors[:, ~kept]
        height = terms(position).sum()
        for _ in range(20):
            if terms(position + step).sum() >= height:
                break
            step = step / 2
        position = position + step
    raise Declined("the likelihood alone has no clear maximum")


def _derivative(function: Callable[[Floats], Floats], at: Floats) -> Floats:
    steps = _STEP * np.eye(len(at))
    return np.column_stack([function(at + h) - function(at - h) for h in steps]) / (2 * _STEP)


def _share_left_open(
    likelihood: Likelihood, unknowns: Callable[[Floats], Point], best: Floats, flat: Floats
) -> float:
    """Find the share of the entries' posterior variance, net of a level, along flat directions."""
    shares = [0.0]
    for name in likelihood.picks if flat.size else ():
        slopes = _derivative(lambda at, n=name: likelihood.generated(unknowns(at))[n], best)  # type: ignore[misc]
        slopes -= slopes.mean(axis=0) if len(slopes) > 1 else 0.0
        shares.append(np.square(slopes @ flat).sum() / safe_scale(np.square(slopes).sum()))
    return float(max(shares))


def _predictor(
    likelihood: Likelihood, estimates: Estimates, positions: Mapping[str, Ints]
) -> Callable[[Floats], Values]:
    """Give the function from parameters (c, p) to each generated variable on the rows."""
    if estimates.slopes is not None:
        centre = likelihood.generated(estimates.unknowns(np.zeros(len(estimates.cov))))
        parts = {
            name: (centre[name][at], estimates.slopes[name].toarray()[at])
            for name, at in positions.items()
        }
        return lambda steps: {
            name: level + np.tensordot(steps, slopes, (1, -1))
            for name, (level, slopes) in parts.items()
        }

    def predict(steps: Floats) -> Values:
        made = [likelihood.generated(estimates.unknowns(step)) for step in steps]
        return {name: np.stack([one[name][at] for one in made]) for name, at in positions.items()}

    return predict


def _twins(likelihood: Likelihood, inputs: PriorInputs, total: int) -> Ints:
    """Find each row's observation of each observed variable (k, n), among all ``total``."""
    table, found, start = inputs.table, [], 0
    # A variable with one value per row, in order, was made from the model's own rows.
    in_order = any(
        v.by_row and not v.dims and np.array_equal(v.entries[v.index], table.rows)
        for v in inputs.generated.variables.values()
    )
    for name in likelihood.observed:
        data = likelihood.data(name)
        twins = find_twins(data, table)
        if not len(twins) and in_order and data.values.shape == (len(table.frame),):
            twins = table.rows[None]
        found += list(np.where(twins >= 0, twins + start, -1))
        start += data.values.size
    return np.reshape(found if start <= total else [], (-1, len(table.rows))).astype(int)


def _on_rows(
    estimates: Estimates, twins: Ints, inputs: PriorInputs
) -> tuple[Floats, Floats, Floats]:
    """Give the covariance, with the second stage's dependence among the rows that it shares."""
    used = twins >= 0
    copies = np.bincount(twins[used], minlength=len(estimates.influence)).clip(1)
    influence = (estimates.influence[twins] * (used / copies[twins])[..., None]).sum(axis=0)
    own = (estimates.own[twins] * used[..., None]).sum(axis=0)
    if not used.any():
        return estimates.cov, influence, own
    rest = np.delete(estimates.influence, twins[used], axis=0)
    clusters = inputs.dependence.clusters
    own = own if clusters is None else group_sums(own, clusters)[clusters]
    if inputs.dependence.codes is None and copies.max() > 1:
        return estimates.cov, influence, own
    return inputs.dependence.variance(influence) + rest.T @ rest, influence, own


def _shrinkage(generated: Parametric, inputs: PriorInputs) -> dict[str, float]:
    """Measure the prior's weight by how much narrower the posterior is than the estimates."""
    few = generated.values(slice(0, 200))
    found = {}
    for name, variable in inputs.generated.variables.items():
        posterior = variable.draws.var(axis=0)[variable.index].sum()
        sampling = float(few[name].var(axis=0).sum())
        found[name] = float(np.clip(1 - posterior / (sampling or 1.0), 0, 1))
    return found
