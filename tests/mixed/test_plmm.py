import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.compose import ColumnTransformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor, StackingClassifier, StackingRegressor
from sklearn.linear_model import Lasso, LassoCV, LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeRegressor

import bayesdebias as bd
from bayesdebias.mixed.dml.algorithm import aggregate
from tests.mixed import twin
from tests.mixed.samples import nested

FORMULA, ADJUST = "y ~ x + u + (1 | id)", ["w1", "w2", "t", "region"]
CRUDE = pytest.mark.filterwarnings("ignore:.*size of the training set")  # tiny forests, for speed


@pytest.fixture(scope="module")
def data():
    return nested(groups=64, largest=6).assign(fold=lambda d: d["site"] % 2)


def fit(data, formula=FORMULA, **options):
    return bd.plmm(
        formula, data, **{"adjust": ADJUST, "learner": Ridge(), "folds": 2, "repeats": 2} | options
    )


def drawn_folds(result, data):
    return [result.folds[split].loc[data["id"]].to_numpy() for split in result.folds]


@pytest.mark.parametrize(
    ("random", "terms", "options"),
    [
        ("(1 | id)", [(["one"], "id")], {"repeats": 3}),
        ("(1 | id)", [(["one"], "id")], {"folds": 3, "cluster": "site"}),
        ("(1 + t | id)", [(["one", "t"], "id")], {"repeats": 1}),
        ("(1 | id/b)", [(["one"], "id"), (["one"], "part")], {"repeats": 1, "cluster": "id"}),
        ("(1 | id)", [(["one"], "id")], {"repeats": 1, "errors": "ar1", "time": "t"}),
    ],
)
def test_matches_the_naive_twin_on_the_same_folds(data, random, terms, options):
    data = data.assign(part=2 * data["id"] + data["b"])
    learners = {"y": KNeighborsRegressor(12), "x": LinearRegression(), "u": Lasso(0.3)}
    plain = {"small_sample": False} if "cluster" in options else {"covariance": "model"}
    result = fit(data, f"y ~ x + u + {random}", learner=learners, **plain, **options)
    shared = {name: options.get(name) for name in ("cluster", "time")}
    splits = drawn_folds(result, data)
    beta, cov = twin.fit_plmm(data, ["x", "u"], ADJUST, terms, learners, splits, **shared)
    assert_allclose(result.params, beta, atol=1e-5)
    assert_allclose(result.cov, cov, atol=1e-6)


def test_given_folds_reproduce_drawn_ones(data):
    drawn = fit(data)
    first, second = drawn_folds(drawn, data)
    given = fit(data.assign(a=first, z=np.array(["p", "q"])[second]), folds=["a", "z"])
    pd.testing.assert_frame_equal(given.tidy(), drawn.tidy())
    single = fit(data.assign(a=first), folds="a", repeats=20)
    assert_allclose(single.params, drawn.splits.query("split == 1")["estimate"])
    assert "1 given split" in single.summary()


def test_folds_keep_clusters_whole_and_differ_between_splits(data):
    folds = fit(data, cluster="site", folds=4, repeats=3).folds
    assert (folds.groupby(folds.index // 2).nunique() == 1).all(axis=None)
    assert (folds.apply(pd.Series.value_counts) == 16).all(axis=None)
    assert not folds.T.duplicated().any()


def test_one_cluster_per_fold_still_gives_the_twins_standard_error(data):
    data = data.assign(city=data["id"] // 8)
    with pytest.warns(bd.InferenceWarning, match="Only 8 clusters"):
        robust = fit(data, "y ~ x + (1 | id)", cluster="city", folds="city", small_sample=False)
    learners = dict.fromkeys("xy", Ridge())
    terms = [(["one"], "id")]
    _, cov = twin.fit_plmm(data, ["x"], ADJUST, terms, learners, [data["city"]], cluster="city")
    assert_allclose(robust.cov, cov, rtol=1e-3)


class Spy(RegressorMixin, BaseEstimator):
    """Refuses to predict for a group that it was trained on; W is the group's code."""

    def fit(self, w, y):
        self.seen_, self.mean_ = set(w[:, 0]), y.mean()
        return self

    def predict(self, w):
        assert not self.seen_ & set(w[:, 0])
        return np.full(len(w), self.mean_)


def test_no_outermost_group_is_in_both_training_and_test_rows(data):
    result = fit(
        data.assign(code=data["site"]), "y ~ x + (1 | site/id)", adjust="code", learner=Spy()
    )
    assert_allclose(result.learner_fit["r2"], 0, atol=1e-12)


def test_a_median_that_is_not_positive_definite_gives_way_to_the_mean():
    signs = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1]])
    covs = np.array(
        [[[1, 0.9 * a, 0.9 * b], [0.9 * a, 1, 0.9 * c], [0.9 * b, 0.9 * c, 1]] for a, b, c in signs]
    )
    _, cov, rule = aggregate(np.zeros((3, 3)), covs)
    assert rule == "mean"
    assert_allclose(cov, covs.mean(axis=0))


