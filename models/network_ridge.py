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
CONTEXTUAL = [(0.0, 0.0), (-0.4, 0.1), (-0.4, -0.2), (0.6, 0.5), (-1.5, 1.5)]


def one(peer_beta: tuple[float, float], rng: np.random.Generator) -> dict[str, bool]:
    """Fit one sample, and note what it warned of and what its intervals cover."""
    data, network, _ = bd.simulate_mes(
        alpha=ALPHA,
        tau=TAU,
        peer_beta=peer_beta,
        same_network=True,
        heteroskedasticity="regressors",
        seed=int(rng.integers(2**62)),
    )
    fit = bd.mes("y ~ x1 + x2", data, network=network, node="id", group="group")
    total = fit.transform(lambda p: p["alpha"] + p["tau"]).conf_int().iloc[0]
    alpha = fit.conf_int().loc["alpha"]
    return {
        "several_roots": len(fit.diagnostics["roots"]) > 1,
        "warned": fit.diagnostics["weakly_separated"],
        "coverage_alpha": alpha["lower"] <= ALPHA <= alpha["upper"],
        "coverage_sum": total["lower"] <= ALPHA + TAU <= total["upper"],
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
            alpha_mc=grouped["coverage_alpha"].sem(),
            sum_mc=grouped["coverage_sum"].sem(),
            fits=grouped.size(),
        )
        _study.show(f"By {key}", table, digits=3)


if __name__ == "__main__":
    main()
