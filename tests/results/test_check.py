"""The mechanism of check(), on a sample mean, whose bias and coverage are known."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.numerics import _progress
from bayesdebias.results import About, Trial


class MeanResult(bd.Result):
    _kind = "test_mean"

    def _simulator(self):
        return functools.partial(trial, self._require_live("check()"))


def mean(value, refusals=0.0, warnings=()):
    about = About("Mean", "known", warnings=warnings)
    return MeanResult(["m", "other"], [value, 0], np.eye(2), nobs=1, about=about, live=refusals)


def trial(refusals, rng):
    if rng.random() < refusals:
        raise bd.ConvergenceError("No root.")
    log, value = WarningLog(), 2 + rng.normal()
    if value > 2:
        log.warn("High.")
    return Trial(mean(value, warnings=log.messages), {"m": 2.0}, mean(value + 1.96))


def test_it_reports_what_theory_gives():
    table = mean(2.0, refusals=0.2).check(400)
    assert list(table.index) == ["m"]
    row = table.loc["m"]
    for column, expected in {"bias": 0, "spread": 1, "coverage": 0.95}.items():
        assert abs(row[column] - expected) < 3 * row[f"{column}_mc"]
    assert row["bias_mc"] == pytest.approx(320**-0.5, rel=0.15)
    assert row["spread_mc"] == pytest.approx(640**-0.5, rel=0.25)
    assert row["plug_in_bias"] == pytest.approx(row["bias"] + 1.96)
    shares = row[["failed", "warned", "plug_in_coverage"]].astype(float)
    np.testing.assert_allclose(shares, [0.2, 0.5, 0.5], atol=0.08)


def test_it_survives_saving_once_called(tmp_path):
    fit = mean(2.0)
    table = fit.check(10, seed=3)
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.check(10, seed=3), table)
    pd.testing.assert_frame_equal(loaded.check(), table)
    assert all(panel.has_data() for panel in loaded.plot("check"))
    with pytest.raises(bd.BayesDebiasError, match="needs the original data"):
        loaded.check(11)


def test_it_says_why_nothing_could_be_checked():
    with pytest.raises(bd.ConvergenceError, match=r"5 of 5.*No root"):
        mean(2.0, refusals=1.0).check(5)
    with pytest.raises(bd.InputError, match="no model to simulate"):
        mean(2.0).transform(lambda p: p["m"]).check()


@pytest.mark.parametrize("progress", [True, False])
def test_a_slow_check_shows_a_progress_bar(progress, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(_progress.time, "monotonic", itertools.count().__next__)  # a second a step
    mean(2.0).check(5, progress=progress)
    assert ("Checking by simulation" in capsys.readouterr().err) == progress
