"""Posterior draws of normal first stages without a sampler, which makes a study affordable."""

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu

DRAWS = 400


def dataset(coords, **variables):
    """Label draws as two chains; a variable with entries is given as (dimension, draws)."""
    shaped = {}
    for name, draws in variables.items():
        *dims, draws = draws if isinstance(draws, tuple) else (draws,)
        shaped[name] = ("chain", "draw", *dims), draws.reshape(2, -1, *draws.shape[1:])
    return xr.Dataset(shaped, coords)


def dummies(index, values=1.0):
    """Give the sparse design in which row i holds ``values[i]`` in column ``index[i]``."""
    rows = np.arange(len(index))
    return sparse.csr_array((np.ones(len(index)) * values, (rows, index)))


def one_way(rng, group, y, sigma=None, count=DRAWS):
    """Fit y ~ N(u[group], σ), u ~ N(μ, τ), with σ learned unless given: the model and its draws.

    Given τ/σ, which is drawn on a grid, the posterior is conjugate.
    """
    import pymc as pm

    n = np.bincount(group)
    means = np.bincount(group, y) / n
    sizes, kind, many = np.unique(n, return_inverse=True, return_counts=True)
    ratios = np.geomspace(0.02, 10, 1500)
    weights = 1 / (ratios[:, None] ** 2 + 1 / sizes)
    total, first, second = (weights @ np.bincount(kind, means**power) for power in (0, 1, 2))
    squares = second - first**2 / total + np.square(y - means[group]).sum()
    fit = squares / sigma**2 if sigma else (len(y) - 2) * np.log(squares)
    log_density = (np.log(weights) @ many - np.log(total) - fit) / 2 + np.log(ratios)
    density = np.exp(log_density - log_density.max())
    k = rng.choice(len(ratios), count, p=density / density.sum())
    scale = (
        np.full(count, sigma) if sigma else np.sqrt(squares[k] / rng.chisquare(len(y) - 2, count))
    )
    mu = rng.normal(first[k] / total[k], scale / np.sqrt(total[k]))
    variance = 1 / (n + ratios[k, None] ** -2)
    centre = variance * (n * means + (mu / ratios[k] ** 2)[:, None])
    u = rng.normal(centre, scale[:, None] * np.sqrt(variance))

    coords = {"group": np.arange(len(n))}
    with pm.Model(coords=coords) as model:
        effects = pm.Normal("u", pm.Flat("mu"), pm.HalfFlat("tau"), dims="group")
        pm.Normal("seen", effects[group], sigma or pm.HalfFlat("sigma"), observed=y)
    learned = {} if sigma else {"sigma": scale}
    return model, dataset(coords, u=("group", u), mu=mu, tau=ratios[k] * scale, **learned)


def linear(rng, y, sigma, designs, roots, count=DRAWS):
    """Draw the coefficients of y ~ N(Σ designs[k] b[k], σ), where roots[k] b[k] ~ N(0, I).

    A root may be a number, the prior's inverse scale. Each draw solves the normal equations for
    data and prior means that are perturbed by their own noise. Also gives draws of σ.
    """
    widths = [design.shape[1] for design in designs]
    prior = [
        root * sparse.eye_array(width) if np.isscalar(root) else root
        for root, width in zip(roots, widths, strict=True)
    ]
    design = sparse.hstack([sparse.csr_array(design) for design in designs])
    stacked = sparse.vstack([design / sigma, sparse.block_diag(prior)]).tocsr()
    targets = rng.standard_normal((stacked.shape[0], count))
    targets[: len(y)] += y[:, None] / sigma
    draws = splu((stacked.T @ stacked).tocsc(), "MMD_AT_PLUS_A", 0.0).solve(stacked.T @ targets)
    squares = np.square(y[:, None] - design @ draws).sum(axis=0)
    scales = np.sqrt(squares / rng.chisquare(len(y), count))
    return [*np.split(draws.T, np.cumsum(widths)[:-1], axis=1), scales]


def scale_of(rng, effects):
    """Draw the prior's scale given each draw (S, J) of effects with mean zero."""
    return np.sqrt(np.square(effects).sum(axis=1) / rng.chisquare(effects.shape[1], len(effects)))
