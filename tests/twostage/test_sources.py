"""First stages from Stan, brms and Bambi, against the same draws as a labelled Dataset."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import bayesdebias as bd
from bayesdebias.bayes import load_draws, open_posterior, read_likelihood
from bayesdebias.bayes._arviz import to_container
from bayesdebias.bayes._runtime import import_pymc, quiet

J, S = 60, 400
IDS = np.arange(1, J + 1)
RNG = np.random.default_rng(0)
TRUTH = RNG.normal(size=(J, 2))
DRAWS = TRUTH + 0.3 * RNG.normal(size=(J, 2)) + 0.3 * RNG.normal(size=(2, S, J, 2))
TABLE = pd.DataFrame({"school": IDS, "y": TRUTH[:, 1] + 0.3 * RNG.normal(size=J)})
SHUFFLED = TABLE.sample(frac=1, random_state=0)
LABELLED = xr.Dataset(
    {"ab": (("chain", "draw", "school", "coef"), DRAWS)}, {"school": IDS, "coef": ["a", "b"]}
)


def fit(first, data=SHUFFLED, formula="y ~ u", **options):
    return bd.two_stage(formula, data, first=first, pooled=False, **options)


def assert_as_labelled(found, data=SHUFFLED):
    expected = fit(LABELLED["ab"].isel(coef=1, drop=True).rename("u"), data)
    np.testing.assert_allclose(found.params, expected.params, rtol=1e-9)
    np.testing.assert_allclose(found.cov, expected.cov, rtol=1e-6)


def chain(number, column="u.{j}", both=False):
    """One chain as Stan's table; the columns are sorted as text, so that u.10 precedes u.2."""
    columns = {
        column.format(j=j, k=k + 1, term=["Intercept", "x"][k]): DRAWS[number, :, j - 1, k]
        for j in IDS
        for k in ((0, 1) if both else (1,))
    }
    return pd.DataFrame(columns).sort_index(axis=1).assign(lp__=-1.0, divergent__=0)


def numbered(**attrs):
    """The draws as ArviZ gives them when it is told the dimension's name but not its ids."""
    draws = {"u": (("chain", "draw", "school"), DRAWS[..., 1])}
    return xr.Dataset(draws, {"school": range(J)}, attrs)


@pytest.mark.parametrize("slope", [("ab", {"coef": "b"}), "ab[school, b]"])
def test_a_slice_is_the_same_as_its_own_variable(slope):
    assert_as_labelled(fit(LABELLED, variables={"u": slope}))


@pytest.mark.parametrize(
    ("column", "both", "wanted"),
    [
        ("u.{j}", False, "u[school]"),
        ("u[{j}]", False, "u[school]"),
        ("ab.{k}.{j}", True, "ab[2, school]"),
        ("ab[{j},{k}]", True, "ab[school, 2]"),
        ("r_school[{j},Intercept]", False, "r_school"),
        ("r_school[{j},Intercept]", False, "r_school[school, Intercept]"),
        ("r_school[{j},{term}]", True, "r_school[school, x]"),
        ("r_school.{j}.{term}.", True, "r_school[school, x]"),
    ],
)
def test_each_spelling_of_a_table_gives_the_same_fit(column, both, wanted):
    table = pd.concat(chain(c, column, both).assign(**{".chain": c + 1}) for c in (0, 1))
    found = fit(table, variables={"u": wanted})
    assert_as_labelled(found)
    assert found.first_stage.posterior.sizes["chain"] == 2


def test_cmdstan_files_lose_their_comments_and_warm_up(tmp_path):
    for number in (0, 1):
        header, *rows = chain(number).to_csv(index=False).splitlines()
        warm_up = ",".join(["99"] * (J + 2))
        lines = ["# model = m, seed = 1", header, warm_up, "# Adaptation terminated", "# 1, 2"]
        text = "\n".join([*lines, *rows, "# ", "#  Elapsed Time: 1 seconds", ""])
        (tmp_path / f"out_{number}.csv").write_text(text)
        (tmp_path / f"{number}.csv.gz").write_bytes(gzip.compress(text.encode()))
    for first in (sorted(tmp_path.glob("*.csv")), str(tmp_path / "*.gz")):
        assert_as_labelled(fit(first, variables={"u": "u[school]"}))
    with pytest.raises(bd.InputError, match="named twice"):
        load_draws([tmp_path / "out_0.csv", tmp_path / "out_*.csv"])
    (tmp_path / "empty.csv").write_text("# only a comment\n")
    with pytest.raises(bd.InputError, match="Cannot read"):
        load_draws(tmp_path / "empty.csv")


