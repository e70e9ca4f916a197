"""The simulator behind `TwoStageResult.check`."""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import WarningLog
from bayesdebias.numerics import Floats, stream
from bayesdebias.results import About, Result, Trial
from bayesdebias.twostage._fit import fit_treatment, plug_in_estimate
from bayesdebias.twostage.correction.chunks import DrawChunks
from bayesdebias.twostage.correction.draws import Values
from bayesdebias.twostage.post.first_stages import first_stage_sampler
from bayesdebias.twostage.post.fitted import FittedFormula
from bayesdebias.twostage.post.grid_stages import NewGridStage
from bayesdebias.twostage.post.new_stage import FirstStageSampler
from bayesdebias.twostage.post.outcomes import OutcomeLaw, cluster_codes

_TRUTH_DRAWS = 100  # their mean regression is the truth to a tenth of a standard error


@dataclass(frozen=True)
class Simulator:
    """Draws true effects, a first stage and an outcome, and refits under the same treatment."""

    fitted: FittedFormula
    first_stage: FirstStageSampler
    outcome: OutcomeLaw | None  # a generated outcome needs none
    truth: Floats

    @classmethod
    def of(cls, fitted: FittedFormula) -> "Simulator":
        """Fit the laws of the effects and the errors, at the corrected estimate."""
        formula = fitted.formula
        sampler = first_stage_sampler(fitted)
        if fitted.second.generated_outcomes:
            rng = stream(fitted.options.seed, 6)
            drawn = (_true_values(sampler, rng, formula.sample.nobs) for _ in range(_TRUTH_DRAWS))
            truth = np.mean([_regression_on(fitted, values) for values in drawn], axis=0)
            return cls(fitted, sampler, None, truth)
        columns = formula.columns(fitted.second.terms, fitted.summaries)
        index = columns(fitted.generated.point) @ fitted.params + formula.offset
        return cls(fitted, sampler, OutcomeLaw.of(fitted, index), fitted.params)

    def __call__(self, rng: np.random.Generator) -> Trial:
        """Make one sample and refit it."""
        fitted = self.fitted
        terms = fitted.second.terms
        signs = self._signs(rng)
        first = self.first_stage(rng, signs)
        formula = replace(fitted.formula, overlap=first.overlap, chunks=DrawChunks(1))
        if self.outcome is not None:
            index = formula.columns(terms, first.truth)(first.truth) @ self.truth + formula.offset
            formula = replace(formula, outcome=self.outcome.draw(rng, index, signs))
        second = formula.build(first.plug_in)
        options = replace(fitted.options, seed=int(rng.integers(2**31)))
        log = WarningLog()
        found = fit_treatment(
            second, first.generated, fitted.draws_are_truth, first.overlap, options, log
        )
        nobs = formula.sample.nobs
        about = About("", "", warnings=[*first.warnings, *log.messages])
        intervals = found.intervals(second.terms)
        fit = Result(second.terms, found.params, found.cov, nobs=nobs, about=about, **intervals)
        params, cov = plug_in_estimate(second, options.dependence)
        plug_in = Result(second.terms, params, cov, nobs=nobs, about=about)
        return Trial(fit, dict(zip(terms, self.truth, strict=True)), plug_in)

    def _signs(self, rng: np.random.Generator) -> Floats:
        """Flip each row's errors; by cluster if a clustered first stage shares the rows."""
        ways = cluster_codes(self.fitted.options.dependence) if self.fitted.overlap else []
        codes = ways[0] if ways else np.arange(self.fitted.formula.sample.nobs)
        return rng.choice([-1.0, 1.0], codes.max() + 1)[codes]


def _true_values(sampler: FirstStageSampler, rng: np.random.Generator, nobs: int) -> Values:
    if isinstance(sampler, NewGridStage):  # whose whole simulation costs a fit
        return sampler.truth(rng)
    return sampler(rng, np.ones(nobs)).truth


def _regression_on(fitted: FittedFormula, truth: Values) -> Floats:
    """Run the regression that the analyst would if these true effects were known."""
    formula, rows = fitted.formula, fitted.stage.rows
    x = rows.within(formula.columns(fitted.second.terms, truth)(truth).T).T
    y = formula.sample.assign(truth).outcome(formula.left).to_numpy() - formula.offset
    root = np.sqrt(rows.weights)
    return np.linalg.lstsq(x * root[:, None], y * root)[0]
