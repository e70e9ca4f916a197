import datetime

import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias.data._labels import encode_ids, match_labels


@pytest.mark.parametrize(
    "ids",
    [
        [10, 2, 1, 2],
        ["10", "2", "1", "2"],
        ["w10", "w2", "w1", "w2"],
        [10.0, "2", 1, 2],
        pd.Categorical([10, 2, 1, 2], [2, 99, 10, 1]),
        pd.to_datetime(["2020-10-01", "2020-02-01", "2020-01-01", "2020-02-01"]),
        pd.array([10, 2, 1, 2], dtype="int32[pyarrow]"),
    ],
)
def test_ids_of_any_type_get_the_same_codes(ids):
    assert list(encode_ids(pd.Series(ids)).codes) == [2, 1, 0, 1]


@pytest.mark.parametrize("wanted", [[2, 1, 9], [2.0, 1.0, 9.0], ["2", "1.0", "9"]])
@pytest.mark.parametrize("available", [[1, 2], [1.0, 2.0], pd.Categorical([1, 2])])
def test_labels_match_across_types(wanted, available):
    assert list(match_labels(wanted, available, "Ids")) == [1, 0, -1]


def test_dates_match_their_text():
    dates = pd.to_datetime(["2020-01-02", "2020-01-01"])
    assert list(match_labels(["2020-01-01", datetime.date(2020, 1, 2)], dates, "Ids")) == [1, 0]


def test_lookalike_labels_are_never_confused():
    assert list(match_labels(["1"], ["01"], "Ids")) == [-1]
    assert list(match_labels([str(2**53 + 1)], [2**53, 2**53 + 1], "Ids")) == [1]
    with pytest.raises(bd.InputError, match="could all stand for 1"):
        match_labels([1], ["01", "1"], "Ids")
    with pytest.raises(bd.InputError, match="repeat"):
        match_labels([1], [1, 1], "Ids")