def test_stans_divergences_warn():
    table = chain(0).assign(divergent__=np.arange(S) < 3)
    with pytest.warns(bd.InferenceWarning, match="3 divergences"):
        fit([table, chain(1)], variables={"u": "u[school]"})


def test_ids_that_may_be_off_by_one_are_never_silent_and_the_remedies_work():
    with pytest.raises(bd.InputError, match="seem to count from 1"):
        fit(numbered())
    with pytest.warns(bd.InferenceWarning, match=r"off by one.*'u\[school\]'"):
        fit(numbered(), TABLE[:-1])
    assert_as_labelled(fit(numbered(), TABLE[:-1], variables={"u": "u[school]"}), TABLE[:-1])
    from_zero = SHUFFLED.assign(school=SHUFFLED["school"] - 1)
    assert_as_labelled(fit(numbered(), from_zero))
    with pytest.raises(bd.InputError, match="seem to count from 0"):
        fit([chain(0), chain(1)], from_zero, variables={"u": "u[school]"})
    as_text = numbered().assign_coords(school=np.arange(J).astype(str))
    for first in (as_text, numbered(inference_library="pymc")):
        assert_as_labelled(fit(first, from_zero.query("school > 0")), TABLE[1:])


def test_matching_by_row_order_is_never_silent():
    chains, unnamed = [chain(0), chain(1)], numbered().rename(school="u_dim_0")
    with pytest.raises(bd.InputError, match=r"in another order.*'u\[school\]'"):
        fit(chains)
    with pytest.warns(bd.InferenceWarning, match="'school' numbers them in another order"):
        fit(unnamed)
    for first in (chains, unnamed):
        in_order = fit(first, TABLE)
        assert_as_labelled(in_order)
        assert "by row order" in " ".join(str(in_order.summary()).split())
    with pytest.warns(bd.InferenceWarning, match="matched to the rows by order"):
        fit(chains, TABLE.assign(school=[f"s{j}" for j in IDS]))
    with pytest.raises(bd.InputError, match=r"variables=\{'u': 'u\[id\]'\}"):
        fit(chains, pd.concat([TABLE, TABLE]))


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (["ab"], "must be a dict"),
        ({"u": 3}, "must name a first-stage variable"),
        ({"u": "abb"}, "Did you mean 'ab'"),
        ({"u": ("ab", {"coeff": "b"})}, "Did you mean 'coef'"),
        ({"u": ("ab", {"coef": "c"})}, "Choose one of 'a', 'b'"),
        ({"u": "ab[school]"}, "a label for each"),
        ({"u": "ab"}, r"take a slice.*\{'coef': 'a'\}"),
    ],
)
def test_bad_variables_are_refused_with_the_cause(variables, message):
    with pytest.raises(bd.InputError, match=message):
        fit(LABELLED, variables=variables)


def test_a_table_of_estimates_is_not_taken_for_draws():
    with pytest.raises(bd.InputError, match="from_estimates"):
        fit(pd.DataFrame({"school": IDS, "u": TRUTH[:, 0], "se": 0.3}))


@pytest.fixture(scope="module")
def bambi():
    import_pymc()
    with quiet():
        return pytest.importorskip("bambi")


