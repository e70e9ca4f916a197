"""Terms such as scale(skill), which refer to the true effects' mean and spread.

Estimates are more spread out than the truth, and posterior means less. Such terms are therefore
fitted on values moved to the true mean and spread, and the error in those enters the intervals.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesdebias._errors import IdentificationError
from bayesdebias.numerics import Floats
from bayesdebias.twostage.correction.chunks import DrawChunks, affordable
from bayesdebias.twostage.correction.draws import Generated
from bayesdebias.twostage.correction.estimates import Estimated

_BUDGET = (2e7, 100)  # rows times draws, and the fewest draws


@dataclass(frozen=True)
class TrueSpread:
    """The mean and standard deviation, over the rows, of one variable's true values."""

    name: str
    point: Floats
    shares: Floats  # each row's, adding up to one
    draws_are_truth: bool
    sd: float
    shift: float = 0.0  # of the mean, in standard deviations

    @classmethod
    def of(cls, generated: Generated, name: str, draws_are_truth: bool) -> "TrueSpread":
        """Add the noise's variance to that of posterior means, or take it from the estimates'."""
        point = generated.point[name]
        known = np.ones(len(point), dtype=bool)
        if isinstance(generated, Estimated):
            known = ~generated.open[name][generated.variables[name].index]
        shares = known / known.sum()
        few = generated.thinned(affordable(_BUDGET[0], len(point), _BUDGET[1]))
        noise = _moments(few, name, np.zeros(len(point)), shares)[1].mean()
        variance = shares @ (point - shares @ point) ** 2 + (noise if draws_are_truth else -noise)
        if variance <= 0:
            raise IdentificationError(
                f"The estimates of {name!r} vary no more than their noise does, so the true values "
                "have no spread to scale by. Give the first stage more data."
            )
        return cls(name, point, shares, draws_are_truth, float(np.sqrt(variance)))

    @property
    def values(self) -> Floats:
        """The estimates, moved so that ``scale()`` finds the true mean and spread in them."""
        mean = self.shares @ self.point + self.shift * self.sd
        return mean + (self.point - self.point.mean()) * self.sd / self.point.std()

    def nudged(self, step: float) -> list["TrueSpread"]:
        """Move the mean, and then the spread, by ``step`` standard deviations."""
        return [replace(self, shift=step), replace(self, sd=self.sd * (1 + step))]

    def errors(self, generated: Generated) -> Floats:
        """Find the error (S, 2) in that mean and spread under each draw, in the same units."""
        centred = self.point - self.shares @ self.point
        truth = centred
        if not self.draws_are_truth:
            truth = centred * self.sd / np.sqrt(self.shares @ centred**2)
        means, variances = _moments(generated, self.name, truth, self.shares)
        errors = np.column_stack([means / self.sd, variances / (2 * self.sd**2)])
        return (errors - errors.mean(axis=0)) * (-1 if self.draws_are_truth else 1)


def _moments(generated: Generated, name: str, base: Floats, shares: Floats) -> list[Floats]:
    """Find the mean and variance over the rows (S,) of ``base`` plus each draw's noise."""

    def job(which: slice) -> list[Floats]:
        values = base + generated.values(which, centred=True)[name]
        means = values @ shares
        return [means, (values - means[:, None]) ** 2 @ shares]

    return DrawChunks().stack(job, generated.count, len(base))
