"""lmm against mixedlm-rs, and plmm's default learner against a forest per target."""

import warnings

import numpy as np
import pandas as pd

import bayesdebias as bd
from tests.benchmarks.harness import Row, cpu_seconds, isolated, scaling

SLOPES = "y ~ x + t + (1 + t | id)"
COHORT = "y ~ age + packs + drugs + partners + mood + (1 | id)"


def panel(rows, common_times=True):
    """Groups of ten with a random intercept and slope, and two smooth confounders."""
    rng, group = np.random.default_rng(0), np.arange(rows) // 10
    w1, w2, noise, error = rng.normal(size=(4, rows))
    t = np.arange(rows) % 10.0 if common_times else rng.uniform(0, 9, rows)
    intercept, slope = rng.normal(size=(2, rows // 10))[:, group]
    x = np.sin(w1) + (w2 > 0) + noise
    y = 0.5 * x + np.sin(w1) + w2**2 / 2 + intercept + 0.3 * slope * t + error
    return pd.DataFrame({"y": y, "x": x, "t": t, "w1": w1, "w2": w2, "id": group})


def cohort():
    """The size and shape of the CD4 data: 2,376 visits of 369 men, and five regressors."""
    rng = np.random.default_rng(0)
    man = np.sort(np.concatenate([np.arange(369), rng.integers(0, 369, 2376 - 369)]))
    time, own = rng.uniform(-3, 5.5, 2376), rng.normal(size=(6, 369))[:, man]
    noise = rng.normal(size=(5, 2376))
    data = {
        "age": 7 * own[0],
        "packs": np.clip(np.round(1 + 1.3 * own[1] + 0.5 * noise[0] - 0.05 * time), 0, 4),
        "drugs": 1.0 * (own[2] + 0.7 * noise[1] - 0.1 * time > -0.8),
        "partners": np.round(2 * own[3] + 2.5 * noise[2] - 2 * np.tanh(time)),
        "mood": np.round(7 * own[4] + 6 * noise[3]),
    }
    y = 29 - 7 / (1 + np.exp(-3 * time)) - 0.5 * time + 0.6 * data["packs"] - 0.05 * data["mood"]
    return pd.DataFrame(data | {"y": y + 4.3 * (own[5] + noise[4]), "time": time, "id": man})


def lmm_job(rows):
    data = panel(rows, common_times=False)
    bd.lmm(SLOPES, data.head(1000))
    return lambda: bd.lmm(SLOPES, data)


def plmm_job(rows, repeats=1):
    data = panel(rows)

    def fit(table):
        return bd.plmm(
            SLOPES.replace(" + t + ", " + "),
            table,
            adjust=["t", "w1", "w2"],
            folds=2,
            repeats=repeats,
        )

    fit(data.head(1000))
    return lambda: fit(data)


def against_mixedlm(common_times):
    import mixedlm_rs

    data = panel(100_000, common_times)

    def peer():
        return mixedlm_rs.mixedlm("y ~ x + t", data, groups="id", re_formula="~t").fit(reml=False)

    def ours():
        return bd.lmm(SLOPES, data)

    assert abs(ours().loglik - peer().llf) < 1e-4
    # In turns, so that a change in the machine's load falls on both.
    times = np.array([[cpu_seconds(f, 2, warm=False) for f in (ours, peer)] for _ in range(8)])
    seconds, peer_seconds = times.min(axis=0)
    job = f"lmm, 10,000 groups of 10, random slope on {'common' if common_times else 'own'} times"
    return Row(job, seconds, "mixedlm-rs", peer_seconds, target="no slower")


def against_forests():
    from sklearn.ensemble import RandomForestRegressor

    data, fits = cohort(), {}

    def repetition(name, learner):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", bd.InferenceWarning)  # the forests lose to the mean
            fits[name] = bd.plmm(COHORT, data, adjust=["time"], learner=learner, folds=2, repeats=1)

    seconds = cpu_seconds(lambda: repetition("default", None))
    # A node of five rows is not split, as with the nodesize of R's randomForest.
    forest = RandomForestRegressor(500, min_samples_split=6)
    forest_seconds = cpu_seconds(lambda: repetition("forest", forest), repeats=1, warm=False)
    ratio = (fits["default"].learner_fit["rmse"] / fits["forest"].learner_fit["rmse"]).max()
    job = (
        f"plmm, one split of CD4-sized data (out-of-fold RMSE at most {ratio:.2f} of the forests')"
    )
    return Row(
        job, seconds, "a 500-tree forest per target", forest_seconds, target="25 times faster"
    )


def run():
    yield against_mixedlm(common_times=True)
    yield against_mixedlm(common_times=False)
    yield against_forests()
    yield from scaling("lmm, {} rows", lmm_job, 100_000)
    yield from scaling("plmm, one split of {} rows", plmm_job, 10_000)
    seconds, peak = isolated(plmm_job, 1_000_000, 2)
    yield Row("plmm, two splits of 1,000,000 rows", seconds, peak_mb=peak, target="under 2 GB")
