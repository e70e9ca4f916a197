"""Tables 1, 3, 5 and 7 of Dhaene and Weidner (2023): large-sample bias and variance.

A probit with coefficient 1, a standard normal prior on the paper's grid of 1,000 quantiles, and
effects that follow the same grid moved up by one. Nothing is simulated but Table 5's regressors.
"""

import argparse
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import bayesdebias as bd
from models._study import show

GRID = special.ndtri(np.arange(1, 1001) / 1001)
SETUP = {"unit": "id", "prior": bd.Grid(GRID), "center": False, "progress": False}
ORDERS = [*range(11), 20, 40, 60, 80, 100, 200, 400, 600, 800, 1000]

# fmt: off
# By (T0, T1), or by T with a continuous regressor: the paper's biases, then its variances.
PAPER = {
    (2, 2): (
        [.5050, .1525, -.0039, -.0513, -.0577, -.0516, -.0433, -.0358, -.0297, -.0252, -.0218,
         -.0124, -.0104, -.0091, -.0080, -.0071, -.0046, -.0033, -.0031, -.0030, -.0030],
        [3.3313, 3.3116, 3.4940, 3.6583, 3.8016, 3.9307, 4.0438, 4.1383, 4.2145, 4.2745, 4.3210,
         4.4722, 4.5149, 4.5311, 4.5415, 4.5495, 4.5708, 4.5793, 4.5819, 4.5849, 4.5881]),
    (3, 3): (
        [.4056, .0787, -.0172, -.0321, -.0281, -.0221, -.0175, -.0144, -.0124, -.0111, -.0102,
         -.0070, -.0042, -.0031, -.0026, -.0024, -.0020, -.0017, -.0015, -.0014, -.0012],
        [2.3063, 2.3477, 2.5114, 2.6289, 2.7157, 2.7789, 2.8231, 2.8532, 2.8735, 2.8873, 2.8969,
         2.9262, 2.9365, 2.9392, 2.9404, 2.9411, 2.9435, 2.9464, 2.9487, 2.9508, 2.9528]),
    (1, 3): (
        [.6704, .3131, .0758, -.0252, -.0576, -.0641, -.0623, -.0583, -.0544, -.0510, -.0481,
         -.0354, -.0281, -.0250, -.0231, -.0217, -.0173, -.0147, -.0141, -.0139, -.0137],
        [2.7135, 3.0434, 3.6051, 3.9220, 4.0648, 4.1438, 4.2037, 4.2566, 4.3047, 4.3484, 4.3877,
         4.6294, 4.8096, 4.8776, 4.9177, 4.9491, 5.0518, 5.1243, 5.1505, 5.1726, 5.1968]),
    (1, 9): (
        [.6721, .2545, .0567, .0026, -.0122, -.0172, -.0192, -.0200, -.0202, -.0201, -.0199,
         -.0164, -.0130, -.0114, -.0104, -.0097, -.0078, -.0065, -.0058, -.0054, -.0051],
        [1.4919, 2.1031, 2.7400, 2.9696, 3.0664, 3.1265, 3.1701, 3.2030, 3.2285, 3.2485, 3.2646,
         3.3403, 3.3925, 3.4177, 3.4340, 3.4462, 3.4839, 3.5246, 3.5524, 3.5744, 3.5935]),
    4: (
        [.6218, .2514, .0498, -.0244, -.0434, -.0435, -.0385, -.0330, -.0284, -.0247, -.0220,
         -.0150, -.0136, -.0123, -.0110, -.0100, -.0069, -.0053, -.0050, -.0049, -.0048],
        [4.3158, 4.4379, 4.7217, 4.9279, 5.0908, 5.2366, 5.3672, 5.4795, 5.5726, 5.6478, 5.7077,
         5.9317, 6.0276, 6.0717, 6.1029, 6.1281, 6.2028, 6.2445, 6.2586, 6.2713, 6.2849]),
    6: (
        [.4940, .1278, .0022, -.0247, -.0257, -.0221, -.0187, -.0164, -.0148, -.0138, -.0131,
         -.0099, -.0066, -.0052, -.0046, -.0042, -.0036, -.0031, -.0028, -.0026, -.0024],
        [2.8654, 2.8694, 3.0428, 3.1636, 3.2518, 3.3188, 3.3687, 3.4052, 3.4321, 3.4523, 3.4679,
         3.5369, 3.5811, 3.5984, 3.6070, 3.6126, 3.6283, 3.6447, 3.6564, 3.6670, 3.6765]),
}
LIMITS = {(2, 2): (-0.000052, 19.2259), (1, 3): (-0.00078, 15.7761)}
# Table 7's biases by law of the effects: a row for each order 0 to 3, a column for each length.
LENGTHS = (64, 128, 256, 512)
RATES = {
    (0, 0): [[.0219, .0110, .0055, .0028], [9.4e-4, 2.3e-4, 5.7e-5, 1.4e-5],
             [-1.4e-5, -2.7e-6, -3.9e-7, -5.2e-8], [-9.4e-6, -4.9e-7, -2.8e-8, -1.6e-9]],
    (1, 1): [[.1157, .0594, .0301, .0151], [.0051, .0014, 3.5e-4, 8.9e-5],
             [9.0e-4, 9.1e-5, 9.3e-6, 1.1e-6], [1.3e-4, -2.4e-5, -1.3e-6, -4.1e-8]],
    (2, 2): [[.4635, .2762, .1540, .0819], [-.0521, -.0137, -.0025, -4.0e-4],
             [-.0218, 3.0e-4, .0012, 2.9e-4], [-.0045, .0037, .0012, 1.0e-4]],
    (.5, 1.5): [[.1065, .0548, .0278, .0140], [.0043, .0012, 3.1e-4, 7.9e-5],
                [8.7e-4, 1.3e-4, 1.3e-5, 1.3e-6], [3.4e-4, 4.8e-6, -2.8e-6, -2.0e-7]],
    (0, 2): [[.0863, .0446, .0227, .0114], [.0022, 6.8e-4, 2.0e-4, 5.3e-5],
             [3.7e-4, 1.4e-4, 3.0e-5, 4.2e-6], [3.3e-4, 8.9e-5, 9.9e-6, -8.8e-9]],
}
# fmt: on


