"""The measured order of orthogonality of the CES model's moments, in the general engine."""

import argparse

import numpy as np
import pandas as pd

import bayesdebias as bd
from models._study import show

THETA = {"gamma": 0.7, "beta": 1.3, "sigma2_solo": 1.4, "sigma2_pair": 0.8}
TRIPLES = pd.DataFrame(
    {"a": [0.9, 0.1, 2.0], "b": [-0.4, 0.1, -1.5], "joint": 0.0, "solo1": 0.0, "solo2": 0.0}
)


def ces(theta, eta):
    """Compute a pair's mean log output from its log effects, with a series near γ = 0."""
    gamma, s, d = theta["gamma"], (eta["a"] + eta["b"]) / 2, (eta["a"] - eta["b"]) / 2
    if abs(gamma) < 1e-4:
        return np.log(theta["beta"]) + s + gamma * d**2 / 2 - gamma**3 * d**4 / 12
    return np.log(theta["beta"]) + s + np.log(np.cosh(gamma * d)) / gamma


def output(theta, eta, x):
    """Compute a pair's expected output."""
    return {"output": np.exp(ces(theta, eta) + theta["sigma2_pair"] / 2)}


def model(effects=("a", "b")):
    """Write equations (5.4) to (5.6): a pair's log output, and one solo log output of each."""
    return bd.GaussianModel(
        lambda theta, eta, x: [ces(theta, eta), eta["a"], eta["b"]],
        lambda theta, eta, x: [theta["sigma2_pair"], theta["sigma2_solo"], theta["sigma2_solo"]],
        outcome=["joint", "solo1", "solo2"],
        parameters={"gamma": 0.5, "beta": 1.0, "sigma2_solo": 1.0, "sigma2_pair": 1.0},
        effects=effects,
    )


def slopes(order: int) -> dict[str, float]:
    """Give the lowest slope among the four scores, and the slope of expected output."""
    moments = {
        "scores": bd.OrthogonalMoment(model(), order),
        "expected output": bd.OrthogonalMoment(model(), order, target=output),
    }
    eta = {"a": "a", "b": "b"}
    return {name: u.check_order(TRIPLES, THETA, eta=eta).min() for name, u in moments.items()}


def main(argv: list[str] | None = None) -> None:
    """Print the slopes for orders 0 to 6."""
    argparse.ArgumentParser(description=__doc__).parse_args(argv)
    table = pd.DataFrame({order: {"theory": order + 1} | slopes(order) for order in range(7)})
    show("Slope of log bias against log error in the effects, by order", table, digits=2)


if __name__ == "__main__":
    main()
