"""The team network: the sample rule of section 6.1, and the splits into triples."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesdebias._errors import (
    ConvergenceError,
    DataWarning,
    IdentificationError,
    InputError,
    WarningLog,
    some,
)
from bayesdebias.data import Ids, Sample, is_missing, match_labels, per_unit
from bayesdebias.numerics import Bools, Dependence, Floats, Ints, stream
from bayesdebias.orthogonal.splits.clusters import warn_if_concentrated
from bayesdebias.orthogonal.splits.solve import Contributions, SplitSolution, climb, ladder, resume
from bayesdebias.orthogonal.teams import ces

MAX_GAMMA = 20.0  # beyond it the function is all but a minimum or maximum, and the moments fade
_FEWEST_PAIRS = 10  # for four parameters and their covariance


@dataclass(frozen=True)
class Teams:
    """Log outputs of the two-person teams and of their members' solo teams."""

    joint: Floats
    members: Ints  # (2, pairs): worker codes
    solo: Floats  # sorted by worker
    solo_counts: Ints
    clusters: Dependence

    terms: ClassVar = ("gamma", "beta", "sigma2_solo", "sigma2_pair")
    remedy: ClassVar = (
        "There may be too few two-person teams, or too little difference between teammates, to "
        "determine gamma. Use more teams, or try another order."
    )

    @property
    def effects(self) -> Floats:
        """Each worker's mean log solo output."""
        return self.solo_means(self.solo)

    def solo_means(self, values: Floats) -> Floats:
        """Average a value per solo team within each worker."""
        return np.add.reduceat(values, self._starts) / self.solo_counts

    def split(self, seed: int, number: int, order: int) -> "TeamSplit":
        """Hold out one solo team per worker, and estimate the effect from the others."""
        held = self.solo[self._starts + stream(seed, 0, number).integers(self.solo_counts)]
        effects = (self.effects * self.solo_counts - held) / (self.solo_counts - 1)
        triples = ces.Triples.of(self.joint, held[self.members], effects[self.members])
        return TeamSplit(triples, held, effects)

    def simulate(self, params: Floats, rng: np.random.Generator, splits: int) -> "Teams":
        """Draw every team's output again, at the estimated effects."""
        return self.drawn_at(params, self.effects, rng)

    def drawn_at(self, params: Floats, effects: Floats, rng: np.random.Generator) -> "Teams":
        """Draw every team's output from equation (5.3)."""
        gamma, beta, solo, pair = params
        first, second = effects[self.members]
        mean = np.log(beta) + (first + second) / 2 + ces.curvature(gamma, (first - second) / 2)[0]
        return replace(
            self,
            joint=rng.normal(mean, np.sqrt(pair)),
            solo=rng.normal(np.repeat(effects, self.solo_counts), np.sqrt(solo)),
        )

    @property
    def _starts(self) -> Ints:
        return np.cumsum(self.solo_counts) - self.solo_counts


@dataclass(frozen=True)
class TeamSplit:
    """One choice of the held-out solo teams."""

    triples: ces.Triples
    held: Floats  # by worker
    effects: Floats  # by worker

    def moments(self, params: Floats, order: int) -> Floats:
        """Evaluate the orthogonalized scores."""
        return ces.scores(params, self.triples, order)

    def solve(self, order: int, pilot: SplitSolution | None) -> SplitSolution:
        """Solve in γ and the logs of the other parameters."""

        def natural(x: Floats) -> Floats:
            return np.concatenate([x[:1], np.exp(x[1:])])

        def rung(q: int) -> Contributions:
            return lambda x: ces.residuals(natural(x), self.triples, q)

        pairs = len(self.triples.joint)
        root = None
        if pilot is not None:
            start = np.append(pilot.params[0], np.log(pilot.params[1:]))
            root = resume(rung(order), start, pilot.slope, pairs)
        root = root or climb([rung(q) for q in ladder(order)], self._start(), pairs)
        params = natural(root.params)
        if abs(params[0]) > MAX_GAMMA:
            raise ConvergenceError(f"The only root found has gamma beyond ±{MAX_GAMMA:g}.")
        return replace(root, params=params, influence=root.influence * [1.0, *params[1:]])

    def _start(self) -> Floats:
        """Fit Cobb-Douglas production, γ = 0, by plugging in."""
        at = self.triples
        solo = np.mean((at.solo_mean - at.s) ** 2 + (at.solo_gap - at.d) ** 2)
        excess = at.joint - at.s
        with np.errstate(divide="ignore"):
            return np.array([0.0, excess.mean(), np.log(solo), np.log(excess.var())])


