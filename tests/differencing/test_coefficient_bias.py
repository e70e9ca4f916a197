"""The bias that short histories leave in the coefficients, and what a fit says of it."""

import math

import numpy as np
import pytest

import bayesdebias as bd
from bayesdebias.differencing.post.coefficient_bias import coefficient_bias
from models.designs.differencing import PANEL, long_form, no_spread
from tests.differencing.naive import normal_grid, population


def two_types(units, periods, noise="normal"):
    """A coefficient of 1, and effects that put the mean index at -1.2 or 1.2."""
    rng = np.random.default_rng(0)
    x = 0.8 * rng.normal(size=(units, periods))
    x -= x.mean(axis=1, keepdims=True)
    effect = rng.choice([-1.2, 1.2], (units, 1))
    return long_form(x + effect > getattr(rng, noise)(size=x.shape), x=x)


def exact_and_estimated(effects):
    data = population([-0.9, 0.1, 0.8], [1.0], effects)
    fit = bd.afd("y ~ x", data, unit="id", weights="w")
    problem, solved = fit._working("the test")
    likely, largest = np.ravel(coefficient_bias(problem, solved)) / problem.design.scales
    return fit.params["x"] - 1, likely, largest


@pytest.mark.parametrize("law", [(0.0, 0.7), (1.0, 1.0), (-1.5, 0.7)])
def test_the_likely_bias_is_the_exact_one_under_normal_effects(law):
    exact, likely, largest = exact_and_estimated(normal_grid(*law))
    assert likely == pytest.approx(exact, rel=0.2, abs=1e-3)
    assert largest > abs(exact)


def test_two_tight_groups_all_but_reach_the_largest_bias():
    exact, _, largest = exact_and_estimated((np.array([-1.3, 1.3]), np.full(2, 0.5)))
    assert abs(exact) < largest < 1.5 * abs(exact)


def test_a_large_short_probit_warns_of_the_bias_that_it_has():
    data, formula, *_ = no_spread(100_000, np.random.default_rng(0))
    with pytest.warns(bd.InferenceWarning, match="'x' has a bias of about -0.0"):
        fit = bd.afd(formula, data, **PANEL)
    assert fit.params["x"] - 1.5 < -2 * fit.std_errors["x"]
    assert len(fit.diagnostics["warnings"]) == 1
    assert fit.plug_in.diagnostics["warnings"] == []


def test_a_bias_that_is_only_possible_gets_a_note_unless_the_errors_hide_it():
    large, small = (bd.afd("y ~ x", two_types(n, 2), **PANEL) for n in (12_000, 1000))
    assert "can bias" in " ".join(large.summary().split())
    assert large.diagnostics["warnings"] == []
    assert "can bias" not in " ".join(small.summary().split())


@pytest.mark.parametrize("order", [100, math.inf])
def test_a_logit_has_no_such_bias(order):
    fit = bd.afd("y ~ x", two_types(20_000, 2, "logistic"), family="logit", order=order, **PANEL)
    assert "can bias" not in " ".join(fit.summary().split())
