"""Exact comparison of results and of what they hold."""

import numpy as np
import pandas as pd
import xarray as xr

import bayesdebias as bd


def assert_same_result(got, expected):
    assert type(got) is type(expected)
    assert got.summary() == expected.summary()
    assert_same(got._fields(), expected._fields())


def assert_same(got, expected):
    if isinstance(expected, bd.Result):
        assert_same_result(got, expected)
    elif isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(got, expected, check_exact=True, check_freq=False)
    elif isinstance(expected, pd.Series):
        pd.testing.assert_series_equal(got, expected, check_exact=True, check_freq=False)
    elif isinstance(expected, pd.Index):
        pd.testing.assert_index_equal(got, expected)
    elif isinstance(expected, xr.Dataset | xr.DataArray):
        xr.testing.assert_identical(got, expected)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(got, expected, strict=True)
    elif isinstance(expected, dict):
        assert list(got) == list(expected)
        assert_same(list(got.values()), list(expected.values()))
    elif isinstance(expected, list | tuple):
        assert type(got) is type(expected)
        for one, other in zip(got, expected, strict=True):
            assert_same(one, other)
    else:
        np.testing.assert_equal(got, expected)
