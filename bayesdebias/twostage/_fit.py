"""Fitting a second stage under one treatment of the first."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import IdentificationError, InputError, WarningLog, some
from bayesdebias.data import FEW_CLUSTERS
from bayesdebias.numerics import Dependence, Floats, is_nested, leverage, orthonormal
from bayesdebias.twostage._doubts import warn_of_doubts, warn_of_overcorrection
from bayesdebias.twostage.correction.draws import Generated, Sampled, Values
from bayesdebias.twostage.correction.estimates import Estimated
from bayesdebias.twostage.correction.reliability import NO_WEIGHT, row_weights
from bayesdebias.twostage.correction.sensitivity import sensitivity_variance
from bayesdebias.twostage.correction.simulate import (
    Inference,
    Refinements,
    bread_of,
    infer,
    solve,
)
from bayesdebias.twostage.correction.stage import Doubt, Overlap, Solution, Stage
from bayesdebias.twostage.second.absorbed import with_effects_solved
from bayesdebias.twostage.second.families import GAUSSIAN
from bayesdebias.twostage.second.glm import Regression
from bayesdebias.twostage.second.linear_inference import infer_linear
from bayesdebias.twostage.second.second_stage import SecondStage
from bayesdebias.twostage.second.shared_covariance import shared_covariance
from bayesdebias.twostage.second.spread import TrueSpread

# Draws of estimates: a budget in entries times draws, and the fewest and most. With 1,000, the
# first stage's part of a standard error is off by 2%.
_DRAW_CELLS, _DRAWS = 1e8, (200, 2000)
_SMALL_SAMPLE_CLUSTERS = 50  # with more, of like size, CR2 and t add under 4% to an interval
_NUDGE, _NUDGE_DRAWS = 1e-3, 50  # for the derivative in the spread that scale() divides by
_OPEN_LEVERAGE = 0.5  # summed over open entries: some term is determined by them alone


@dataclass(frozen=True)
class FitOptions:
    """What the user asked of the correction and the intervals."""

    correction: str
    dependence: Dependence
    seed: int
    downweight: bool | str = True
    small_sample: bool = True


@dataclass(frozen=True)
class _Treated:
    """How the first stage enters one fit."""

    generated: Generated
    draws_are_truth: bool
    weights: Floats | None  # of the rows, by the reliability of their entries
    correction: str
    downweighted: bool

    def stage(self, second: SecondStage) -> Stage:
        """Bring a second stage to these estimates and weights."""
        stage = second.stage
        stage = stage if self.generated is stage.generated else stage.on(self.generated)
        stage = stage if self.weights is None else stage.weighted(self.weights)
        if not isinstance(stage, Regression):
            return stage
        corrected = self.draws_are_truth if self.correction == "iterated" else None
        return with_effects_solved(stage, corrected)

    def estimate(self, second: SecondStage) -> Floats:
        """Find the corrected estimate alone."""
        stage = self.stage(second)
        correction = "mean" if self.correction == "none" else self.correction
        return stage.basis @ solve(stage, self.draws_are_truth, correction).theta


def fit_treatment(
    second: SecondStage,
    generated: Generated,
    draws_are_truth: bool,
    overlap: Overlap | None,
    options: FitOptions,
    log: WarningLog,
) -> Inference:
    """Correct the second stage, with ``generated`` in place of the first stage that it had."""
    treated = _treat(second, generated, draws_are_truth, options)
    dependence = _with_shared_entries(options.dependence, generated)
    groups = _entry_groups(generated) if dependence.codes is None else []
    dependences = [dependence, *groups]
    if isinstance(generated, Estimated) and _is_linear(second, treated):
        stage = treated.stage(second)
        assert isinstance(stage, Regression)
        plain = None
        if treated.downweighted:
            plain = replace(treated, weights=row_weights(generated, downweight=False)).stage(second)
        assert plain is None or isinstance(plain, Regression)
        inference = infer_linear(stage, generated, dependences, options.seed, plain)
    else:
        inference = _simulate(second, _with_draws(treated), dependences, overlap, options)
    warn_of_doubts(second, inference, groups, log)
    if options.correction != "iterated" and not draws_are_truth:
        warn_of_overcorrection(second.stage, options.correction, log)
    if options.correction == "none":  # the stage's own differs if the prior was taken out
        inference = replace(inference, params=second.stage.basis @ second.stage.plug_in.theta)
    return _described(inference, treated, dependence)


def estimate_only(
    second: SecondStage, generated: Generated, draws_are_truth: bool, options: FitOptions
) -> Floats:
    """Find the centre of `fit_treatment`'s intervals, without the cost of their width."""
    treated = _with_draws(_treat(second, generated, draws_are_truth, options))
    return treated.estimate(_on_true_spread(second, treated)[0])