def read_teams(
    sample: Sample, team: Any, worker: Any, output: Any, log: WarningLog
) -> tuple[Teams, pd.DataFrame]:
    """Apply the sample rule to a row per team and worker, and count what each step removes."""
    teams = sample.ids(team)
    workers = sample.ids(worker)
    order = np.lexsort((teams.codes, workers.codes))
    t = teams.codes[order]
    w = workers.codes[order]
    values = sample.numbers(output)[order]
    repeated = np.flatnonzero((np.diff(t) == 0) & (np.diff(w) == 0))
    if len(repeated):
        listed = zip(teams.labels[t[repeated]], workers.labels[w[repeated]], strict=True)
        raise InputError(
            f"Duplicate ({team}, {worker}) pairs: {some(dict.fromkeys(listed))}. "
            "Keep one row for each team and worker."
        )
    by_team = per_unit(values, Ids(t, teams.labels), f"The output {output!r}")

    whole = ~_incomplete(sample, teams, team, log)[t]
    size = np.bincount(t)[t]
    solo = whole & (size == 1)
    pair = whole & (size == 2)
    large = whole & (size > 2)
    enough = np.bincount(w[solo], minlength=workers.count) >= 2
    paired = pair & (np.bincount(t, enough[w])[t] == 2)
    used = np.bincount(w[paired], minlength=workers.count) > 0
    steps = {
        "Used: two-person teams": paired,
        "Used: solo teams of their members": solo & used[w],
        "Left out: other solo teams": solo & ~used[w],
        "Left out: pairs with a member who has under two solo teams": pair & ~paired,
        "Left out: teams of three or more": large,
        "Left out: teams with a missing value": ~whole,
    }
    counts = pd.DataFrame(
        [[np.count_nonzero(np.bincount(t[rows])), rows.sum()] for rows in steps.values()],
        index=pd.Index(list(steps), name="Sample"),
        columns=["Teams", "Rows"],
    )
    _report(counts["Teams"].tolist(), log)
    solo &= used[w]
    _check_positive(by_team, np.unique(t[(paired | solo) & (values <= 0)]), teams, output)

    code = (np.cumsum(used) - 1)[w]
    seats = np.flatnonzero(paired)[np.argsort(t[paired], kind="stable")].reshape(-1, 2).T
    warn_if_concentrated(code[seats[0]], code[seats[1]], worker, log)
    clusters = Dependence.dyadic(code[seats[0]], code[seats[1]], worker)
    found = Teams(
        np.log(values[seats[0]]),
        code[seats],
        np.log(values[solo]),
        np.bincount(code[solo]),
        clusters,
    )
    if np.abs(found.solo - np.repeat(found.effects, found.solo_counts)).max() < 1e-12:
        raise IdentificationError(
            f"No worker's {output!r} varies between solo teams, so the model's noise is zero. "
            "Check that the column holds each team's own output."
        )
    return found, counts


def _incomplete(sample: Sample, teams: Ids, team: Any, log: WarningLog) -> Bools:
    """Mark teams that lost a row, since a pair without one member would pass for a solo team."""
    marked = np.zeros(teams.count, dtype=bool)
    if not sample.n_dropped:
        return marked
    lost = sample.source[team].drop(index=sample.rows)
    unknown = is_missing(lost)
    if not unknown.all():
        found = match_labels(lost[~unknown], teams.labels, "The team ids")
        marked[found[found >= 0]] = True
    if marked.any():
        log.warn(
            f"Dropped the other rows of {marked.sum():,} teams that have a row with a missing "
            "value, as they would pass for smaller teams. If such rows only pad the table, remove "
            "them first.",
            DataWarning,
        )
    if unknown.any():
        log.warn(
            f"{unknown.sum():,} rows have no {team!r}. If they belong to larger teams, those now "
            "count as smaller than they are: restore the ids, or remove the whole teams.",
            DataWarning,
        )
    return marked


def _report(teams: list[int], log: WarningLog) -> None:
    pairs, _, _, unmatched, large, broken = teams
    if pairs < _FEWEST_PAIRS:
        raise IdentificationError(
            f"There are {pairs} pairs whose members have at least two solo teams each, and "
            f"the model needs {_FEWEST_PAIRS} at the very least. Of the other teams, {unmatched:,} "
            f"are pairs that fail this rule, {large:,} are larger and {broken:,} have a missing "
            "value. Give one row per team and worker, with solo teams included."
        )
    if large:
        log.warn(
            f"Dropped {large:,} teams of three or more: the model covers teams of one and two.",
            DataWarning,
        )
    if unmatched:
        log.warn(
            f"Dropped {unmatched:,} of {unmatched + pairs:,} two-person teams in which a member "
            "has fewer than two solo teams.",
            DataWarning,
        )


def _check_positive(outputs: Floats, bad: Ints, teams: Ids, output: Any) -> None:
    if len(bad):
        raise InputError(
            f"The output {output!r} must be positive, as the model takes its log, but is "
            f"{some(np.unique(outputs[bad]), 3)} in {len(bad):,} teams "
            f"({some(teams.labels[bad])}). If it is already in logs, exponentiate it; "
            "otherwise use a positive measure."
        )