def wards(bambi, family, count=300):
    """A Bambi model, draws in the form that its fit gives them, and a table of wards.

    The draws of the effects are much too narrow, which only a reading of the likelihood survives.
    """
    rng = np.random.default_rng(1)
    care, ward = rng.normal(size=count), np.repeat(np.arange(count), 12)
    care -= care.mean()  # or the intercept's draws would have to make up for it
    patients = pd.DataFrame({"ward": ward + 1, "age": rng.normal(5, 1, len(ward))})
    index = care[ward] + 0.5 * patients["age"] - 2.5
    noisy = index + 2 * rng.normal(size=len(ward))
    patients["well"] = noisy if family == "gaussian" else rng.binomial(1, special.expit(index))
    with quiet():
        model = bambi.Model("well ~ age + (1 | ward)", patients, family=family)
        model.build()
    labels = list(model.backend.model.coords["ward__factor_dim"])
    effects = 0.5 * care[np.array(labels, dtype=int) - 1] + 0.3 * rng.normal(size=(2, S, count))
    means = {"Intercept": -2.5, "age": 0.5, "1|ward_sigma": 0.6}
    means |= {"sigma": 2.0} if family == "gaussian" else {}
    draws = {name: (("chain", "draw"), rng.normal(m, 0.005, (2, S))) for name, m in means.items()}
    draws["1|ward"] = (("chain", "draw", "ward__factor_dim"), effects)
    posterior = xr.Dataset(draws, {"ward__factor_dim": labels}, {"modeling_interface": "bambi"})
    table = pd.DataFrame({"ward": np.arange(1, count + 1), "age": rng.normal(size=count)})
    table["cost"] = care + table["age"] + 0.2 * rng.normal(size=count)
    return model, to_container(posterior=posterior), table.sample(frac=1, random_state=0), patients


@pytest.mark.parametrize(
    ("family", "reading"), [("gaussian", "unshrunk"), ("bernoulli", "repooled")]
)
def test_bambis_noncentred_term_reaches_a_corrected_table(bambi, family, reading):
    model, draws, table, _ = wards(bambi, family)
    found = bd.two_stage(
        "cost ~ care + age", table, first=(model, draws), variables={"care": "(1 | ward)"}
    )
    assert found.diagnostics["reading"] == reading
    assert found.plug_in.params["care"] > 1.8
    assert (np.abs(found.params - [0, 1, 1]) < 3 * found.std_errors).all()
    assert found.std_errors["care"] < 0.12
    assert model.center_predictors


def test_bambis_draws_have_the_likelihood_of_its_formula(bambi):
    model, draws, _, patients = wards(bambi, "bernoulli", 30)
    means = draws.posterior.mean(("chain", "draw"))
    effects = means["1|ward"].sel(ward__factor_dim=patients["ward"].astype(str).to_numpy()).values
    index = float(means["Intercept"]) + float(means["age"]) * patients["age"] + effects
    expected = patients["well"] * index - np.logaddexp(0, index)
    for given in (model, model.backend.model):
        likelihood = read_likelihood(open_posterior((given, draws), seed=0), ["1|ward"])
        np.testing.assert_allclose(likelihood.terms({})[0], expected, rtol=1e-6)


def test_bambis_nested_and_categorical_groups_find_their_columns():
    data = TABLE.assign(town=(IDS - 1) // 6, room=(IDS - 1) % 6)
    labels = {"town:room": data["town"].astype(str) + ":" + data["room"].astype(str)}
    for factor, ids in (labels | {"C(school)": IDS.astype(str)}).items():
        dim = f"{factor}__factor_dim"
        draws = xr.Dataset({"1|g": (("chain", "draw", dim), DRAWS[..., 1])}, {dim: list(ids)})
        assert_as_labelled(fit(draws, data[::-1], variables={"u": "1|g"}))


def test_a_bambi_model_alone_is_sampled_as_bambi_would(bambi, monkeypatch):
    model, draws, table, _ = wards(bambi, "gaussian")
    asked = {}
    monkeypatch.setattr(bambi.Model, "fit", lambda self, **options: asked.update(options) or draws)
    alone, pair = (
        bd.two_stage("cost ~ care", table, first=first, variables={"care": "1|ward"})
        for first in (model, (model, draws))
    )
    assert asked["inference_method"] == "pymc"
    np.testing.assert_array_equal(alone.params, pair.params)
