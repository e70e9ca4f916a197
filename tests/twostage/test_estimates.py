"""Tables of estimates: corrected least squares, reliability weights and the inverted test."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import bayesdebias as bd
from bayesdebias.twostage.correction.estimates import Estimated, Sensitivity
from bayesdebias.twostage.correction.reliability import true_variance
from models.designs.second_stages import unequal_groups
from tests.twostage.designs import assert_same_numbers, published, table_of

FORMULA = "y ~ quality + w"


def textbook(data, variance, weights=None, columns=("w",)):
    """Fuller's estimator, with the noise that the other columns absorb left out."""
    root = np.ones(len(data)) if weights is None else np.sqrt(np.asarray(weights))
    fixed = np.column_stack([np.ones(len(data)), data[list(columns)]]) * root[:, None]
    x = np.column_stack([data["measured"] * root, fixed])
    dummies = pd.get_dummies(data["school"]).to_numpy(float) * root[:, None]
    left = dummies - fixed @ np.linalg.lstsq(fixed, dummies)[0]
    moments = x.T @ x
    moments[0, 0] -= (left**2).sum(axis=0) @ variance
    return np.linalg.solve(moments, x.T @ (data["y"] * root))[0]


def with_noise(monkeypatch, **given):
    """Give a table's estimates the richer noise that a PyMC model's can have."""
    like = Estimated.like
    monkeypatch.setattr(Estimated, "like", lambda sampled, **k: like(sampled, **(k | given)))


@pytest.mark.parametrize("rows", [1, 3])
@pytest.mark.parametrize(("downweight", "power"), [(False, 0), ("reliability", 1), (True, 2)])
def test_it_is_the_textbook_correction(rows, downweight, power):
    data, table = published(np.random.default_rng(0), 120, rows)
    fit = bd.two_stage(FORMULA, data, first=table_of(table), downweight=downweight)
    noise = table["se"].to_numpy() ** 2
    spread = true_variance(table["quality"].to_numpy(), noise)
    weights = (spread / (spread + noise[data["school"]])) ** power
    assert fit.params["quality"] == pytest.approx(textbook(data, noise, weights), rel=1e-9)
    assert fit.diagnostics["downweighted"] is bool(downweight)


def test_a_few_heavy_groups_do_not_feign_correlated_errors():
    for seed in (46, 48, 52):  # in each, clustering widens an error by half or more
        fit = unequal_groups(np.random.default_rng(seed), several_rows=True).fit
        assert not fit.diagnostics["warnings"]


def test_the_spread_behind_the_weights_is_the_true_one():
    rng = np.random.default_rng(0)
    noise = 4 / rng.integers(1, 40, 50_000)
    estimates = 3 + rng.normal(0, np.sqrt(0.3 + noise))
    assert true_variance(estimates, noise) == pytest.approx(0.3, rel=0.03)


def test_without_noise_it_is_least_squares_with_hc2():
    import statsmodels.formula.api as smf

    data, table = published(np.random.default_rng(0), 200)
    fit = bd.two_stage(FORMULA, data, first=table_of(table.assign(se=0.0)))
    peer = smf.ols("y ~ measured + w", data).fit(cov_type="HC2")
    np.testing.assert_allclose(fit.params, peer.params, rtol=1e-9)
    np.testing.assert_allclose(fit.std_errors, peer.bse, rtol=1e-9)
    np.testing.assert_allclose(fit.conf_int().mean(axis=1), peer.params, rtol=1e-6)


