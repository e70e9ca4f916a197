"""Tables 3 and 4 of Bonhomme, Jochmans and Weidner (2024), on a synthetic network of their size.

The paper's network is not public. This one has as many workers, solo teams and pairs, log effects
with standard deviation 1.5 and a correlation of 0.5 between teammates. All true values are 1.
"""

import functools
from dataclasses import dataclass

import numpy as np
import pandas as pd

import bayesdebias as bd
from models._study import options, performance, replicate, show

WORKERS, SOLOS, PAIRS = 16_408, 82_463, 9_163
TERMS = ("gamma", "beta", "sigma2_solo", "sigma2_pair")
COLUMNS = {"team": "article", "worker": "author", "output": "quality"}

# The paper's median, 2.5% and 97.5% quantiles at orders 0 to 6.
PAPER = {
    "gamma": [
        (0.5084, 0.4213, 0.6013),
        (0.9895, 0.7317, 1.3041),
        (1.0562, 0.7487, 1.5680),
        (1.0353, 0.7265, 1.5369),
        (1.0148, 0.7132, 1.4881),
        (1.0091, 0.7109, 1.4743),
        (1.0091, 0.7124, 1.4841),
    ],
    "beta": [
        (1.0610, 1.0217, 1.0962),
        (1.0457, 0.9883, 1.1008),
        (1.0016, 0.9318, 1.0616),
        (1.0007, 0.9247, 1.0615),
        (1.0010, 0.9245, 1.0605),
        (1.0014, 0.9217, 1.0602),
        (1.0014, 0.9245, 1.0600),
    ],
    "sigma2_solo": [
        (1.3337, 1.2862, 1.3805),
        (1.2682, 1.2129, 1.3285),
        (1.0212, 0.9429, 1.0899),
        (1.0154, 0.9409, 1.0910),
        (1.0052, 0.9272, 1.0790),
        (1.0018, 0.9259, 1.0759),
        (1.0014, 0.9248, 1.0752),
    ],
    "sigma2_pair": [
        (1.1624, 1.1277, 1.1960),
        (1.1838, 1.1456, 1.2223),
        (0.9985, 0.9594, 1.0371),
        (1.0017, 0.9610, 1.0369),
        (1.0014, 0.9635, 1.0382),
        (1.0016, 0.9622, 1.0373),
        (1.0016, 0.9615, 1.0371),
    ],
}


@dataclass(frozen=True)
class Network:
    """Who works with whom, and everyone's log effect."""

    effects: np.ndarray
    solo: np.ndarray  # the worker of each solo team
    pairs: np.ndarray  # (2, pairs)


def network(rng: np.random.Generator, scale: float = 1.0, spread: float = 1.5) -> Network:
    """Draw a network in which prolific workers also collaborate more."""
    workers, solos, pairs = (round(scale * count) for count in (WORKERS, SOLOS, PAIRS))
    effects = spread * rng.standard_normal(workers)
    activity = rng.gamma(0.6, size=workers)
    counts = 2 + rng.multinomial(solos - 2 * workers, activity / activity.sum())
    seats = rng.choice(workers, 2 * pairs, p=counts / counts.sum())
    # Neighbours in a ranking by effect plus equal noise have effects with correlation 0.5.
    ranked = seats[np.argsort(effects[seats] + spread * rng.standard_normal(2 * pairs))]
    matched = ranked.reshape(-1, 2).T
    distinct = matched[:, matched[0] != matched[1]]
    return Network(effects, np.repeat(np.arange(workers), counts), distinct)


def simulate(
    net: Network, rng: np.random.Generator, truth: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
) -> pd.DataFrame:
    """Draw outputs from equation (5.3), as a row per team and worker."""
    gamma, beta, solo, pair = truth
    first, second = net.effects[net.pairs]
    mean = (first + second) / 2
    if gamma:
        mean = (np.logaddexp(gamma * first, gamma * second) - np.log(2)) / gamma
    joint = beta * np.exp(rng.normal(mean, pair**0.5))
    alone = np.exp(rng.normal(net.effects[net.solo], solo**0.5))
    shared = len(alone) + np.arange(len(joint))
    return pd.DataFrame(
        {
            "article": np.concatenate([np.arange(len(alone)), shared, shared]),
            "author": np.concatenate([net.solo, *net.pairs]),
            "quality": np.concatenate([alone, joint, joint]),
        }
    )


def true_outputs(net: Network) -> dict[str, float]:
    """Compute expected output in observed and random pairs, which is linear when γ = 1."""
    levels = np.exp(net.effects + 0.5)
    observed, random = levels[net.pairs].mean(), levels[np.unique(net.pairs)].mean()
    return {"average_output": observed, "random_reallocation": random}


def one_path(net: Network, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Fit every order on one split, as the paper's study does."""
    fit = bd.team_production(simulate(net, rng), **COLUMNS, splits=1, progress=False)
    return fit.order_path(6), fit.random_reallocation().tidy()


def one_default(net: Network, rng: np.random.Generator) -> pd.DataFrame:
    """Fit with the defaults: order 4 and 20 splits."""
    return bd.team_production(simulate(net, rng), **COLUMNS, progress=False).tidy()


def beside_paper(paths: pd.DataFrame, term: str) -> pd.DataFrame:
    """Summarise one term by order."""
    rows = {}
    for order, fits in paths[paths["term"] == term].dropna(subset="estimate").groupby("order"):
        values, paper = fits["estimate"], PAPER[term][order]
        rows[order] = {
            "paper_median": paper[0],
            "median": values.median(),
            "median_mc": 1.2533 * values.std() / len(values) ** 0.5,
            "paper_2.5%": paper[1],
            "2.5%": values.quantile(0.025),
            "paper_97.5%": paper[2],
            "97.5%": values.quantile(0.975),
            "coverage": ((fits["lower"] <= 1) & (fits["upper"] >= 1)).mean(),
            "fits": len(values),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("order")


def main(argv: list[str] | None = None) -> None:
    """Run the study."""
    parser = options(__doc__, replications=300)
    parser.add_argument("--scale", type=float, default=1.0, help="size relative to the paper's")
    args = parser.parse_args(argv)
    net = network(np.random.default_rng(args.seed), args.scale)
    run = functools.partial(
        replicate, replications=args.replications, seed=args.seed, n_jobs=args.jobs
    )
    runs = run(functools.partial(one_path, net))
    paths = pd.concat([path for path, _ in runs])
    for term in TERMS:
        show(f"{term}, one split", beside_paper(paths, term))
    tests = paths[paths["term"] == "gamma"].dropna(subset="next_order_p")
    rejected = (tests["next_order_p"] < 0.05).groupby(tests["order"]).mean()
    show("Share of samples in which the order is rejected at 5%", rejected.to_frame("share"))
    outputs = performance([table for _, table in runs], true_outputs(net))
    show("Output at order 4, one split", outputs.assign(truth=pd.Series(true_outputs(net))))
    tables = run(functools.partial(one_default, net))
    show("Order 4, 20 splits", performance(tables, dict.fromkeys(TERMS, 1.0)))


if __name__ == "__main__":
    main()
