"""From the test of τ to a test of any function of the parameters; see `inversion`."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.interpolate import PchipInterpolator

from bayesdebias.network.search.inversion import REJECTED
from bayesdebias.numerics import Floats
from bayesdebias.results import InvertedTest

_BETWEEN = 4  # smooth points put between two values of τ, so that lines can join them
_EXACT = 1e-7  # stands for the standard error of what τ alone fixes, relative to its overall one
_FOREVER = 1e7  # standard errors, beyond the end of any table
_RISING = 0.5  # a last change in z that is enough to extrapolate from
_STEADY = 0.8  # a slope that keeps this share of the one before it is not levelling off
_CERTAIN = 40.0  # a statistic whose p-value is zero in floating point
_OFFSETS = np.concatenate([np.linspace(0, 6, 25), np.geomspace(8, 1e6, 18)])  # in standard errors
_CRITICAL = 1.959964  # the limits at the usual level are put in the table itself


@dataclass(frozen=True)
class RidgeProfile:
    """The estimates given each of P values of τ, in the user's units, and the test of each."""

    tau: Floats
    z: Floats
    guard: Floats
    params: Floats  # (P, k)
    cov: Floats  # (P, k, k)

    def arrays(self) -> dict[str, Floats]:
        """Give what is saved."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def statistics(self) -> Floats:
        """|z| for each τ."""
        return np.maximum(np.abs(self.z), self.guard)

    def take(self, keep: Floats) -> "RidgeProfile":
        """Keep some values of τ."""
        return RidgeProfile(**{name: array[keep] for name, array in self.arrays().items()})

    def tests(
        self, values: Floats, variances: Floats, estimates: Floats, scales: Floats
    ) -> list[InvertedTest]:
        """Test m quantities, from their estimates and variances (P, m) given each τ."""
        spread = np.sqrt(np.maximum(variances, (_EXACT * scales) ** 2))
        coarse = np.array(np.broadcast_arrays(self.z[:, None], self.guard[:, None], values, spread))
        steps = np.arange((len(self.tau) - 1) * _BETWEEN + 1) / _BETWEEN
        between = np.interp(steps, np.arange(len(self.tau)), self.tau)
        fine = PchipInterpolator(self.tau, coarse, axis=1)(between)
        tests = []
        for j, (estimate, scale) in enumerate(
            zip(estimates.tolist(), scales.tolist(), strict=True)
        ):
            last = np.vstack([coarse[..., j], self.tau])
            ends = _beyond(last[:, :3], scale), _beyond(last[:, :-4:-1], scale)
            tests.append(
                _tabulate(np.column_stack([ends[0], fine[..., j], ends[1]]), estimate, scale)
            )
        return tests


def _tabulate(path: Floats, estimate: float, scale: float) -> InvertedTest:
    """Tabulate the statistic, from z, its guard, and the estimate and its error along the path."""
    z, guard, centres, spreads = path[:, 1:-1]
    reach = spreads * np.sqrt(np.maximum(_CRITICAL**2 - np.maximum(z**2, guard**2), 0.0))
    offsets = scale * _OFFSETS
    around = [estimate - offsets, estimate + offsets, centres - reach, centres + reach, [0.0]]
    table = np.unique(np.concatenate(around))
    return InvertedTest(table, np.minimum(_least_distance(table, path), _CERTAIN), estimate, scale)


def _beyond(last: Floats, scale: float) -> Floats:
    """Extend the path by one far point, from its ``last`` three, the outermost first."""
    z, guard, values, spread, tau = last
    change = values[0] - values[1]
    if abs(z[0]) >= REJECTED and abs(z[0] - z[1]) > _RISING:  # for p-values far out in the tail
        steps = np.sign(z[0] * (z[0] - z[1])).clip(0) * _CERTAIN / abs(z[0] - z[1])
        return np.array(
            [z[0] + steps * (z[0] - z[1]), guard[0], values[0] + steps * change, spread[0]]
        )
    # The test does not settle the values of τ further out, nor a quantity that keeps pace with τ.
    slopes = np.abs(np.diff(values) / np.diff(tau))
    unsettled = max(abs(z[0]), guard[0]) < REJECTED
    keeps_pace = slopes[0] > max(_STEADY * slopes[-1], spread[0])
    far = np.sign(change) * _FOREVER * scale * (unsettled and keeps_pace)
    return np.array([z[0], guard[0], values[0] + far, spread[0]])


def _least_distance(table: Floats, path: Floats) -> Floats:
    """Minimise the statistic for each value of the table over every segment of the path."""
    z, guard, centres, spreads = path
    gaps = (table[:, None] - centres) / spreads
    dz = np.diff(z)
    dgaps = np.diff(gaps)
    along = -(z[:-1] * dz + gaps[:, :-1] * dgaps) / (dz**2 + dgaps**2 + 1e-300)
    along = along.clip(0, 1)
    of_tau = np.maximum(np.abs(z[:-1] + along * dz), guard[:-1] + along * np.diff(guard))
    return np.sqrt((of_tau**2 + (gaps[:, :-1] + along * dgaps) ** 2).min(axis=1))