def plug_in_estimate(second: SecondStage, dependence: Dependence) -> tuple[Floats, Floats]:
    """Give the uncorrected estimate, and the covariance that ignores the first stage."""
    stage = second.stage
    solution = stage.plug_in
    bread = bread_of(stage, solution)
    cov = np.full((len(bread),) * 2, np.nan)  # without the first stage a distance has no noise
    if len(solution.rows) > 1:
        cov = dependence.covariance(solution.rows @ bread.T)
    if isinstance(stage, Regression) and stage.rows.effects is not None:
        cov *= stage.rows.effects.small_sample_factor(len(cov), dependence)
    return stage.basis @ solution.theta, cov


def true_summaries(
    second: SecondStage, generated: Generated, draws_are_truth: bool, options: FitOptions
) -> Values:
    """Give the values from which `fit_treatment` takes the centres and scales of its terms."""
    if not second.summarised:
        return {}
    treated = _with_draws(_treat(second, generated, draws_are_truth, options))
    return {one.name: one.values for one in _on_true_spread(second, treated)[1]}


def _treat(
    second: SecondStage, generated: Generated, draws_are_truth: bool, options: FitOptions
) -> _Treated:
    weights = None
    # Precision often goes with the effect, so weights would select on a generated outcome.
    downweight = not draws_are_truth and not second.generated_outcomes and options.downweight
    if isinstance(generated, Estimated):
        _refuse_open_terms(second, generated)
        weights = row_weights(generated, downweight) if second.can_weight else None
    downweighted = weights is not None and bool(downweight)
    return _Treated(generated, draws_are_truth, weights, options.correction, downweighted)


def _is_linear(second: SecondStage, treated: _Treated) -> bool:
    stage = second.stage
    linear = isinstance(stage, Regression) and stage.family is GAUSSIAN and stage.rows.is_linear
    plain = not (second.summarised or treated.draws_are_truth)
    return linear and plain and treated.correction == "iterated"


def _with_draws(treated: _Treated) -> _Treated:
    generated = treated.generated
    if not isinstance(generated, Estimated):
        return treated
    count = int(np.clip(_DRAW_CELLS / generated.root.shape[0], *_DRAWS))
    return replace(treated, generated=generated.drawn(count))


def _simulate(
    second: SecondStage,
    treated: _Treated,
    dependences: list[Dependence],
    overlap: Overlap | None,
    options: FitOptions,
) -> Inference:
    """Follow Theorem 4.2 through the draws."""
    generated = treated.generated
    scaled, spreads = _on_true_spread(second, treated)
    stage = treated.stage(scaled)
    solution = solve(stage, treated.draws_are_truth, treated.correction)
    refinements = Refinements(sensitivity_variance(stage, solution, generated))
    if spreads:
        slopes = _spread_slopes(second, treated, spreads)

        def errors(count: int) -> Floats:
            return np.hstack([one.errors(generated.thinned(count)) for one in spreads]) @ slopes

        refinements = replace(refinements, errors=errors)
    if isinstance(stage, Regression):
        refinements = replace(refinements, in_own=shared_covariance(stage, solution.theta))
        if _needs_leverage(stage, dependences[0], options):
            small = stage.small_sample(solution, bread_of(stage, solution), dependences[0])
            refinements = replace(refinements, small_sample=small)
        if spreads and stage.family is GAUSSIAN:
            # The spread's error cancels most of E, so an error in V no longer offsets one in E.
            refinements = replace(refinements, least_own=stage.least_own_variance(solution))
        if not spreads and _needs_inversion(treated, solution, options):
            refinements = replace(
                refinements, inverted=stage.noisy_terms, linear=stage.family is GAUSSIAN
            )
    return infer(
        stage,
        solution,
        treated.draws_are_truth,
        treated.correction,
        dependences,
        overlap,
        options.seed,
        refinements,
    )


def _needs_leverage(stage: Regression, dependence: Dependence, options: FitOptions) -> bool:
    few = options.small_sample and min(dependence.counts, default=np.inf) < _SMALL_SAMPLE_CLUSTERS
    estimated = isinstance(stage.generated, Estimated) and stage.family is GAUSSIAN
    return bool(few or estimated or stage.rows.effects is not None)


def _needs_inversion(treated: _Treated, solution: Solution, options: FitOptions) -> bool:
    if treated.correction != "iterated":
        return False
    if treated.draws_are_truth:
        return isinstance(treated.generated, Sampled) and treated.generated.refitted
    weak = options.small_sample and Doubt.WEAK in solution.doubts
    return weak or isinstance(treated.generated, Estimated)


