import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesdebias as bd
from tests.mixed.samples import nested
from tests.results.compare import assert_same_result

FORMULA = "y ~ x + u + (1 + t | id) + (1 | id:b)"
PLOTS = {"lmm": ["residuals", "random_effects"]}
PLOTS["plmm"] = [*PLOTS["lmm"], "splits", "g"]


@pytest.fixture(scope="module")
def fits():
    data = nested(groups=60)
    data["day"] = pd.Timestamp("2021-03-01") + pd.to_timedelta(data["t"], "D")
    data.index = [f"row {i}" for i in data.index]
    adjust = ["w1", "region", "day"]
    return {
        "lmm": bd.lmm(FORMULA, data),
        "plmm": bd.plmm(FORMULA, data, adjust=adjust, folds=2, repeats=3),
    }


@pytest.mark.parametrize("kind", PLOTS)
def test_a_loaded_result_keeps_its_tables_and_plots(fits, kind, tmp_path):
    fits[kind].save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, fits[kind])
    for plot in PLOTS[kind]:
        axes = np.ravel(loaded.plot(plot))
        axes[0].figure.canvas.draw()
        assert all(ax.get_xlabel() and ax.lines for ax in axes)


def test_plots_show_the_results_numbers(fits):
    fit = fits["plmm"]
    drawn = fit.plot("splits", terms="u").containers[0].lines[0].get_ydata()
    assert_allclose(drawn.astype(float), fit.splits.query("term == 'u'")["estimate"])
    drawn = fit.plot("random_effects", group="id:b").lines[-1].get_xdata()
    assert_allclose(drawn, np.sort(fit.random_effects["id:b"]["Intercept"]))
    assert_allclose(np.sort(fit.plot("g", variables=["w1"]).lines[0].get_ydata()), np.sort(fit.g))


@pytest.mark.parametrize(
    ("plot", "options", "hint"),
    [
        ("splits", {"terms": ["xx"]}, "'x'"),
        ("g", {"variables": "regoin"}, "'region'"),
        ("random_effects", {"group": "idd"}, "'id'"),
    ],
)
def test_misspelt_plot_options(fits, plot, options, hint):
    with pytest.raises(bd.InputError, match=f"Did you mean {hint}"):
        fits["plmm"].plot(plot, **options)


def test_tables_are_copies(fits):
    fit = fits["lmm"]
    table = fit.random_effects["id"]
    table.iloc[:] = 0.0
    assert fit.random_effects["id"].abs().to_numpy().max() > 0
