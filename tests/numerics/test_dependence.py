"""Dependence between rows, absorbed effects and CR2, against dense twins."""

import numpy as np
import pytest

import bayesdebias as bd
from bayesdebias.data import split_bars
from bayesdebias.numerics import Dependence, Effects, LeverageSandwich, cr2, in_company, orthonormal


def codes(rng, levels, n):
    return np.unique(rng.integers(levels, size=n), return_inverse=True)[1]


def dummies(factors):
    return np.hstack([np.eye(f.max() + 1)[f] for f in factors])


def test_two_way_and_dyadic_variances_are_the_double_sums():
    rng = np.random.default_rng(0)
    a, b, scores = codes(rng, 12, 150), codes(rng, 40, 150), rng.normal(size=(150, 2))
    shared = (a[:, None] == a) | (b[:, None] == b)
    two_way = Dependence.two_way(a, b, ["a", "b"])
    np.testing.assert_allclose(two_way.covariance(scores), scores.T @ shared @ scores * 12 / 11)
    stacked = two_way.summed_variance(np.stack([scores, 2 * scores]))
    np.testing.assert_allclose(stacked, 5 * two_way.variance(scores))
    assert two_way.description == f"clustered by 'a' and 'b' (12 and {b.max() + 1} clusters)"
    shared |= (a[:, None] == b) | (b[:, None] == a)
    np.testing.assert_allclose(Dependence.dyadic(a, b).variance(scores), scores.T @ shared @ scores)


def test_a_two_way_covariance_is_valid_and_keeps_its_positive_variances():
    rng = np.random.default_rng(1)
    scores = rng.normal(size=(60, 12))
    dependence = Dependence.two_way(np.arange(60) % 3, np.arange(60) % 4, ["a", "b"])
    raw, cov = np.diag(dependence.variance(scores)), dependence.covariance(scores)
    assert raw.min() < 0 < np.diag(cov).min()
    assert np.linalg.eigvalsh(cov)[0] > -1e-9
    np.testing.assert_allclose(np.diag(cov)[raw > 0], raw[raw > 0])


@pytest.mark.parametrize("levels", [[30], [30, 8], [40, 9, 5], [330, 320]])
def test_absorbing_is_weighted_least_squares_on_dummies(levels):
    rng = np.random.default_rng(2)
    factors = [codes(rng, count, 900) for count in levels]
    factors.append(factors[0] // 3)  # spanned by the first
    root, values = rng.uniform(0.2, 3, (900, 1)), rng.normal(size=(900, 2))
    design = dummies(factors) * root
    hat = design @ np.linalg.pinv(design, rtol=1e-10)
    effects = Effects.of(factors).reweighted(root[:, 0] ** 2)
    expected = values - hat @ (values * root) / root
    np.testing.assert_allclose(effects.absorb(values), expected, atol=1e-9)
    np.testing.assert_allclose(effects.absorb(1e6 + values[:, 0]), expected[:, 0], atol=1e-8)
    np.testing.assert_allclose(effects.leverage, np.diag(hat), atol=1e-9)
    assert np.abs(effects.absorb(1.0 * factors[-2] + factors[0])).max() < 1e-7


def test_rows_alone_in_a_level_go_in_turn():
    keep = in_company([np.array([0, 1, 1, 2, 2]), np.array([0, 0, 1, 1, 1])])
    assert keep.tolist() == [False, False, False, True, True]


def test_cr2_and_its_degrees_of_freedom_are_the_dense_formulas():
    rng = np.random.default_rng(3)
    clusters = np.repeat(np.arange(7), [3, 4, 4, 9, 15, 20, 25])
    x = np.column_stack([np.ones(80), rng.normal(size=80), clusters % 2])
    maker = np.eye(80) - x @ np.linalg.pinv(x)
    residuals = maker @ rng.normal(size=80)
    values, vectors = np.linalg.eigh(maker * (clusters[:, None] == clusters))
    adjusted = (vectors / np.sqrt(values)) @ vectors.T @ np.linalg.pinv(x).T
    cov, dof = cr2(x, residuals, clusters)
    scores = dummies([clusters]).T @ (adjusted * residuals[:, None])
    np.testing.assert_allclose(cov, scores.T @ scores)
    for j in range(3):
        spectrum = np.linalg.svd(maker @ (dummies([clusters]) * adjusted[:, [j]]))[1] ** 2
        assert dof[j] == pytest.approx(spectrum.sum() ** 2 / (spectrum**2).sum())


def test_cr2_is_unbiased_when_absorbed_effects_cross_the_clusters():
    rng = np.random.default_rng(4)
    effects = Effects.of([np.arange(120) // 2])
    basis = orthonormal(effects.absorb(rng.normal(size=(120, 1))))[0]
    sandwich = LeverageSandwich(basis, basis, Dependence.clustered(codes(rng, 30, 120)), effects)
    maker = effects.absorb(np.eye(120)) - basis @ basis.T
    mean = sum((sandwich.scores(e)[0] ** 2).sum() for e in maker)
    assert mean == pytest.approx(1, abs=0.03)
    assert np.trace(sandwich.hidden(maker)[0][0, 0]) == pytest.approx(0, abs=0.03)


@pytest.mark.parametrize(
    ("formula", "parts"),
    [
        ("y ~ I(a | b)", ("y ~ I(a | b)", [], None)),
        ("y ~ x | C(a) + b^`c d`", ("y ~ x", ["a", "b:`c d`"], None)),
        ("y ~ x | `a|b` | d + e ~ z", ("y ~ x", ["a|b"], "d + e ~ z")),
        ("y ~ x | d ~ z", ("y ~ x", [], "d ~ z")),
        ("y ~ x | 0 | (d ~ z)", ("y ~ x", [], "d ~ z")),
        ("y ~ [d ~ z] | a:b", ("y ~ [d ~ z]", ["a:b"], None)),
    ],
)
def test_a_formula_is_split_at_its_bars(formula, parts):
    bars = split_bars(formula, instruments=True)
    assert (bars.formula, bars.effects, bars.instrumented) == parts


@pytest.mark.parametrize("formula", ["y ~ x | a | b", "y ~ x |", "y ~ x | a[t]", "y ~ x | d ~ z"])
def test_other_uses_of_bars_are_refused(formula):
    with pytest.raises(bd.InputError, match="bar"):
        split_bars(formula)


def test_cr2_sees_the_shocks_of_clusters_that_absorbed_effects_cross():
    rng = np.random.default_rng(5)
    clusters, effects = rng.permutation(1200) % 60, Effects.of([np.arange(1200) // 3])
    basis = orthonormal(effects.absorb(rng.normal(size=(60, 1))[clusters]))[0]
    sandwich = LeverageSandwich(basis, basis, Dependence.clustered(clusters), effects)
    shocks = dummies([clusters])
    residuals = effects.absorb(shocks) - basis @ (basis.T @ shocks)
    seen = sum((sandwich.scores(e)[0] ** 2).sum() for e in residuals.T)
    hidden = np.trace(sandwich.hidden(residuals)[0][0, 0])
    truth = ((basis.T @ shocks) ** 2).sum()
    assert seen < 0.75 * truth
    assert seen + hidden == pytest.approx(truth, 0.05)
