"""Average and counterfactual output, and the checks of appendix E."""

import functools

import numpy as np
import pandas as pd
from scipy import optimize, sparse, special
from scipy.sparse.linalg import lsmr

from bayesdebias.numerics import Dependence, Floats, Ints, jacobian, stream
from bayesdebias.orthogonal.splits.crossfit import Plan, SplitAverage, Target, carry_forward
from bayesdebias.orthogonal.teams import ces
from bayesdebias.orthogonal.teams.sample import Teams, TeamSplit

_RANDOM_PAIRS = 40_000  # per split, when there are too many pairs of workers to list
_LSMR_GAVE_UP = 7  # its code for reaching the limit on iterations
_GAMMA_GRID = np.linspace(-5.0, 5.0, 201)


def average_output(fit: SplitAverage) -> tuple[Floats, Floats]:
    """Estimate mean output in the observed pairs, with its influence by pair."""
    value, own, carried = carry_forward(fit, functools.partial(_observed, fit.plan.order))
    return value, own + carried


def random_reallocation(fit: SplitAverage, weighted: bool) -> tuple[Floats, Floats]:
    """Estimate average output, equation (6.1) and their difference, with their covariance."""
    teams: Teams = fit.plan.design
    seats = np.bincount(teams.members.ravel())
    weights = seats if weighted else np.ones_like(seats)
    observed, by_pair = average_output(fit)
    random, by_worker, carried = carry_forward(fit, functools.partial(_random, fit.plan, weights))
    influence = np.block([[by_pair, carried], [np.zeros_like(by_worker), by_worker]])
    # A worker's own term is dependent on every pair that holds the worker.
    first, second = (np.append(side, np.arange(len(seats))) for side in teams.members)
    contrasts = np.array([[1.0, 0.0, -1.0], [0.0, 1.0, 1.0]])
    cov = Dependence.dyadic(first, second).covariance(influence)
    return np.append(observed, random) @ contrasts, contrasts.T @ cov @ contrasts


def restrictions(fit: SplitAverage) -> pd.DataFrame:
    """Estimate β and γ again, from restrictions that hold whatever the effects."""
    teams: Teams = fit.plan.design
    beta, gap_error = _beta_from_means(teams, fit.params, fit.influence)
    gamma, remark = _gamma_from_cycles(teams, fit.params[0])
    return pd.DataFrame(
        {
            "estimate": fit.params[[1, 0]],
            "check": [beta, gamma],
            "difference_std_error": [gap_error, np.nan],
            "remark": ["ratio of pair to solo output", remark],
        },
        index=pd.Index(["beta", "gamma"], name="term"),
    )


def _observed(order: int, number: int, split: TeamSplit) -> Target:
    def evaluate(params: Floats) -> tuple[Floats, Floats]:
        outputs = ces.expected_output(params, split.triples, order)[:, None]
        return outputs.mean(axis=0), (outputs - outputs.mean()) / len(outputs)

    return evaluate


def _random(plan: Plan, weights: Ints, number: int, split: TeamSplit) -> Target:
    members = _random_pairs(len(weights), stream(plan.seed, 2, number))
    triples = ces.Triples.of(np.empty(0), split.held[members], split.effects[members])
    share = weights[members].prod(axis=0)
    share = share / share.sum()

    def evaluate(params: Floats) -> tuple[Floats, Floats]:
        outputs = ces.unobserved_output(params, triples, plan.order)
        mean = share @ outputs
        # Hoeffding's projection of the U-statistic on each worker.
        by_worker = np.bincount(members.ravel(), np.tile(share * (outputs - mean), 2))
        return np.array([mean]), by_worker[:, None]

    return evaluate


def _random_pairs(count: int, rng: np.random.Generator) -> Ints:
    """List all pairs of workers, or a random subset in which everyone has as many partners."""
    if count * (count - 1) // 2 <= _RANDOM_PAIRS:
        return np.array(np.triu_indices(count, 1))
    ring = rng.permutation(count)
    turns = max(_RANDOM_PAIRS // count, 2)
    partners = [np.roll(ring, turn + 1) for turn in range(turns)]
    return np.array([np.tile(ring, turns), np.concatenate(partners)])


def _box_cox(logs: Floats, gamma: float) -> Floats:
    return logs * special.exprel(gamma * logs)


def _beta_from_means(teams: Teams, params: Floats, influence: Floats) -> tuple[float, float]:
    """Apply equation (E.1), with solo output averaged over the same seats as pair output."""
    centre = teams.joint.mean()

    def evaluate(at: Floats) -> tuple[float, Floats]:
        gamma, _, solo, pair = at
        alone = teams.solo_means(_box_cox(teams.solo - centre, gamma))[teams.members].mean(axis=0)
        sides = np.array([_box_cox(teams.joint - centre, gamma), alone])
        means = sides.mean(axis=1)
        logs = np.log1p(gamma * means) / gamma if gamma else means
        value = np.exp(logs[0] - logs[1] + gamma * (solo - pair) / 2)
        errors = (sides - means[:, None]) / (1 + gamma * means)[:, None]
        return value, value * (errors[0] - errors[1]) / len(alone)

    beta, own = evaluate(params)
    slope = jacobian(lambda at: evaluate(at)[0] - at[1], params)
    return beta, float(np.sqrt(teams.clusters.covariance((own + influence @ slope)[:, None])[0, 0]))


def _gamma_from_cycles(teams: Teams, near: float) -> tuple[float, str]:
    """Solve equation (E.4), divided by γ to remove the root that it always has at zero.

    Only pair output enters, so the instrument may use every solo team.
    """
    count = len(teams.joint)
    centre = teams.joint.mean()
    where = (np.tile(np.arange(count), 2), teams.members.ravel())
    incidence = sparse.csr_array((np.ones(2 * count), where))
    instrument = np.exp((teams.effects - centre)[teams.members].sum(axis=0))
    solved = lsmr(incidence, instrument, atol=1e-14, btol=1e-14, conlim=0, maxiter=20_000)
    rest = instrument - incidence @ solved[0]
    if solved[1] == _LSMR_GAVE_UP:
        return np.nan, "the network is too weakly connected to remove the effects"
    if np.linalg.norm(rest) < 1e-8 * np.linalg.norm(instrument):
        return np.nan, "the network of pairs has no cycle that removes the effects"

    def moment(gamma: float) -> float:
        return rest @ _box_cox(teams.joint - centre, gamma)

    signs = np.sign([moment(gamma) for gamma in _GAMMA_GRID])
    roots = [
        optimize.brentq(moment, *_GAMMA_GRID[i : i + 2]) for i in np.flatnonzero(np.diff(signs))
    ]
    if not roots:
        return np.nan, "no root between -5 and 5"
    several = f"; the nearest of {len(roots)} roots" if len(roots) > 1 else ""
    return min(roots, key=lambda root: abs(root - near)), f"cycles of pairs, very noisy{several}"
