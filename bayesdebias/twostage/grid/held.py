"""The unknowns that are not on the grid, such as item difficulties, at a few of their draws."""

import numpy as np

from bayesdebias._errors import some
from bayesdebias.numerics import Floats, safe_scale
from bayesdebias.twostage.grid.entries import Declined, Entries, Point

_MOST_DRAWS = 20
_FEWEST_DRAWS = 6
_CELLS = 2e8  # observations times nodes times draws: some ten seconds
_LOOKED_AT = 2e7  # numbers of the posterior from which its main directions are found


def held_names(entries: Entries) -> list[str]:
    """List the unknowns of the likelihood and the generated variables that are not on the grid."""
    likelihood = entries.likelihood
    return [name for name in (*likelihood.effects, *likelihood.others) if name not in entries.names]


def held_draws(entries: Entries, cost: int, most: int) -> list[Point]:
    """Choose draws with the posterior's mean, and its covariance in the main directions.

    ``cost`` is that of one table, and ``most`` caps their number. A few draws taken as they come
    would misstate the variance by a third, so they are used only if the adjusted ones leave the
    posterior's range.
    """
    names = held_names(entries)
    if not names:
        return [{}]
    if lacking := [name for name in names if not entries.likelihood.has_draws(name)]:
        raise Declined(f"the draws lack {some(sorted(lacking))}")
    draws = {name: entries.draws(name) for name in names}
    flat = np.hstack([values.reshape(len(values), -1) for values in draws.values()]).astype(float)
    count = int(np.clip(min(_CELLS // cost, most), _FEWEST_DRAWS, _MOST_DRAWS))
    chosen, adjusted = _representatives(flat, min(count, 2 * flat.shape[1] + 2))
    points: list[dict[str, Floats]] = [{} for _ in chosen]
    start = 0
    for name, values in draws.items():
        own = adjusted[:, start : start + values[0].size].reshape(-1, *values.shape[1:])
        start += values[0].size
        possible = values.dtype.kind == "f" and _keeps_bounds(own, values)
        for point, value in zip(points, own if possible else values[chosen], strict=True):
            point[name] = value
    return list(points)


def _representatives(flat: Floats, count: int) -> tuple[Floats, Floats]:
    """Give the positions of ``count`` draws, and those draws with their moments put right."""
    mean, sd = flat.mean(axis=0), safe_scale(flat.std(axis=0))
    standard = (flat - mean) / sd
    order = np.argsort(standard @ np.cos(np.arange(len(sd))), kind="stable")
    chosen = order[((np.arange(count) + 0.5) * len(flat) / count).astype(int)]
    few = standard[chosen] - standard[chosen].mean(axis=0)
    few *= np.sqrt(count / (count - 1))
    sample = standard[order[:: int(np.ceil(standard.size * min(standard.shape) / _LOOKED_AT / 50))]]
    _, lengths, directions = np.linalg.svd(sample, full_matrices=False)
    lengths, directions = lengths[: count // 2], directions[: count // 2]
    scores = few @ directions.T
    left, _, right = np.linalg.svd(scores, full_matrices=False)
    exact = left @ right * lengths * np.sqrt(count / len(sample))
    return chosen, mean + sd * (few + (exact - scores) @ directions)


def _keeps_bounds(adjusted: Floats, draws: Floats) -> bool:
    """Tell whether values keep what all the draws have: a sign, a bound of one, or an order."""
    tests = [lambda x: x > 0, lambda x: x < 1, lambda x: x < 0]
    if draws.ndim > 1:
        tests.append(lambda x: np.diff(x) > 0)
    return all(test(adjusted).all() or not test(draws).all() for test in tests)
