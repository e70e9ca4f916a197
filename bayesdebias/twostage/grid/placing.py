"""Putting a grid where the likelihoods, and not the prior, say that the effects lie."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayesdebias._errors import some
from bayesdebias.numerics import Floats, Ints, covariance_root
from bayesdebias.twostage.grid import nodes
from bayesdebias.twostage.grid.entries import Declined, Entries, differ
from bayesdebias.twostage.grid.law import Law, first_fit, laws_on, relative_likelihood

_MOST_CELLS = 30_000_000  # entries times nodes; a fit holds about ten such tables
_MOST_ROUNDS = 10
_NEAR = 0.15  # a grid whose centre and log scale are this near the law's is in place
_LEAST_ZOOM = 0.2  # a law narrower than this is not resolved, so its width is a guess
_WIDEST = 2.0  # the ends of a line then lie within three standard deviations
_REACHES = (6.0, 15.0, 50.0)  # in standard deviations; the longer ones are for outliers
_PILED = 0.1  # an entry with this much posterior on the last node lies beyond it


@dataclass(frozen=True)
class Placed:
    """A grid on the effects' own scale, with the likelihoods on it."""

    grid: nodes.NodeGrid
    values: Floats  # (K, d), the unknowns at each node
    likelihood: Floats  # (J, K), relative to each entry's largest
    log_peak: float  # the sum of the logs of those largest values
    centre: Floats  # (d,), a typical value
    around: Floats  # values on all sides of it, at which to measure the curvature
    scale: "Scale | None" = None  # classes and shares have none


@dataclass(frozen=True)
class Scale:
    """The map from standardised points to the unknowns: linear, and then each one's link."""

    links: list[str]
    centre: Floats
    root: Floats  # (d, axes); a constraint, such as a sum of zero, leaves fewer axes than d
    cube_root: bool = False  # a positive effect is normal on that scale, as a gamma nearly is

    def __call__(self, points: Floats) -> Floats:
        """Map points (K, axes) to values (K, d)."""
        inverses = {"": np.asarray, "log": np.exp, "logit": special.expit}
        linear = points @ self.root.T
        if self.cube_root:  # log (1 + x / 3)³, rounded off where it would reach zero
            linear = 3 * np.log(np.logaddexp(0, np.maximum(4 + 4 * linear / 3, -200)) / 4)
        linear = linear + self.centre
        with np.errstate(over="ignore"):
            return np.column_stack([inverses[k](linear[:, j]) for j, k in enumerate(self.links)])


def is_positive(entries: Entries) -> bool:
    """Tell whether each entry is one number that is bounded only by zero, such as a rate."""
    return len(entries.kinds) == 1 and _link(entries.kinds[0], entries.pooled) == "log"


def place(entries: Entries, used: Ints, cube_root: bool = False) -> Placed:
    """Choose the nodes for the ``used`` entries, and tabulate their likelihoods."""
    if entries.kinds[0] == "class":
        levels = entries.probes
        return _tabulated(entries, used, nodes.classes(len(levels)), levels, levels[0], levels[1:])
    if entries.kinds[0] == "shares":
        return _on_simplex(entries, used)
    scale = replace(first_guess(entries), cube_root=cube_root)
    axes = scale.root.shape[1]
    grid = nodes.line(_REACHES[0]) if axes == 1 else nodes.ball(axes)
    for _ in range(_MOST_ROUNDS):
        placed = _on_scale(entries, used, grid, scale)
        law = marginal_law(entries, placed)
        mean, cov = law.marginal_moments()
        variances, directions = np.linalg.eigh(cov)
        sds = np.sqrt(np.maximum(variances, _LEAST_ZOOM**2))
        if max(np.abs(mean).max(), np.abs(np.log(sds)).max()) < _NEAR:
            return _with_outliers(entries, used, scale, placed, law) if axes == 1 else placed
        root = scale.root @ (directions * sds) @ directions.T
        scale = replace(scale, centre=scale.centre + scale.root @ mean, root=root)
    raise undetermined(entries)


def retabulated(placed: Placed, entries: Entries, used: Ints) -> Placed:
    """Tabulate other likelihoods on the same nodes."""
    new = _tabulated(entries, used, placed.grid, placed.values, placed.centre, placed.around)
    return replace(new, scale=placed.scale)


def marginal_law(entries: Entries, placed: Placed) -> Law:
    """Fit the law of the effects without covariates, to some entries if they are many."""
    law = first_fit(laws_on(placed.grid, np.empty((len(placed.likelihood), 0))), placed.likelihood)
    if law is None:
        raise undetermined(entries)
    return law


def is_off_grid(law: Law) -> bool:
    """Tell whether a law has left the grid that was placed for it, which then bounds its spread."""
    widest = np.diag(law.marginal_moments()[1]).max()
    return bool(not law.family.grid.is_whole and widest > _WIDEST**2)


def undetermined(entries: Entries) -> Declined:
    """Word the refusal of effects about whose law the data say too little."""
    return Declined(f"the data alone hardly determine how {some(entries.names)} varies")


