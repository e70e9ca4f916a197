"""Untidy and bad input, parallel runs and saved results, for every entry point."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import polars as pl
import pytest

import bayesdebias as bd
from bayesdebias.orthogonal.decomposition import fit as _decomposition
from bayesdebias.orthogonal.panel import read as _panel
from bayesdebias.orthogonal.teams import fit as _team_production
from tests.results.compare import assert_same_result

from . import designs
from .designs import PANEL


@dataclass(frozen=True)
class Entry:
    call: object
    data: pd.DataFrame
    ids: tuple
    outcome: str = "y"

    def fit(self, data=None, **options):
        return self.call(self.data if data is None else data, **options)


def teams(data, **options):
    return bd.team_production(data, **designs.TEAM_COLUMNS | {"splits": 2, "order": 2} | options)


def probit(data, formula="y ~ x", **options):
    return bd.orthogonal_panel(formula, data, **PANEL | {"splits": 2} | options)


def autoregression(data, formula="y ~ x", **options):
    return bd.orthogonal_panel(formula, data, **PANEL | {"family": "gaussian", "lags": 1} | options)


def decomposition(data, formula="y ~ x", **options):
    return bd.variance_decomposition(
        formula, data, **{"effects": ["worker", "firm"], "draws": 40} | options
    )


def gmm(data, **options):
    usual = {"preliminary": designs.unit_means, "splits": 2, "target": lambda t, e, x: e["a"] ** 2}
    return bd.orthogonal_gmm(designs.regression_model(), data, **PANEL | usual | options)


ENTRIES = {
    "teams": Entry(teams, designs.teams(scale=0.04), ("author", "article"), "quality"),
    "probit": Entry(probit, designs.panel("probit", 120), ("id",)),
    "autoregression": Entry(autoregression, designs.panel(units=120, rho=0.3), ("id",)),
    "decomposition": Entry(decomposition, designs.labour_market(), ("worker", "firm")),
    "gmm": Entry(gmm, designs.panel(units=60), ("id",)),
}
FORMULAS = ["probit", "autoregression", "decomposition"]
PANELS = ["probit", "autoregression", "gmm"]


def each(names=ENTRIES):
    return pytest.mark.parametrize("entry", [ENTRIES[name] for name in names], ids=list(names))


def assert_same(found, expected, rtol=1e-12):
    np.testing.assert_allclose(found.params, expected.params, rtol=rtol)
    np.testing.assert_allclose(found.std_errors, expected.std_errors, rtol=max(rtol, 1e-9))


@each()
def test_row_order_index_and_id_types(entry):
    expected = entry.fit()
    shuffled = entry.data.sample(frac=1, random_state=0).set_axis(np.zeros(len(entry.data)))
    for relabel in (
        lambda ids: ids,
        lambda ids: "n" + ids.astype(str),
        lambda ids: ids.astype("category"),
        lambda ids: pd.to_datetime(ids, unit="D"),
    ):
        data = shuffled.assign(**{name: relabel(shuffled[name]) for name in entry.ids})
        before = data.copy(deep=True)
        assert_same(entry.fit(data), expected)
        pd.testing.assert_frame_equal(data, before)


@each()
def test_storage_types(entry):
    data, expected = entry.data, entry.fit()
    arrow = data.convert_dtypes(dtype_backend="pyarrow")
    for stored in (data.convert_dtypes(), arrow, data.astype(object), pl.from_pandas(data)):
        assert_same(entry.fit(stored), expected)


@each()
def test_missing_values_share_one_mask(entry):
    data = entry.data.astype(float)
    data.loc[3, entry.outcome] = data.loc[20, entry.ids[0]] = np.nan
    with pytest.warns(bd.DataWarning, match="Dropped 2 of"):
        found = entry.fit(data)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.DataWarning)
        assert_same(found, entry.fit(data.dropna()))
    assert "Dropped 2 of" in found.summary()


@each()
def test_infinity_is_refused(entry):
    name = "x" if "x" in entry.data else entry.outcome
    data = entry.data.copy()
    data.loc[5, name] = np.inf
    with pytest.raises(bd.InputError, match=f"'{name}' is infinite"):
        entry.fit(data)


@each()
def test_misspelt_names(entry):
    with pytest.raises(bd.InputError, match="Did you mean 'seed'"):
        entry.fit(sede=1)
    with pytest.raises(bd.InputError, match=f"Did you mean '{entry.ids[0]}x'"):
        entry.fit(entry.data.rename(columns={entry.ids[0]: f"{entry.ids[0]}x"}))


@each()
def test_processes_give_the_same_numbers(entry):
    many = {} if entry.call is decomposition else {"splits": 7}
    assert_same(entry.fit(n_jobs=2, **many), entry.fit(**many), rtol=0)


@each([*FORMULAS, "gmm"])
@pytest.mark.parametrize("factor", [1e6, 1e-3])
def test_regressors_rescale_exactly(entry, factor):
    expected, found = entry.fit(), entry.fit(entry.data.assign(x=entry.data["x"] * factor))
    units = np.where(found.params.index.isin(["x", "beta"]), factor, 1.0)
    np.testing.assert_allclose(found.params * units, expected.params, rtol=1e-7)
    np.testing.assert_allclose(found.std_errors * units, expected.std_errors, rtol=1e-5)


@pytest.mark.parametrize("factor", [1e7, 1e-6])
def test_outcomes_rescale_exactly(factor):
    for name, powers in [
        ("teams", 0),
        ("autoregression", [0, 1, 2]),
        ("decomposition", [2, 2, 2, 2, 1]),
        ("gmm", [1, 2, 2]),
    ]:
        entry, units = ENTRIES[name], factor ** np.array(powers)
        found = entry.fit(entry.data.assign(**{entry.outcome: entry.data[entry.outcome] * factor}))
        expected = entry.fit()
        np.testing.assert_allclose(found.params / units, expected.params, rtol=1e-7)
        np.testing.assert_allclose(found.std_errors / units, expected.std_errors, rtol=1e-3)


@each(["probit", "autoregression"])
def test_a_calendar_year_and_its_square(entry):
    data = entry.data.assign(year=entry.data["t"] + 2000)
    found, expected = (entry.fit(data, formula=f"y ~ x + {v} + I({v}**2)") for v in ("year", "t"))
    error = expected.std_errors["x"]
    assert found.params["x"] == pytest.approx(expected.params["x"], abs=1e-3 * error)
    assert found.std_errors["x"] == pytest.approx(error, rel=1e-2)


@each(FORMULAS)
def test_collinear_and_absorbed_terms_are_dropped(entry):
    data = entry.data.assign(twice=2 * entry.data["x"], fixed=np.sqrt(entry.data[entry.ids[-1]]))
    with pytest.warns(bd.DataWarning) as caught:
        found = entry.fit(data, formula="y ~ x + twice + fixed")
    assert [str(w.message).split(":")[0] for w in caught] == ["Dropped 'fixed'", "Dropped 'twice'"]
    assert_same(found, entry.fit(), rtol=1e-8)


@each(FORMULAS)
def test_awkward_names(entry):
    data = entry.data.rename(columns={"y": "résultat (€)", "x": "<b>my x</b>"})
    found = entry.fit(data, formula="`résultat (€)` ~ `<b>my x</b>`")
    assert_same(found, entry.fit())
    assert "<b>my" not in found._repr_html_()
    if entry.call is not decomposition:
        assert list(found.average_effects().params.index) == ["<b>my x</b>"]


def test_awkward_names_without_a_formula():
    names = {"article": "Nº d'article", "author": 7, "quality": "$ [quality]"}
    entry = ENTRIES["teams"]
    found = teams(
        entry.data.rename(columns=names), team="Nº d'article", worker=7, output="$ [quality]"
    )
    assert_same(found, entry.fit())
    found.plot("production").figure.canvas.draw()


def test_binary_outcome_as_flags_or_labels():
    entry = ENTRIES["probit"]
    assert_same(entry.fit(entry.data.astype({"y": bool})), entry.fit())
    found = entry.fit(entry.data.assign(y=entry.data["y"].map({0: "no", 1: "yes"})))
    assert_same(found, entry.fit())
    assert "y = yes counts as 1" in found.summary()

    def general(data):
        return bd.orthogonal_gmm(designs.binary_model(), data, unit="id", preliminary="guess")

    assert_same(general(entry.data.astype({"y": bool})), general(entry.data))
    with pytest.raises(bd.InputError, match="List the outcome's values"):
        general(entry.data.assign(y=entry.data["y"] + 1))


def test_perfect_prediction_is_refused():
    data = ENTRIES["probit"].data
    with pytest.raises(bd.IdentificationError, match="'tell' predicts"):
        probit(data.assign(tell=data["y"] * (data["t"] == 2)), "y ~ x + tell")
    with pytest.raises(bd.IdentificationError, match="'beta'"):
        bd.orthogonal_gmm(
            designs.binary_model(),
            data.assign(x=data["y"] * (data["t"] == 2)),
            unit="id",
            preliminary="guess",
            order=0,
        )


@each(PANELS)
def test_duplicate_periods_are_refused(entry):
    with pytest.raises(bd.InputError, match=r"Duplicate \(id, t\)"):
        entry.fit(pd.concat([entry.data, entry.data.head(1)]))


@each(PANELS)
def test_unbalanced_panel_with_a_unit_seen_once(entry):
    data = entry.data.query("(id > 0 or t == 0) and not (id % 3 == 0 and t == 3)")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = entry.fit(data)
    assert ["cannot be split" in str(w.message) for w in caught] == [True] * (entry.call is gmm)
    expected = entry.fit()
    assert (abs(found.params - expected.params) < 2 * expected.std_errors).all()


@each(PANELS)
def test_clusters(entry):
    data = entry.data.assign(group=entry.data["id"] % 8)
    assert_same(entry.fit(data, cluster="id"), entry.fit())
    with pytest.warns(bd.InferenceWarning, match="Only 8 clusters"):
        found = entry.fit(data, cluster="group")
    assert (found.std_errors != entry.fit().std_errors).all()
    if entry.call is not gmm:
        assert (
            found.average_effects().std_errors != entry.fit().average_effects().std_errors
        ).all()
    with pytest.raises(bd.InputError, match="constant within"):
        entry.fit(cluster="t")


def test_a_few_workers_in_most_pairs_warn():
    data = ENTRIES["teams"].data.copy()
    pairs = data.index[
        data.duplicated("article") & (data.groupby("article")["author"].transform("min") > 0)
    ]
    data.loc[pairs[::2], "author"] = 0
    with pytest.warns(bd.InferenceWarning, match="there are only"):
        teams(data, order=0)


def test_size_limits(monkeypatch):
    monkeypatch.setattr(_team_production, "MAX_ROWS", 100)
    monkeypatch.setattr(_decomposition, "MAX_ROWS", 100)
    monkeypatch.setattr(_panel, "MAX_BINARY_CELLS", 100)
    for name in ("teams", "decomposition", "probit"):
        with pytest.raises(bd.InputError, match="the limit is 100"):
            ENTRIES[name].fit()
    model = designs.regression_model(effects=list("abcdefgh"))
    with pytest.raises(bd.InputError, match="derivatives per unit is 3,002"):
        bd.orthogonal_gmm(model, ENTRIES["gmm"].data, unit="id", preliminary=0.0, order=6)


@each()
def test_saved_results_keep_their_tables_and_plots(entry, tmp_path):
    found = entry.fit()
    extras = {teams: ["average_output", "random_reallocation"], probit: ["average_effects"]}
    follow_ups = {name: getattr(found, name)() for name in extras.get(entry.call, [])}
    path = found.order_path()
    found.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert_same_result(loaded, found)
    pd.testing.assert_frame_equal(loaded.order_path(), path)
    assert np.size(loaded.plot("order_path")) == min(len(found.params), 4)
    for name, result in follow_ups.items():
        assert_same(getattr(loaded, name)(), result)
    if entry.call is teams:
        assert len(loaded.plot("production").lines) == 5
    if entry.call is not decomposition:
        with pytest.raises(bd.BayesDebiasError, match="needs the original data"):
            loaded.bootstrap()
