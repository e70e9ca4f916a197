"""From a likelihood that factorises to draws of the true effects, given the other terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import WarningLog, some
from bayesdebias.bayes import Likelihood
from bayesdebias.numerics import Floats, stream
from bayesdebias.twostage.correction.draws import Sampled
from bayesdebias.twostage.grid.entries import Declined
from bayesdebias.twostage.grid.fitting import FittedLaw, fit_effects
from bayesdebias.twostage.grid.predictors import KnownByRow
from bayesdebias.twostage.grid.sampling import draw_values
from bayesdebias.twostage.grid.use import FEWEST_ENTRIES, Use, find_uses

# The standard error of the log of the effects' variance, past which the slope's error is too
# skewed for its interval.
_SOME_DOUBT = 0.4
_DRAWS = (240, 2400, 1e7)  # the fewest, the most, and a budget of draws times entries


@dataclass(frozen=True)
class Refitted:
    """Draws that stand for the true values, and the laws that they come from."""

    generated: Sampled
    laws: Sequence[FittedLaw]
    known: KnownByRow

    @property
    def names(self) -> list[str]:
        """The generated variables that depend on a grid's entries."""
        return [name for fitted in self.laws for name in fitted.use.owners]

    @property
    def without_prior(self) -> set[str]:
        """The unknowns that owe nothing to their prior."""
        return {name for fitted in self.laws for name in (*fitted.use.entries.names, *fitted.freed)}

    @property
    def text(self) -> str:
        """The summary's line."""
        return (
            f"repooled: the likelihood of {some(self.names)} was tabulated, and the prior replaced "
            "by a law fitted to these rows, given the other terms"
        )

    @property
    def evidence(self) -> dict[str, float]:
        """The keys of ``diagnostics``."""
        return {
            "grid_nodes": max(len(fitted.placed.values) for fitted in self.laws),
            "spread_error": max(fitted.doubt for fitted in self.laws),
        }


def on_grid(
    likelihood: Likelihood,
    generated: Sampled,
    known: KnownByRow,
    *,
    seed: int,
    log: WarningLog,
) -> Refitted:
    """Replace the prior by a law fitted to the rows in use, or raise `Declined`."""
    large = [name for name in likelihood.others if likelihood.point[name].size >= FEWEST_ENTRIES]
    uses = find_uses(likelihood, generated, large)
    try:
        return replace_prior(uses, known, seed, log)
    except Declined:
        if not any(name in use.entries.names for name in large for use in uses):
            raise
    # A companion that hardly varies, such as a slope beside the intercept, has no law to find.
    return replace_prior(find_uses(likelihood, generated, []), known, seed, log)


def replace_prior(
    uses: Sequence[Use], known: KnownByRow, seed: int, log: WarningLog, quick: bool = False
) -> Refitted:
    """Fit the law of each set of effects, and draw the generated variables under those laws.

    If ``quick``, the draws are as few as for the largest fits, which only adds a little noise.
    """
    generated = uses[0].generated
    laws = [fit_effects(use, known) for use in uses]
    cells = sum(len(variable.entries) for variable in generated.variables.values())
    count = _DRAWS[0] if quick else int(np.clip(_DRAWS[2] // cells, *_DRAWS[:2]))
    draws: dict[str, Floats] = {}
    for number, fitted in enumerate(laws):
        made = draw_values(fitted, count, stream(seed, 4, number))
        draws |= {n: v for n, v in made.items() if n in fitted.use.owners or n not in draws}
    variables = {
        name: replace(variable, draws=draws[name], centre=draws[name].mean(axis=0))
        for name, variable in generated.variables.items()
    }
    found = Refitted(replace(Sampled.ordered(variables), refitted=True), laws, known)
    _warn(found, log)
    return found


def _warn(found: Refitted, log: WarningLog) -> None:
    names = found.names
    if found.evidence["spread_error"] > _SOME_DOUBT:
        log.warn(
            f"The first stage says little about how widely {some(names)} varies, as with a weak "
            "instrument, so the intervals may cover too rarely. Give it more data for each entry."
        )
    if bent := [name for fitted in found.laws for name in fitted.bent]:
        log.warn(
            f"Without the prior of {some(names)}, the data refute the posterior of {some(bent)}, "
            "which the correction relies on, so the estimates may be biased. Let the model learn "
            "that prior's spread, give its mean the second stage's other terms, and sample again."
        )
