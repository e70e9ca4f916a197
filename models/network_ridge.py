"""When the default fit tells α from τ, where one network serves for both.

The design is that of Yang, Doğan and Taşpınar (2025) with their third case of heteroskedasticity,
but with M = W, α = -0.5, τ = -0.3 and contextual effects of several strengths.
"""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

import bayesdebias as bd
from models import _study

ALPHA, TAU = -0.5, -0.3
BETA = 1.2  # of x1, as simulate_mes has it
CONTEXTUAL = [(0.0, 0.0), (-0.4, 0.1), (-0.4, -0.2), (0.6, 0.5), (-1.5, 1.5)]


def simulate_and_fit(peer_beta: tuple[float, float], rng: np.random.Generator) -> bd.NetworkResult:
    """Fit one sample with the default options."""
    data, network, _ = bd.simulate_mes(
        alpha=ALPHA,
        tau=TAU,
        peer_beta=peer_beta,
        same_network=True,
        heteroskedasticity="regressors",
        seed=int(rng.integers(2**62)),
    )
    return bd.mes("y ~ x1 + x2", data, network=network, node="id", group="group")


def one(peer_beta: tuple[float, float], rng: np.random.Generator) -> dict[str, float]:
    """Fit one sample, and note what it warned of and what its intervals cover."""
    fit = simulate_and_fit(peer_beta, rng)
    total = fit.transform(lambda p: p["alpha"] + p["tau"], name="sum")
    limits = pd.concat([fit.conf_int(), total.conf_int(), fit.impacts().conf_int()])
    truth = {
        "alpha": ALPHA,
        "tau": TAU,
        "sum": ALPHA + TAU,
        "x1": BETA,
        "peer_x1": peer_beta[0],
        "total_x1": np.exp(-ALPHA) * (BETA + peer_beta[0]),
    }
    lower, upper = limits.loc["alpha"]
    return {
        "several_roots": len(fit.diagnostics["roots"]) > 1,
        "warned": fit.diagnostics["weakly_separated"],
        **{f"covers_{t}": limits["lower"][t] <= x <= limits["upper"][t] for t, x in truth.items()},
        "width_alpha": upper - lower,
    }


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study, and print its shares by design and by whether the fit warned."""
    args = _study.options(__doc__, replications=200).parse_args(argv)
    runs = {}
    for number, peer_beta in enumerate(CONTEXTUAL):
        job, seed = functools.partial(one, peer_beta), args.seed * len(CONTEXTUAL) + number
        runs[str(peer_beta)] = pd.DataFrame(
            _study.replicate(job, args.replications, seed, args.jobs)
        )
    fits = pd.concat(runs, names=["peer_beta", "replication"])
    for key in ("peer_beta", "warned"):
        grouped = fits.groupby(key, sort=False)
        table = grouped.mean().assign(
            width_alpha=grouped["width_alpha"].median(), fits=grouped.size()
        )
        _study.show(f"By {key}", table, digits=3)


if __name__ == "__main__":
    main()
