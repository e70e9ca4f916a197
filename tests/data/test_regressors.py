import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.data import _separation, refuse_perfect_fit, separated_rows, separated_units
from bayesdebias.data._columns import independent_columns

RNG = np.random.default_rng(0)
N = 3000
A, B, NOISE = RNG.normal(size=(3, N))
UNITS = np.arange(N) // 5
ONE = np.ones(N)


def test_the_later_of_collinear_terms_goes_whatever_the_scales():
    x = np.column_stack([ONE, 1e9 * A, 1e-9 * B, A - B + 3, NOISE])
    with pytest.warns(bd.DataWarning, match="Dropped 'd': collinear"):
        assert list(independent_columns(x, "iabde", WarningLog())) == [1, 1, 1, 0, 1]


def test_a_calendar_year_and_its_square_both_stay():
    year = 1980.0 + np.arange(N) % 5
    assert independent_columns(np.column_stack([ONE, year, year**2]), "iab", WarningLog()).all()


def test_a_term_constant_within_units_goes():
    x = np.column_stack([A, 1e7 * np.sin(UNITS)])
    with pytest.warns(bd.DataWarning, match="'b': constant within units"):
        assert list(independent_columns(x, "ab", WarningLog(), UNITS)) == [1, 0]


def test_separation_names_only_the_culprits():
    names, y = ["Intercept", "a", "b", "rare"], (A + NOISE > 0) * 1.0
    rare = np.zeros(N)
    rare[np.flatnonzero(y)[[101, 707]]] = 1
    x = np.column_stack([ONE, A, B, rare])
    with pytest.raises(bd.IdentificationError, match=r"^'rare' predicts"):
        _separation.check_binary_separation(x, y, names)
    with pytest.raises(bd.IdentificationError, match=r"^'rare' predicts"):
        _separation.check_count_separation(x, 3 * (1 - y), names)
    with pytest.raises(bd.IdentificationError, match=r"^'a', 'b' together"):
        _separation.check_binary_separation(x[:, :3], (A + B > 1) * 1.0, names[:3])


def test_one_exception_is_enough_for_a_finite_estimate():
    y = (A > 0) * 1.0
    y[np.argsort(A)[1400]] = 1
    x = np.column_stack([ONE, A])
    assert _separation.check_binary_separation(x, y, ["Intercept", "a"]) is None


def test_panel_separation_looks_within_units():
    x = np.column_stack([A, B])
    with pytest.raises(bd.IdentificationError, match=r"^'a' predicts"):
        _separation.check_panel_separation(x, (np.sin(UNITS) < A) * 1, UNITS, "ab")
    assert _separation.check_panel_separation(x, (A + NOISE > 0) * 1, UNITS, "ab") is None


def separated_panel(movers):
    rng = np.random.default_rng(0)
    units = np.repeat(np.arange(100), 4)
    y = np.tile([0, 1, 0, 1], 100)
    moved = y * (units < movers)
    return np.column_stack([rng.normal(size=400), moved]), y, units, ["x", "moved"]


def test_a_few_separated_units_are_found_by_id_and_many_are_refused():
    labels = pd.Index(np.arange(100) + 500)
    assert not separated_units(*separated_panel(0), labels, WarningLog()).any()
    with pytest.warns(bd.DataWarning, match=r"'moved' predicts.*units: 500, 501, 502"):
        found = separated_units(*separated_panel(3), labels, WarningLog())
    assert list(np.flatnonzero(found)) == [0, 1, 2]
    with pytest.raises(bd.IdentificationError, match=r"'moved' predicts.*40 of the 100 units"):
        separated_units(*separated_panel(40), labels, WarningLog())


def test_a_perfect_fit_names_its_terms_whatever_their_scale():
    x = np.random.default_rng(0).normal(size=(50, 3)) * [1e6, 1, 1e-6]
    y = 2020 + x @ [1e-6, 0, 1e6]
    with pytest.raises(bd.IdentificationError, match="perfectly by 'a', 'c', which"):
        refuse_perfect_fit("y", y, 1e-12, x, list("abc"))
    with pytest.raises(bd.IdentificationError, match="never varies"):
        refuse_perfect_fit("y", np.full(50, 0.1), 0.0)
    refuse_perfect_fit("y", y, 1e-6, x, list("abc"))


@pytest.mark.parametrize("counts", [False, True])
def test_the_rows_of_a_rare_category_that_is_always_zero_are_found(counts):
    x, y, _, _ = separated_panel(0)
    rare = np.isin(np.arange(400), [0, 2, 4])
    x = np.column_stack([np.ones(400), x[:, 0], rare])
    names = ["Intercept", "x", "rare"]
    with pytest.warns(bd.DataWarning, match=r"'rare' predicts.*rows: 0, 2, 4"):
        found = separated_rows(x, y, names, pd.RangeIndex(400), WarningLog(), counts)
    np.testing.assert_array_equal(found, rare)