def test_rows_that_share_an_entry_share_its_noise():
    data, table = published(np.random.default_rng(0), 3000, rows=6, error=0.3)
    fit = bd.two_stage(FORMULA, data, first=table_of(table))
    clustered = bd.two_stage(FORMULA, data, first=table_of(table), cluster="school")
    np.testing.assert_allclose(fit.std_errors, clustered.std_errors, rtol=0.05)
    assert fit.std_errors["quality"] > 2 * fit.plug_in.std_errors["quality"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_order_labels_and_units_are_immaterial(family):
    data, table = published(np.random.default_rng(1), 150, rows=2, family=family)
    fit = bd.two_stage(FORMULA, data, first=table_of(table), family=family)
    names = {j: f"s{(7 * j) % 150}" for j in range(150)}
    data, table = (t.sample(frac=1, random_state=0) for t in (data, table))
    data, table = (t.assign(school=t["school"].map(names)) for t in (data, table))
    table[["quality", "se"]] *= 1000
    other = bd.two_stage("y ~ I(quality / 1000) + w", data, first=table_of(table), family=family)
    assert_same_numbers(fit, other, 1e-6)


def test_the_seed_barely_matters_with_many_entries():
    data, table = published(np.random.default_rng(2), 20_000, rows=2)
    one, other = (bd.two_stage(FORMULA, data, first=table_of(table), seed=s) for s in (0, 1))
    assert (abs(one.params - other.params) < 0.005 * one.std_errors).all()
    np.testing.assert_allclose(one.std_errors, other.std_errors, rtol=1e-3)


def test_a_weak_signal_gives_a_lopsided_interval_and_then_an_unbounded_one(tmp_path):
    data, table = published(np.random.default_rng(3), 150, spread=0.3, error=0.1)
    fit = bd.two_stage("y ~ quality", data, first=table_of(table))
    lower, upper = fit.conf_int().loc["quality"] - fit.params["quality"]
    assert np.inf > upper > -1.3 * lower
    data, table = published(np.random.default_rng(3), 60, spread=0.15, error=0.1)
    with pytest.warns(bd.BayesDebiasWarning, match="unbounded"):
        fit = bd.two_stage("y ~ quality", data, first=table_of(table))
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").conf_int().loc["quality", "upper"] == np.inf


@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_a_nonlinear_stage_recovers_its_slope(family):
    data, table = published(np.random.default_rng(4), 4000, family=family, rows=1, spread=0.8)
    fit = bd.two_stage(FORMULA, data, first=table_of(table), family=family)
    assert abs(fit.params["quality"] - 1) < 2.5 * fit.std_errors["quality"]
    assert fit.plug_in.params["quality"] < 1 - 3 * fit.plug_in.std_errors["quality"]


def test_a_stage_of_ones_own_agrees_with_the_formula():
    data, table = published(np.random.default_rng(5), 300, spread=1.0)

    def moments(theta, data):
        residuals = data["y"] - theta[0] - theta[1] * data["quality"]
        return np.column_stack([residuals, residuals * data["quality"]])

    data["size"] = 1 + data["school"] % 3
    options = {"first": table_of(table), "weights": "size"}
    own = bd.two_stage(bd.Moments(moments, [0.0, 0.0]), data, **options)
    formula = bd.two_stage("y ~ quality", data, **options)
    np.testing.assert_allclose(own.plug_in.params, formula.plug_in.params, rtol=1e-6)
    np.testing.assert_allclose(own.params, formula.params, atol=0.01)
    np.testing.assert_allclose(own.std_errors, formula.std_errors, rtol=0.07)


def test_correlated_noise_has_its_exact_correction_and_variance(monkeypatch):
    rng = np.random.default_rng(6)
    count = 256
    root = 0.35 * np.kron(np.eye(count // 8), np.tril(np.ones((8, 8))) / np.sqrt(4))
    truth = rng.normal(size=count)
    data = pd.DataFrame({"school": range(count), "y": truth + 0.2 * rng.normal(size=count)})
    x = truth + root @ rng.normal(size=count)
    table = pd.DataFrame({"school": range(count), "quality": x, "se": 0.35})
    fits = []
    for operator in (sparse.csr_array(root), aslinearoperator(root)):
        with monkeypatch.context() as patch:
            with_noise(patch, root=operator)
            fits.append(bd.two_stage("y ~ quality", data, first=table_of(table)))
    assert_same_numbers(*fits)

    centre = np.eye(count) - 1 / count
    noise, x = centre @ root @ root.T @ centre, centre @ x
    signal = x @ x - np.trace(noise)
    slope = x @ data["y"] / signal
    rows = x * (centre @ data["y"] - slope * x) + slope * np.diag(noise)
    across = (np.outer(x, x) + noise) * (noise - np.diag(np.diag(noise)))
    assert fits[0].params["quality"] == pytest.approx(slope, rel=1e-9)
    expected = np.sqrt(rows @ rows + slope**2 * across.sum()) / signal
    assert fits[0].std_errors["quality"] == pytest.approx(expected, rel=0.03)


def test_an_uncertain_level_or_noise_scale_widens_without_correcting(monkeypatch):
    data, table = published(np.random.default_rng(7), 200)
    plain = bd.two_stage("y ~ quality", data, first=table_of(table))
    sources = [Sensitivity({"quality": np.full(200, 0.3)}), Sensitivity({}, 0.2)]
    with_noise(monkeypatch, sensitivities=sources)
    fit = bd.two_stage("y ~ quality", data, first=table_of(table))
    np.testing.assert_allclose(fit.params, plain.params)
    added = np.diag(fit.cov - plain.cov)
    slope, share = fit.params["quality"], fit.diagnostics["reliability"]
    expected = [(0.3 * slope) ** 2, (0.2 * slope * (1 - share) / share) ** 2]
    np.testing.assert_allclose(added, expected, rtol=0.02)


def test_shared_rows_lose_their_own_pull(monkeypatch):
    rng = np.random.default_rng(8)
    school = np.repeat(np.arange(2000), 10)
    truth, error = 0.3 * rng.normal(size=2000), rng.normal(size=len(school))
    score = pd.Series(truth[school] + error).groupby(school)
    data = pd.DataFrame({"school": school, "y": truth[school] + 0.5 * error})
    table = pd.DataFrame({"school": range(2000), "quality": score.mean(), "se": 10**-0.5})
    with_noise(monkeypatch, own={"quality": (score.obj - score.transform("mean")).to_numpy() / 9})
    fit = bd.two_stage("y ~ quality", data, first=table_of(table))
    assert abs(fit.params["quality"] - 1) < 3 * fit.std_errors["quality"] < 0.15
    assert "clustered by 'school'" in str(fit.summary())


def test_open_entries_get_no_weight(monkeypatch):
    data, table = published(np.random.default_rng(9), 200)
    known = data["school"] >= 20
    expected = bd.two_stage(FORMULA, data[known], first=table_of(table))
    with_noise(monkeypatch, variance={"quality": np.where(known, table["se"] ** 2, np.inf)})
    fit = bd.two_stage(FORMULA, data, first=table_of(table))
    assert_same_numbers(fit, expected, 1e-6)
    assert fit.diagnostics["open_entries"] == 20
    with pytest.raises(bd.IdentificationError, match="do not determine"):
        bd.two_stage(f"{FORMULA} + I(school < 20)", data, first=table_of(table))


def test_ids_may_span_columns_and_suppressed_estimates_drop_their_rows():
    data, table = published(np.random.default_rng(10), 200)
    expected = bd.two_stage(FORMULA, data[data["school"] != 5], first=table_of(table))
    table.loc[5, "se"] = np.nan
    data, table = (t.assign(a=t["school"] // 7, b=t["school"] % 7) for t in (data, table))
    first = bd.FirstStage.from_estimates(table, ["a", "b"], "quality", "se")
    with pytest.warns(bd.BayesDebiasWarning, match="Dropped 1 of 200"):
        assert_same_numbers(bd.two_stage(FORMULA, data, first=first), expected)


def test_estimates_merged_into_the_table_raise_no_warning():
    data, table = published(np.random.default_rng(10), 100)
    fit = bd.two_stage(FORMULA, data.merge(table), first=table_of(table))
    assert fit.diagnostics["warnings"] == []


def test_shrunk_estimates_are_left_alone_with_pooled():
    data, table = published(np.random.default_rng(11), 200)
    with pytest.warns(bd.BayesDebiasWarning, match="predicted by 'w'"):
        fit = bd.two_stage(FORMULA, data, first=table_of(table), pooled=True)
    np.testing.assert_allclose(fit.params, fit.plug_in.params, atol=1e-10)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: pd.concat([t, t[:1]]), "several estimates for school 0"),
        (lambda t: t.assign(se=-t["se"]), "negative"),
        (lambda t: t[2:], "no estimate for school 0"),
        (lambda t: t.assign(quality="high"), "quality"),
        (lambda t: t.drop(columns="se"), "std_error"),
    ],
)
def test_a_bad_table_is_refused(change, message):
    data, table = published(np.random.default_rng(12), 50)
    with pytest.raises(bd.InputError, match=message):
        bd.two_stage(FORMULA, data, first=table_of(change(table)))


@pytest.mark.parametrize("term", ["scale(quality)", "I(quality / quality.std())"])
@pytest.mark.parametrize("pooled", [False, True])
def test_scale_refers_to_the_true_spread(term, pooled):
    rng = np.random.default_rng(13)
    truth = 0.5 * rng.normal(size=2000)
    table = pd.DataFrame({"school": range(2000), "quality": rng.normal(truth, 0.5), "se": 0.5})
    if pooled:
        share = 1 - 0.25 / table["quality"].var()
        table = table.assign(quality=share * table["quality"], se=0.5 * np.sqrt(share))
    data = pd.DataFrame({"school": range(2000), "y": truth + 0.2 * rng.normal(size=2000)})
    fit = bd.two_stage(f"y ~ {term}", data, first=table_of(table), pooled=pooled)
    assert abs(fit.params[term] - truth.std()) < 3 * fit.std_errors[term]
    assert abs(fit.plug_in.params[term] - truth.std()) > 0.1
    if not pooled:  # the errors in the slope and in the spread partly cancel
        assert fit.std_errors[term] == pytest.approx(np.sqrt(0.205 / 2000), rel=0.15)


def test_heavy_tailed_noise_variances_leave_the_second_stage_its_share():
    men = bd.datasets.wagepan()
    early = men[men["year"] < 1982].groupby("nr")["lwage"]
    table = pd.DataFrame({"skill": early.mean(), "se": early.sem()}).reset_index()
    first = bd.FirstStage.from_estimates(table, "nr", "skill", "se")
    late = men[men["year"] == 1987]
    fit = bd.two_stage("lwage ~ skill", late, first=first, downweight=False)
    assert 0.3 < fit.variance_shares.loc["skill", "second_stage"] < 0.9
    scaled = bd.two_stage("lwage ~ scale(skill)", late, first=first, downweight=False)
    assert scaled.std_errors.iloc[1] > scaled.plug_in.std_errors.iloc[1]
