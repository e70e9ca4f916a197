"""What untidy or impossible input gets, where that is particular to two stages."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesdebias as bd
from models import twostage_peers
from tests.twostage.designs import Schools, assert_same_numbers, dataset, endogenous

SCHOOLS = Schools(60, 2)
DATA, DRAWS = SCHOOLS.data, SCHOOLS.draws()


def fit(formula="y ~ skill", data=DATA, first=DRAWS, **options):
    return bd.two_stage(formula, data, first=first, **{"pooled": False} | options)


@pytest.mark.parametrize("kind", [str, float, "category", "Int64"])
def test_ids_of_any_type_are_matched_by_label(kind):
    assert_same_numbers(fit(data=DATA.astype({"school": kind})), fit())


def test_missing_labels_are_listed_and_missing_ids_dropped():
    with pytest.raises(bd.InputError, match="no 'skill' for school 10, 13;"):
        fit(first=DRAWS.isel(school=slice(2, None)))
    with pytest.warns(bd.DataWarning, match="school: 2"):
        dropped = fit(data=DATA.assign(school=DATA["school"].where(DATA.index > 1)))
    assert_same_numbers(dropped, fit(data=DATA[2:]))


def test_a_dimension_without_labels_is_never_taken_for_ids():
    bare = DRAWS.drop_vars("school")
    assert_same_numbers(fit(data=DATA.assign(school=SCHOOLS.group), first=bare), fit())
    with pytest.raises(bd.InputError, match="has no labels"):
        fit(data=DATA.assign(school=SCHOOLS.group + 1)[:-2], first=bare)


def test_values_by_row_follow_the_users_rows():
    by_row = DRAWS.isel(school=SCHOOLS.group).drop_vars("school").rename(school="row")
    data = DATA.assign(y=DATA["y"].where(DATA.index != 5))
    with pytest.warns(bd.DataWarning):
        np.testing.assert_allclose(fit(data=data, first=by_row).params, fit(data=data).params)
    with pytest.raises(bd.InputError, match="not a column"):
        fit(data=DATA[1:], first=by_row)
    with pytest.raises(bd.InputError, match="another order"):
        fit(data=DATA[::-2], first=DRAWS.rename(school="unit"))


def test_two_id_columns_match_a_matrix_of_effects():
    first = xr.concat([DRAWS, DRAWS + 1], pd.Index(["late", "early"], name="term"))
    data = DATA.assign(term=["early", "late"] * 60)
    skill = SCHOOLS.measured[SCHOOLS.group] + (data["term"] == "early")
    expected = np.polyfit(skill, data["y"], 1)[::-1]
    np.testing.assert_allclose(fit(data=data, first=first).plug_in.params, expected)


def test_a_name_in_both_the_data_and_the_first_stage():
    with pytest.warns(bd.DataWarning, match="both a column"):
        assert_same_numbers(fit(data=DATA.assign(skill=np.nan)), fit())
    with pytest.raises(bd.InputError, match="coefficient"):
        fit("y ~ skill + x", first=DRAWS.assign(x=DRAWS["skill"].isel(school=0, drop=True)))


def test_odd_names_and_labels_work():
    data = DATA.assign(**{"did pass": np.where(DATA["y"] > 0, "yes", "no")})
    first = DRAWS.rename(skill="école [a]")
    named = fit("`did pass` ~ `école [a]`", data, first, family="probit", pooled=True)
    assert "did pass = yes counts as 1" in named.summary()
    assert_same_numbers(named, fit(data=DATA.assign(y=DATA["y"] > 0), family="probit", pooled=True))


def test_poor_draws_warn_but_constant_entries_do_not():
    stuck = DRAWS.copy(deep=True)
    stuck["skill"][0] += 0.5
    with pytest.warns(bd.InferenceWarning) as caught:
        fit(first=stuck)
    assert any("R-hat" in str(warning.message) for warning in caught)
    reference = DRAWS.copy(deep=True)
    reference["skill"][..., 0] = 0.0
    assert fit(first=reference).diagnostics["max_rhat"] < 1.02


def test_the_users_objects_are_unchanged_and_not_shared():
    data, first = DATA.copy(), DRAWS.copy(deep=True)
    result = fit(data=data, first=first)
    pd.testing.assert_frame_equal(data, DATA)
    xr.testing.assert_identical(first, DRAWS)
    first["skill"][:] = 0
    np.testing.assert_array_equal(result.first_stage.posterior["skill"], DRAWS["skill"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ skil"}, "Did you mean 'skill'"),
        ({"formula": "y ~ x"}, "uses no variable"),
        ({"formula": "y ~ C(skill)"}, "no fixed categories"),
        ({"formula": "skill ~ x", "family": "logit"}, "is estimated"),
        ({"formula": "y ~ np.log(skill + 3.6)"}, "plausible"),
        ({"family": "poisson"}, "count"),
        ({"correction": "iterate"}, "Did you mean 'iterated'"),
        ({"pooled": "yes"}, "not valid"),
        ({"cluster": "school", "time": "school"}, "Give one"),
        ({"bandwidth": 3}, "Name the time column"),
        ({"first": np.zeros((100, 120))}, "FirstStage"),
        ({"first": DRAWS.isel(draw=[0, 1])}, "too few"),
        ({"first": DRAWS.where(DRAWS["skill"] < 2)}, "missing or infinite"),
        ({"first": DRAWS.assign_coords(school=[10] * 60)}, "repeat"),
        ({"draws": 10**7}, "draws must be"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(bd.InputError, match=message):
        fit(**options)


def test_terms_that_leave_nothing_to_estimate():
    with pytest.warns(bd.DataWarning), pytest.raises(bd.IdentificationError, match="dummies"):
        fit("y ~ skill + C(school)")
    with pytest.raises(bd.IdentificationError, match=r"'x'.* predicts? the outcome perfectly"):
        fit("y ~ skill + x", DATA.assign(y=DATA["x"] > 0), family="logit")


def test_large_jobs_are_refused_before_allocation():
    huge = dataset(np.arange(10**6), skill=np.broadcast_to(np.zeros(1), (1000, 10**6)))
    with pytest.raises(bd.InputError, match="too large"):
        fit(first=huge)
    data, edges = twostage_peers.simulate(np.random.default_rng(0), 2, 50)
    with pytest.raises(bd.InputError, match="too large"):
        bd.peer_iv("y ~ C(id)", data, network=edges, node="id", depth=50)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: bd.FirstStage.from_normal([0, 0], [[1, 2], [2, 1]], predict=dict),
            "semi-definite",
        ),
        (lambda: bd.FirstStage.from_normal([0, 0], np.eye(3), predict=dict), "shape"),
        (lambda: bd.FirstStage.from_normal([0], [1]), "Give predict"),
        (lambda: bd.FirstStage.from_draws({"a": pd.DataFrame({5: [1], 7: [2]})}), "rename_axis"),
        (lambda: bd.FirstStage.from_draws({"a": np.ones(30), "b": np.ones(40)}), "differ"),
        (lambda: bd.FirstStage.from_ols("y ~ x", DATA, covariance="HC3"), "not valid"),
        (lambda: bd.FirstStage.from_statsmodels(DATA, "p"), "fitted statsmodels"),
    ],
)
def test_bad_first_stages_name_their_cause(make, message):
    with pytest.raises(bd.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ x + d", bd.InputError, "brackets"),
        ("y ~ x * [d ~ z0]", bd.InputError, "added"),
        ("y ~ [d ~ d + z0]", bd.InputError, "itself"),
        ("y ~ d + [d ~ z0]", bd.IdentificationError, "nothing is left"),
        ("y ~ [d + x ~ z0]", bd.IdentificationError, "1 usable"),
        ("y ~ x + [d ~ x]", bd.IdentificationError, "0 usable"),
        ("y ~ d + [d + x ~ z0 + z1]", bd.InputError, "both exogenous and endogenous"),
    ],
)
def test_bad_instruments_name_their_cause(formula, error, message):
    with pytest.raises(error, match=message):
        bd.iv(formula, endogenous()[0])


def test_networks_that_lose_rows_or_identify_nothing():
    data, edges = twostage_peers.simulate(np.random.default_rng(0), 6, 50, 2.0)
    options = {"node": "id", "group": "school", "depth": 1}
    with pytest.warns(bd.DataWarning):
        holed = data.assign(x0=data["x0"].where(data["id"] != 7))
        dropped = bd.peer_iv("y ~ x0 + x1", holed, network=edges, **options)
    rest = edges[(edges != 7).all(axis=1)]
    assert_same_numbers(dropped, bd.peer_iv("y ~ x0 + x1", data.drop(7), network=rest, **options))
    assert "isolates" in dropped.summary()
    with pytest.raises(bd.InputError, match="across groups"):
        bd.peer_iv("y ~ x0", data, network=pd.DataFrame({"a": [0], "b": [299]}), **options)
    cliques = np.kron(np.eye(6), np.ones((50, 50))) - np.eye(300)
    with pytest.warns(bd.DataWarning), pytest.raises(bd.IdentificationError, match="add nothing"):
        bd.peer_iv("y ~ x0", data, network=cliques, **options)
