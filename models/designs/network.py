"""Designs for `mes` with its default, one network for the outcome and the errors."""

import functools

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import bayesdebias as bd
from models import network_ridge
from models.calibration import Design, Sample

WALD = "estimate ± 1.96 standard errors"


def schools(
    isolates: float, rng: np.random.Generator, count: int = 20, size: int = 50
) -> tuple[pd.DataFrame, sparse.csr_array]:
    """Simulate α = -0.4 and τ = -0.2 among pupils who name up to six others like themselves."""
    age = rng.normal(size=(count, size))
    sex = rng.integers(2, size=(count, size))
    seat = rng.random((count, size))
    taste = rng.gumbel(size=(count, size, size))
    liking = 0.7 * (taste + taste.mT)
    for trait, weight in ((age, 0.7), (sex, 1.0), (seat, 4.0)):
        liking -= weight * np.abs(trait[:, :, None] - trait[:, None])
    liking[:, np.arange(size), np.arange(size)] = -np.inf
    named = rng.integers(1, 7, (count, size, 1)) * (rng.random((count, size, 1)) >= isolates)
    links = (-liking).argsort(axis=2).argsort(axis=2) < named
    w = sparse.block_diag([sparse.csr_array(one) for one in links / np.maximum(named, 1)], "csr")
    x = np.column_stack([age.ravel(), sex.ravel()])
    school = np.repeat(np.arange(count), size)
    errors = rng.normal(size=len(x)) * (0.8 + 0.4 * x[:, 1])
    mean = x @ [0.5, 0.3] + w @ x @ [0.1, 0.1] + 0.5 * rng.normal(size=count)[school]
    y = expm_multiply(0.4 * w, mean + expm_multiply(0.2 * w, errors))
    return pd.DataFrame({"y": y, "x1": x[:, 0], "x2": x[:, 1], "school": school}), w


def _beside_wald(fit: bd.Result, term: str, truth: float) -> Sample:
    margin = 1.96 * fit.std_errors[term]
    return Sample(fit, truth, (fit.params[term] - margin, fit.params[term] + margin))


def _ridge(peer_beta: tuple[float, float], rng: np.random.Generator) -> Sample:
    return _beside_wald(
        network_ridge.simulate_and_fit(peer_beta, rng), "alpha", network_ridge.ALPHA
    )


def _schools(isolates: float, rng: np.random.Generator) -> Sample:
    data, w = schools(isolates, rng)
    return _beside_wald(bd.mes("y ~ x1 + x2", data, network=w, group="school"), "alpha", -0.4)


DESIGNS = [
    *(
        Design(
            f"mes, one network: contextual effects {peer_beta}",
            "alpha",
            functools.partial(_ridge, peer_beta),
            WALD,
        )
        for peer_beta in network_ridge.CONTEXTUAL
    ),
    Design(
        "mes, one network: schools, 15% isolates", "alpha", functools.partial(_schools, 0.15), WALD
    ),
    Design(
        "mes, one network: schools, no isolates", "alpha", functools.partial(_schools, 0.0), WALD
    ),
]