@pytest.mark.parametrize(
    "learner",
    [
        make_pipeline(RandomForestRegressor(4, min_samples_leaf=20)),
        LassoCV(alphas=[0.01, 0.03, 0.1, 0.2, 0.4], cv=KFold(2, shuffle=True)),
        StackingRegressor(
            [("forest", RandomForestRegressor(2, max_depth=2)), ("line", Ridge())], cv=2
        ),
        GridSearchCV(
            Pipeline([("model", Ridge())]),
            {"model": [RandomForestRegressor(2, max_depth=depth) for depth in (2, 3)]},
            cv=2,
        ),
    ],
)
@CRUDE
def test_learners_are_cloned_and_seeded(data, learner):
    before = repr(learner)
    first = fit(data, learner=learner, folds="fold")
    again = fit(data.sample(frac=1, random_state=1), learner=learner, folds="fold")
    assert_array_equal(first.params, again.params)
    assert not first.params.equals(fit(data, learner=learner, folds="fold", seed=1).params)
    assert repr(learner) == before
    assert not hasattr(learner, "n_features_in_")


@CRUDE
def test_a_learners_own_seed_is_kept(data):
    learner = RandomForestRegressor(4, min_samples_leaf=20, random_state=3)
    one, other = (fit(data, learner=learner, folds="fold", seed=seed) for seed in (0, 1))
    assert_array_equal(one.params, other.params)


def test_a_column_transformer_sees_named_columns(data):
    encode = ColumnTransformer([("a", OneHotEncoder(), ["region"])], remainder="passthrough")
    assert_allclose(
        fit(data, learner=make_pipeline(encode, Ridge())).params, fit(data).params, 1e-6
    )


def test_a_dict_may_mix_a_classifier_with_the_default(data):
    data = data.assign(arm=np.where(data["x"] > 0.5, "treated", "control"), y=np.exp(data["y"]))
    learners = {"arm": LogisticRegression(), "y": Ridge()}
    result = fit(data, "np.log(y) ~ arm + u + (1 | id)", learner=learners, folds="fold")
    w, errors = pd.get_dummies(data[ADJUST]).to_numpy(float), []
    for test in (data["fold"] == 0, data["fold"] == 1):
        model = LogisticRegression().fit(w[~test], data["x"][~test] > 0.5)
        errors += list((data["x"][test] > 0.5) - model.predict_proba(w[test])[:, 1])
    rmse = result.learner_fit.loc["arm[T.treated]", "rmse"]
    assert rmse == pytest.approx(np.mean(np.square(errors)) ** 0.5, rel=1e-3)
    assert "default for u" in " ".join(result.summary().split())


def test_a_stack_may_classify_and_may_select_columns_by_name(data):
    encode = ColumnTransformer([("a", OneHotEncoder(), ["region"])], remainder="passthrough")
    stack = StackingClassifier([("logit", make_pipeline(encode, LogisticRegression()))], cv=2)
    treated = data.assign(x=data["x"] > 0.5)
    result = fit(treated, "y ~ x + (1 | id)", learner={"x": stack, "y": Ridge()}, repeats=1)
    assert result.learner_fit.loc["x", "r2"] > 0.05