def _on_simplex(entries: Entries, used: Ints) -> Placed:
    members = _lumps(entries)
    typical = members @ entries.pooled.mean(axis=0)
    members = members[np.argsort(-typical, kind="stable")]
    grid, shares = nodes.simplex(np.sort(typical)[::-1])
    evenly = members / members.sum(axis=1, keepdims=True)
    around = (np.eye(len(members)) + 1) / (len(members) + 1) @ evenly
    return _tabulated(entries, used, grid, shares @ evenly, around.mean(axis=0), around)


def _lumps(entries: Entries) -> Floats:
    """Merge the categories that the second stage does not tell apart; give each lump's members.

    That keeps the lattice fine when a formula uses two topics of twenty. It is exact if how a lump
    is split enters the likelihood as a factor of its own, as it does a multinomial's.
    """
    generated, probes = entries.generated({}), entries.probes
    apart = np.eye(probes.shape[1])
    keys: list[Floats] = []
    lumps = []
    for vertex in apart:
        key = generated((probes[0] + vertex) / 2)
        same = [number for number, other in enumerate(keys) if not differ(key, other).any()]
        lumps.append(same[0] if same else len(keys))
        keys += [] if same else [key]
    members = np.eye(len(keys))[lumps].T
    terms = entries.terms({})
    contrasts = []
    for split in probes[:2]:
        within = members * split / (members @ split)[:, None]
        one, other = (entries.by_entry(terms(members @ probe @ within)) for probe in probes[2:4])
        contrasts.append(one - other)
    separable = np.allclose(contrasts[0], contrasts[1], atol=1e-6)
    return members if len(keys) > 1 and separable else apart


def _with_outliers(entries: Entries, used: Ints, scale: Scale, placed: Placed, law: Law) -> Placed:
    for reach in _REACHES[1:]:
        if law.posterior[:, [0, -1]].max() < _PILED:
            break
        placed = _on_scale(entries, used, nodes.line(reach), scale)
        law = marginal_law(entries, placed)
    return placed


def _on_scale(entries: Entries, used: Ints, grid: nodes.NodeGrid, scale: Scale) -> Placed:
    steps = np.eye(grid.points.shape[1])
    centre, around = scale(0 * steps)[0], scale(np.vstack([steps, -steps]))
    placed = _tabulated(entries, used, grid, scale(grid.points), centre, around)
    return replace(placed, scale=scale)


def _tabulated(
    entries: Entries,
    used: Ints,
    grid: nodes.NodeGrid,
    values: Floats,
    centre: Floats,
    around: Floats,
) -> Placed:
    if len(used) * len(values) > _MOST_CELLS:
        raise Declined(f"{some(entries.names)} has too many entries for {len(values):,} nodes each")
    table = entries.tabulate(values, {}, used)
    return Placed(grid, values, relative_likelihood(table), table.max(axis=1).sum(), centre, around)


def first_guess(entries: Entries) -> Scale:
    """Make a first guess from the posterior, whose tails may be those of a very wide prior."""
    links = [_link(*pair) for pair in zip(entries.kinds, entries.pooled.T, strict=True)]
    tiny = np.finfo(float).tiny
    forward: dict[str, Callable[[Floats], Floats]] = {
        "": np.asarray,
        "log": lambda draws: np.log(np.maximum(draws, tiny)),
        "logit": lambda draws: special.logit(np.clip(draws, tiny, 1 - 1e-16)),
    }
    linear = np.column_stack([forward[k](entries.pooled[:, j]) for j, k in enumerate(links)])
    if len(links) > 1 and not any(links) and _ignores_level(entries):
        linear = linear - linear.mean(axis=1, keepdims=True)
    lower, centre, upper = np.quantile(linear, [0.16, 0.5, 0.84], axis=0)
    if (upper <= lower).any():
        raise undetermined(entries)
    correlation = np.atleast_2d(np.corrcoef(linear.T))
    variances, directions = np.linalg.eigh(correlation)
    free = variances > 1e-10
    if free.all():
        return Scale(links, centre, (upper - lower)[:, None] / 2 * covariance_root(correlation))
    root = linear.std(axis=0)[:, None] * directions[:, free] * np.sqrt(variances[free])
    return Scale(links, linear.mean(axis=0), root)


def _ignores_level(entries: Entries) -> bool:
    """Tell whether adding a constant to an entry's numbers changes nothing, as in a softmax."""
    probe, outputs = entries.probes[0], (entries.terms({}), entries.generated({}))
    return not any(differ(output(probe + 1), output(probe)).any() for output in outputs)


def _link(transform: str, draws: Floats) -> str:
    """Choose the scale on which the law is nearly normal, from the prior's range."""
    if transform not in ("log", "log_exp_m1", "logodds", "interval") or draws.min() < 0:
        return ""
    return "logit" if transform in ("logodds", "interval") and draws.max() <= 1 else "log"
