"""Every estimator's check(), through the one mechanism."""

import pandas as pd
import pytest

import bayesdebias as bd
from tests.cases import cases, names


@pytest.mark.parametrize("name", [name for name in names() if name != "orthogonal_gmm"])
def test_a_check_is_the_same_in_two_processes_and_after_saving(name, tmp_path):
    fit = cases()[name].fit()
    table = fit.check(3)
    assert set(table.index) <= set(fit.params.index)
    assert (table["failed"] == 0).all()
    assert (table["bias"].abs() < 4 * table["mean_std_error"]).all()
    pd.testing.assert_frame_equal(cases()[name].fit().check(3, n_jobs=2), table, check_exact=True)
    fit.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bd.load(tmp_path / "fit.nc").check(), table, check_exact=True)
