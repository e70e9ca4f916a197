"""Posteriors on a grid, under a law of the effects whose shape the data choose."""

import numpy as np

from bayesdebias.numerics._types import Floats, Ints

_STEPS = 50  # of EM; stopping early keeps the law smooth, where its maximum is a few points
_FITTED_UNITS = 5000  # enough for that shape
_TINY = 1e-300


def reshaped_posteriors(log_prior: Floats, log_likelihood: Floats) -> Floats:
    """Give each unit's posterior distribution function (units, nodes).

    The priors are first multiplied by one function of the node, which EM fits to the data. That
    gives a normal regression of the effects any skew or clustering that the data show.
    """
    prior = _scaled(log_prior)
    joint = _scaled(log_prior + log_likelihood)
    fitted = slice(None, None, -(-len(prior) // _FITTED_UNITS))
    tilt = np.ones(prior.shape[1])
    for _ in range(_STEPS):
        found, expected = ((1 / (one[fitted] @ tilt)) @ one[fitted] for one in (joint, prior))
        tilt = np.maximum(tilt * (found + _TINY) / (expected + _TINY), _TINY)
        tilt /= tilt.max()
    cumulative = (joint * tilt).cumsum(axis=1)
    return cumulative / cumulative[:, -1:]


def draw_nodes(cumulative: Floats, rng: np.random.Generator) -> Ints:
    """Draw a node for each unit, from its distribution function."""
    return (cumulative[:, :-1] < rng.random((len(cumulative), 1))).sum(axis=1)


def _scaled(logs: Floats) -> Floats:
    return np.exp(logs - logs.max(axis=1, keepdims=True))
