"""Tables as they are published: already shrunk, or with precision that goes with the effect."""

import numpy as np
import pandas as pd
import pytest

import bayesdebias as bd
from tests.twostage.designs import table_of


def schools(prior=None, tie=0.0, count=2000, seed=0, size=10):
    """Effects that a district's income predicts, shrunk to a "common" mean or "by income"."""
    rng = np.random.default_rng(seed)
    district = np.arange(count) // size
    income = rng.normal(size=count // size)[district]
    truth = 0.3 * income + 0.4 * rng.normal(size=count)
    se = np.exp(rng.normal(-1 - tie * truth, 0.5))
    quality = rng.normal(truth, se)
    if prior is not None:
        mean, variance = {"common": (0, 0.25), "by income": (0.3 * income, 0.16)}[prior]
        kept = variance / (variance + se**2)
        quality, se = mean + kept * (quality - mean), se * np.sqrt(kept)
    table = pd.DataFrame({"school": range(count), "quality": quality, "se": se})
    data = pd.DataFrame({"school": range(count), "district": district, "income": income})
    return data.assign(y=rng.normal(truth, 0.5), truth=truth, se=se), table_of(table)


def test_a_generated_outcome_is_not_selected_by_its_precision():
    data, first = schools(tie=1.0)
    fit = bd.two_stage("quality ~ income", data, first=first)
    assert (abs(fit.params - [0, 0.3]) < 2.5 * fit.std_errors).all()
    assert not fit.diagnostics["downweighted"]


def test_weights_that_change_the_target_give_a_warning():
    data, first = schools(count=6000)
    data["y"] += np.where(data["se"] < data["se"].median(), 1, -1) * data["truth"]
    with pytest.warns(bd.BayesDebiasWarning, match="change what is estimated") as caught:
        weighted = bd.two_stage("y ~ quality", data, first=first)
    plain = bd.two_stage("y ~ quality", data, first=first, downweight=False)
    assert f"{plain.params['quality']:.4g} without" in str(caught[0].message)
    assert abs(plain.params["quality"] - 1) < 2.5 * plain.std_errors["quality"]
    assert weighted.params["quality"] > 1.2


def test_shrunk_estimates_taken_as_unbiased_give_a_warning():
    data, first = schools("common")
    with pytest.warns(bd.BayesDebiasWarning, match="look already shrunk"):
        bd.two_stage("y ~ quality", data, first=first, downweight=False)
    fit = bd.two_stage("y ~ quality", data, first=first, pooled=True)
    assert abs(fit.params["quality"] - 1) < 2.5 * fit.std_errors["quality"]


def test_unbiased_estimates_taken_as_shrunk_give_a_warning():
    data, first = schools()
    with pytest.warns(bd.BayesDebiasWarning, match="as unshrunk ones do"):
        bd.two_stage("y ~ quality", data, first=first, pooled=True)


@pytest.mark.parametrize("formula", ["y ~ quality + income", "y ~ quality | district"])
def test_shrinkage_that_omits_a_term_warns_and_fails_its_check(formula):
    data, first = schools("common", count=1000)
    with pytest.warns(bd.BayesDebiasWarning, match="predicted by ('income'|the absorbed)"):
        fit = bd.two_stage(formula, data, first=first, pooled=True)
    assert fit.check(4).loc["quality", "bias"] == pytest.approx(-0.17, abs=0.08)


@pytest.mark.parametrize("formula", ["y ~ quality + income", "y ~ quality | district"])
def test_shrinkage_that_has_the_term_is_silent(formula):
    data, first = schools("by income")
    fit = bd.two_stage(formula, data, first=first, pooled=True)
    assert abs(fit.params["quality"] - 1) < 2.5 * fit.std_errors["quality"]


@pytest.mark.filterwarnings("ignore::bayesdebias.BayesDebiasWarning")
@pytest.mark.parametrize(("prior", "least", "most"), [("by income", 0, 4), ("common", 24, 30)])
def test_a_hundred_entries_show_whether_the_shrinkage_had_a_term(prior, least, most):
    tables = (schools(prior, count=100, seed=seed, size=1) for seed in range(30))
    fits = [bd.two_stage("y ~ quality + income", d, first=t, pooled=True) for d, t in tables]
    assert least <= sum(bool(fit.diagnostics["warnings"]) for fit in fits) <= most
    assert any("does not prove" in " ".join(fit.summary().split()) for fit in fits)


def test_a_shrunk_outcome_on_a_shrunk_regressor_warns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(50, 2)), columns=["a", "b"]).assign(id=range(50), se=0.5)
    first = bd.FirstStage.from_estimates(table, "id", ["a", "b"], ["se", "se"])
    with pytest.warns(bd.BayesDebiasWarning, match="both shrunk estimates"):
        bd.two_stage("b ~ a", table[["id"]], first=first, pooled=True)
    bd.two_stage("b ~ id", table[["id"]], first=first, pooled=True)  # a warning would fail


def test_a_b_spline_is_refused_for_a_natural_one():
    data, first = schools(count=200)
    with pytest.raises(bd.InputError, match="Use a natural spline"):
        bd.two_stage("y ~ bs(quality, df=4)", data, first=first)