def _on_true_spread(second: SecondStage, treated: _Treated) -> tuple[SecondStage, list[TrueSpread]]:
    """Refit terms like scale(skill) on values with the true effects' mean and spread."""
    generated = treated.generated
    spreads = [
        TrueSpread.of(generated, name, treated.draws_are_truth)
        for name in sorted(second.summarised)
        if np.ptp(generated.point[name]) > 0
    ]
    try:
        return (
            second.summarising({s.name: s.values for s in spreads}) if spreads else second
        ), spreads
    except InputError:  # a spline's knots must still span the estimates
        return second, []


def _spread_slopes(second: SecondStage, treated: _Treated, spreads: list[TrueSpread]) -> Floats:
    """Differentiate the estimates in each variable's mean and spread (2 variables, k)."""
    rough = replace(treated, generated=treated.generated.thinned(_NUDGE_DRAWS))
    values = {one.name: one.values for one in spreads}
    base = rough.estimate(second.summarising(values))
    moved = [values | {one.name: other.values} for one in spreads for other in one.nudged(_NUDGE)]
    return np.array([rough.estimate(second.summarising(one)) - base for one in moved]) / _NUDGE


def _refuse_open_terms(second: SecondStage, estimated: Estimated) -> None:
    """Refuse a fit that cannot do without the entries that the data leave open."""
    names = [name for name, is_open in estimated.open.items() if is_open.any()]
    if not names:
        return
    weights = row_weights(estimated, downweight=False)
    variables = [estimated.variables[name] for name in names]
    needed = weights is None or not second.can_weight
    needed = needed or not all(v.by_row and v.index.ndim == 1 for v in variables)
    if weights is not None and not needed and second.columns.shape[1]:
        basis = orthonormal(second.columns.to_numpy() * np.sqrt(weights)[:, None])[0]
        needed = leverage(basis)[weights <= NO_WEIGHT].sum() > _OPEN_LEVERAGE
    if needed:
        raise IdentificationError(
            f"The second stage depends on entries of {some(names)} that the first stage's data do "
            "not determine. Drop the rows that have them, or pass pooled=True to trust the prior."
        )


def _entry_groups(generated: Generated) -> list[Dependence]:
    """List the groupings of rows that share one estimate, where errors may be correlated."""
    found = {}
    for v in generated.variables.values() if isinstance(generated, Sampled) else ():
        if len(v.dims) == 1 and FEW_CLUSTERS <= len(v.centre) < len(v.index):
            found[v.dims[0]] = Dependence.clustered(v.index, v.dims[0])
    return list(found.values())


def _with_shared_entries(dependence: Dependence, generated: Generated) -> Dependence:
    """Cluster by entry too where the stages share rows, whose errors then move their entry."""
    if not isinstance(generated, Estimated) or dependence.bandwidth is not None:
        return dependence
    ways = list(dependence.ways)
    names = list(np.atleast_1d(np.array(dependence.column, dtype=object))) if ways else []
    for name in generated.own:
        v = generated.variables[name]
        grouped = 1 < len(v.centre) < len(v.index)
        if grouped and len(ways) < 2 and not any(is_nested(v.index, codes) for codes in ways):
            coarser = [j for j, codes in enumerate(ways) if not is_nested(codes, v.index)]
            ways = [*(ways[j] for j in coarser), v.index]
            names = [*(names[j] for j in coarser), ":".join(map(str, v.dims)) or name]
    if len(ways) == 2:
        return Dependence.two_way(ways[0], ways[1], names)
    return Dependence.clustered(ways[0], names[0]) if ways else dependence


def _described(inference: Inference, treated: _Treated, dependence: Dependence) -> Inference:
    """Add what the summary should say of the weights and the intervals."""
    how = (
        "from both stages, by inverting a test" if inference.tests else "simulated from both stages"
    )
    facts = {}
    evidence = inference.evidence
    if isinstance(treated.generated, Estimated):
        n_open = sum(int(is_open.sum()) for is_open in treated.generated.open.values())
        evidence = evidence | {"open_entries": n_open, "downweighted": treated.downweighted}
        if treated.downweighted:
            facts["Downweighted"] = "noisy estimates, by their reliability"
        if n_open:
            facts["Given no weight"] = f"{n_open:,} entries that the first stage's data leave open"
    std_error = f"{how}, {dependence.description}"
    return replace(inference, evidence=evidence, facts=facts, std_error=std_error)