def regressors(design: tuple[int, int] | int, units: int = 1) -> pd.DataFrame:
    """Make T0 zeros then T1 ones, or T draws from N(0.5, 0.25) that are the same on every call."""
    if isinstance(design, tuple):
        x = np.tile(np.repeat([0.0, 1.0], design), (units, 1))
    else:
        x = np.random.default_rng(0).normal(0.5, 0.5, (units, design))
    return pd.DataFrame({"id": np.repeat(np.arange(units), x.shape[1]), "x": x.ravel()})


def by_order(design: tuple[int, int] | int, orders: Sequence[int] = ORDERS) -> pd.DataFrame:
    """Compute one half of Table 1, 3 or 5."""
    data = regressors(design, 1 if isinstance(design, tuple) else 1000)
    table = bd.afd_population(
        "y ~ x", data, params={"x": 1}, effects=bd.Grid(GRID + 1), order=orders, **SETUP
    )
    for name, values in zip(("paper_bias", "paper_variance"), PAPER[design], strict=True):
        table[name] = table["order"].map(dict(zip(ORDERS, values, strict=True)))
    columns = ["bias", "paper_bias", "variance", "paper_variance", "rmse", "coverage"]
    return table.set_index("order")[columns]


def limit(design: tuple[int, int]) -> tuple[float, float]:
    """Compute the paper's infinite order, which keeps the smallest eigenvalue (footnote 6)."""
    counts = np.indices(np.add(design, 1)).reshape(2, -1).T
    chances = stats.binom.pmf(
        counts[..., None], np.c_[list(design)], special.ndtr([GRID + 1, GRID + 2])
    )
    shares = chances.prod(axis=1).mean(axis=1)
    data = regressors((1, 1), len(counts)).assign(
        y=counts.ravel(), trials=np.tile(design, len(counts)), share=np.repeat(shares, 2)
    )
    fit = bd.afd("y ~ x", data, time="x", trials="trials", weights="share", order=0, **SETUP)

    def moment(theta: float) -> np.ndarray:
        found = fit.matrices(params={"x": theta})
        root = np.sqrt(found["prior_predictive"].to_numpy())
        vector = np.linalg.eigh(found["Q"].to_numpy() * root / root[:, None])[1][:, 0]
        return (found["score"].to_numpy()[0] @ (root * vector)) * vector / root

    theta = optimize.brentq(lambda at: shares @ moment(at), 0.9, 1.1, xtol=1e-12)
    slope = shares @ (moment(theta + 1e-4) - moment(theta - 1e-4)) / 2e-4
    return theta - 1, shares @ moment(theta) ** 2 / slope**2


def rates(law: tuple[float, float], lengths: Sequence[int]) -> pd.DataFrame:
    """Compute Table 7 for effects that are uniform between two ends, which may coincide."""
    effects = bd.Grid(law[0] + (law[1] - law[0]) * np.arange(0.5, 1000) / 1000)
    table = {}
    for length in lengths:
        options = {"params": {"x": 1}, "effects": effects, "trials": length // 2, **SETUP}
        found = bd.afd_population("y ~ x", regressors((1, 1)), order=range(4), **options)
        table[f"T={length}"] = found["bias"].to_numpy()
        table[f"paper {length}"] = np.array(RATES[law])[:, LENGTHS.index(length)]
    return pd.DataFrame(table).rename_axis("order")


def main(argv: Sequence[str] | None = None) -> None:
    """Print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", type=int, nargs="+", default=[1, 3, 5, 7], choices=[1, 3, 5, 7])
    parser.add_argument("--lengths", type=int, nargs="+", default=LENGTHS, choices=LENGTHS)
    parser.add_argument("--orders", type=int, nargs="+", default=ORDERS, help="for Tables 1 to 5")
    chosen = parser.parse_args(argv)
    designs = {1: [(2, 2), (3, 3)], 3: [(1, 3), (1, 9)], 5: [4, 6], 7: []}
    for number in chosen.tables:
        for design in designs[number]:
            show(f"Table {number}, periods {design}", by_order(design, chosen.orders))
            if design in LIMITS:
                (bias, variance), paper = limit(design), LIMITS[design]
                print(f"Limit: bias {bias:.6f}, variance {variance:.4f}; paper {paper}")
    for law in RATES if 7 in chosen.tables else ():
        table = rates(law, chosen.lengths).map(lambda value: f"{value:.4g}")
        show(f"Table 7, bias with effects uniform on {law}", table)


if __name__ == "__main__":
    main()