def test_g_and_the_random_effects_add_up_to_the_fitted_values(data):
    data = data.sample(frac=1, random_state=0)
    result = fit(data, folds="fold")
    effects = result.random_effects["id"]["Intercept"].loc[data["id"]].to_numpy()
    assert_allclose(result.fitted, data[["x", "u"]] @ result.params + result.g + effects)
    assert result.g.index.equals(data.index)


def test_a_learner_worse_than_the_mean_warns(data):
    with pytest.warns(bd.InferenceWarning, match="'u'.* worse than the mean"):
        result = fit(data, learner={"u": DecisionTreeRegressor(), "x": Ridge(), "y": Ridge()})
    assert result.diagnostics["out_of_fold_r2"]["u"] < -0.1


def test_a_regressor_that_the_adjustment_determines_warns(data):
    with pytest.warns(bd.InferenceWarning, match="'x' almost no variation"):
        fit(data.assign(x=np.sin(data["w1"])), learner=None, repeats=1)
    with pytest.raises(bd.IdentificationError, match="'x' no variation"):
        fit(data.assign(x=data["t"] % 2), learner=DecisionTreeRegressor())


def test_a_learners_warnings_are_passed_on_once(data):
    with pytest.warns(bd.InferenceWarning, match="Lasso gave a ConvergenceWarning") as caught:
        fit(data, learner=Lasso(1e-6, max_iter=1))
    assert len(caught) == 1


def test_splits_that_strand_a_rare_regressor_are_drawn_again(data):
    data = data.assign(u=data["id"].isin([3, 8]))
    folds = fit(data, learner=DummyRegressor(), repeats=6).folds
    assert (folds.loc[3] != folds.loc[8]).all()
    with pytest.raises(bd.IdentificationError, match="no variation of its own in 'u'"):
        fit(data.assign(u=data["id"] == 3))


def test_categories_that_the_training_folds_lack_warn(data):
    with pytest.warns(bd.InferenceWarning, match="100% of the rows have a level of 'site'"):
        fit(data, adjust=[*ADJUST, "C(site)"], learner=DummyRegressor(), cluster="site")


def test_few_groups_in_a_fold_warn(data):
    with pytest.warns(bd.InferenceWarning, match="only 4 groups"):
        fit(data, folds=16, repeats=1)


def test_processes_give_the_same_numbers(data):
    serial, parallel = (fit(data, learner=None, repeats=3, n_jobs=jobs) for jobs in (None, 2))
    pd.testing.assert_frame_equal(serial.splits, parallel.splits, check_exact=True)


@pytest.mark.parametrize("trend", ["t", "np.log(t + 1)", "np.exp(w1)"])
def test_terms_that_add_up_to_a_function_of_the_adjustment_lose_their_first(data, trend):
    data = data.assign(arm=data["id"] % 2)
    with pytest.warns(bd.DataWarning, match=r"Dropped 'C\(arm\)\[0\].*adds up to"):
        result = fit(data, f"y ~ x + C(arm):{trend} + (1 | id)", folds="fold")
    by_hand = fit(data, f"y ~ x + arm:{trend} + (1 | id)", folds="fold")
    assert_allclose(result.params, by_hand.params)


def test_an_interaction_with_periods_loses_the_periods_own_columns(data):
    with pytest.warns(bd.DataWarning, match="part of g"):
        result = fit(data, "y ~ x + C(b):C(t // 4) + (1 | id)")
    assert len(result.params) == 1 + (data["t"] // 4).nunique()


def test_columns_made_beforehand_that_add_up_to_a_curve_in_time_are_caught(data):
    arm = data["id"] % 2
    data = data.assign(a=arm * data["t"] ** 2, c=(1 - arm) * data["t"] ** 2)
    with pytest.warns(bd.DataWarning, match="Dropped 'c'.*adds up to"):
        result = fit(data, "y ~ x + a + c + (1 | id)")
    assert_allclose(result.params, fit(data, "y ~ x + a + (1 | id)").params)


def test_clusters_may_be_named_by_several_columns(data):
    data = data.assign(north=data["site"] // 4, number=data["site"] % 4)
    by_two = fit(data, cluster=["north", "number"])
    assert_allclose(by_two.cov, fit(data, cluster="site").cov)
