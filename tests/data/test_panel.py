import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.data._panel import encode_panel
from bayesdebias.data._sample import select_rows

SEEN = [0, 1, 3, 4]


def panel(times, x=0.0):
    data = pd.DataFrame({"id": 1, "t": times, "x": x}).iloc[::-1]
    sample = select_rows(data, WarningLog(), columns={"all": list(data)})
    return encode_panel(sample, "id", "t")


@pytest.mark.parametrize(
    "calendar",
    [
        np.arange(1980, 1985),
        np.arange(1980, 1990, 2),
        2000 + np.arange(5) / 12,
        pd.date_range("2020-01-31", periods=5, freq="ME"),
        pd.date_range("2019", periods=5, freq="YS"),
        pd.date_range("2020-03-20", periods=5, freq="W", tz="Europe/Paris"),
        pd.period_range("2020Q3", periods=5, freq="Q"),
        np.array([f"wave{k}" for k in range(8, 13)]),
        np.array(["2020-11", "2020-12", "2021-01", "2021-02", "2021-03"]),
        np.array(["2020Q3", "2020Q4", "2021Q1", "2021Q2", "2021Q3"]),
        pd.Categorical(list("vwaxb"), list("vwaxb"), ordered=True),
    ],
)
def test_a_lag_never_crosses_a_gap(calendar):
    assert list(panel(calendar[SEEN]).previous()) == [-1, 0, -1, 2]


def test_dropped_waves_leave_gaps():
    with pytest.warns(bd.DataWarning):
        sparse = panel(range(5), x=[0, np.nan, 0, np.nan, 0])
    with pytest.raises(bd.InputError, match="no lag exists"):
        sparse.previous()


def test_the_clock_keeps_uneven_spacing():
    assert list(panel([0.5, 2, 7]).clock()) == [0.5, 2, 7]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([1, 1, 2], r"Duplicate \(id, t\) pairs: \(1, 1\)"),
        ([1990, 1992, 1995], "unevenly spaced"),
        (["Jan", "Feb", "Mar"], "which period follows"),
        ([202011, 202012, 202101], "year and month"),
    ],
)
def test_ambiguous_time_is_refused(times, message):
    with pytest.raises(bd.InputError, match=message):
        panel(times).previous()
