"""Untidy tables give the numbers of a clean one, and impossible ones say why."""

import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import bayesdebias as bd
from bayesdebias.network import _design
from tests.network.designs import assert_same, fit, quiet_fit, simulate
from tests.network.twin import adjacency

DATA, W, M = simulate()


@pytest.fixture(scope="module")
def clean():
    return fit(DATA, W, M)


def test_row_order_and_index_do_not_matter(clean):
    shuffled = DATA.sample(frac=1, random_state=0).set_axis(np.zeros(len(DATA), dtype=int))
    result = fit(shuffled, W.sample(frac=1, random_state=1), M.iloc[::-1])
    assert result.params.equals(clean.params) and result.cov.equals(clean.cov)
    assert result.residuals.equals(clean.residuals.loc[shuffled["id"]])


@pytest.mark.parametrize(
    "relabel",
    [
        lambda ids: "n" + (ids * 7 % 1009).astype(str),
        lambda ids: (-ids).astype("category"),
        lambda ids: pd.Timestamp("2020-01-01") - pd.to_timedelta(ids, unit="D"),
    ],
)
def test_labels_do_not_matter(clean, relabel):
    data = DATA.assign(id=relabel(DATA["id"]), group=relabel(DATA["group"]))
    assert_same(fit(data, W.apply(relabel), M.apply(relabel)), clean)


def test_ids_typed_differently_are_matched(clean):
    assert_same(fit(DATA.astype({"id": str}), W.astype(float), M), clean)


def test_ids_may_be_in_the_index(clean):
    assert_same(fit(DATA.set_index(["group", "id"]), W, M), clean)


@pytest.mark.parametrize(
    "convert",
    [
        lambda edges: nx.from_pandas_edgelist(edges, create_using=nx.DiGraph),
        lambda edges: libpysal.graph.Graph.from_adjacency(
            edges.assign(weight=1), "source", "target"
        ),
        lambda edges: pd.concat([edges, edges.iloc[:9]]),
    ],
)
def test_every_labelled_form_gives_the_same_fit(clean, convert):
    assert_same(fit(DATA.iloc[::-1], convert(W), convert(M)), clean)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_matrices_follow_the_rows_and_need_no_ids(clean, form):
    data = DATA.sample(frac=1, random_state=0).rename(index="row {}".format)
    w, m = (form(adjacency(edges, data["id"])) for edges in (W, M))
    result = fit(data.drop(columns="id"), w, m, node=None)
    assert_same(result, clean)
    assert result.residuals.index.equals(data.index)


@pytest.mark.parametrize("column", ["y", "x2", "group", "id"])
def test_missing_values_drop_rows_with_their_links(column):
    gone = [5, 40, 41]
    with pytest.warns(bd.DataWarning) as caught:
        result = fit(DATA.assign(**{column: DATA[column].mask(DATA["id"].isin(gone))}), W, M)
    assert "Dropped 3 of" in str(caught[0].message)
    w, m = (edges[~edges.isin(gone).any(axis=1)] for edges in (W, M))
    assert_same(result, fit(DATA.drop(gone), w, m))
    assert f"{len(DATA) - 3} used, 3 dropped" in result.summary()


def test_stranded_nodes_are_counted_as_isolates():
    only_peer = W.drop_duplicates("source", keep=False)["target"].iloc[0]
    result = quiet_fit(DATA.assign(y=DATA["y"].mask(DATA["id"] == only_peer)), W, M)
    assert result.diagnostics["n_isolates"] == 1
    assert "1 isolates" in result.summary()


def test_infinite_terms_are_named():
    with pytest.raises(bd.InputError, match=r"np.log\(z\).*infinite"):
        fit(DATA.assign(z=DATA["id"]), W, formula="y ~ x1 + np.log(z)")
    with pytest.raises(bd.InputError, match=r"'y'.*infinite"):
        fit(DATA.assign(y=DATA["y"].mask(DATA["id"] == 0, np.inf)), W)


@pytest.mark.parametrize(
    "convert",
    [
        pd.DataFrame.convert_dtypes,
        lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
        lambda data: data.astype(object),
        pl.from_pandas,
    ],
)
def test_storage_types_do_not_matter(clean, convert):
    assert_same(fit(convert(DATA), convert(W), M), clean)


def test_flags_and_two_labels_count_as_zero_and_one():
    high, flag = DATA["y"] > 0, DATA["x2"] > 0
    expected = fit(DATA.assign(y=high * 1.0, x2=flag * 1.0), W, False)
    assert_same(fit(DATA.assign(y=high, x2=flag), W, False), expected)
    labelled = fit(DATA.assign(y=np.where(high, "yes", "no"), x2=flag), W, False)
    assert_same(labelled, expected)
    assert "y = yes counts as 1" in labelled.summary()


def test_odd_names_and_labels_work():
    kind = np.array(["a [1]", "é b", "c:d"])[DATA["id"] % 3]
    plain = fit(
        DATA.assign(kind=kind), W, M, formula="y ~ x1 + x2 + kind", contextual=["x1", "kind"]
    )
    names = {"y": "nota média", "x1": "âge (ans)", "id": "pupil id", "group": "école"}
    options = {"node": "pupil id", "group": "école"}
    for spelling in ("âge (ans)", "`âge (ans)`"):
        result = fit(
            DATA.assign(kind=kind).rename(columns=names),
            W,
            M,
            formula="`nota média` ~ `âge (ans)` + x2 + kind",
            contextual=[spelling, "kind"],
            **options,
        )
        np.testing.assert_allclose(result.params, plain.params)
    assert {"peer_âge (ans)", "peer_kind[T.é b]"} <= set(result.params.index)


@pytest.mark.parametrize(
    ("contextual", "expected"),
    [
        (False, []),
        ([], []),
        ("x2", ["peer_x2"]),
        (iter(["x2"]), ["peer_x2"]),
        (["I(x1**2)", "x2:x1"], ["peer_I(x1 ** 2)", "peer_x1:x2"]),
    ],
)
def test_contextual_terms_can_be_chosen(contextual, expected):
    result = fit(DATA, W, False, formula="y ~ x1 * x2 + I(x1 ** 2)", contextual=contextual)
    assert [term for term in result.params.index if term.startswith("peer_")] == expected


def test_a_contextual_term_is_the_peers_mean():
    by_hand = DATA.assign(mean_x1=adjacency(W, DATA["id"]) @ DATA["x1"])
    expected = fit(by_hand, W, M, formula="y ~ x1 + x2 + mean_x1", contextual=False)
    np.testing.assert_allclose(fit(DATA, W, M, contextual=["x1"]).params, expected.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ x11"}, "Did you mean 'x1'"),
        ({"group": "grop"}, "Did you mean 'group'"),
        ({"node": "idd"}, "Did you mean 'id'"),
        ({"node": None}, "node="),
        ({"approach": "transform"}, "Did you mean 'transformation'"),
        ({"robust": "papre"}, "Did you mean 'paper'"),
        ({"normalise": True}, "Did you mean 'normalize'"),
        ({"normalize": "no"}, "normalize='no'"),
        ({"contextual": ["x11"]}, "Did you mean 'x1'"),
        ({"contextual": None}, "contextual must be"),
        ({"error_network": True}, "error_network=True"),
        ({"groupwise": True}, "robust transformation"),
        ({"formula": "y ~ x1 + tau"}, "both named 'tau'"),
        ({"formula": "y ~ x1 + peer_x1"}, "both named 'peer_x1'"),
    ],
)
def test_mistakes_name_the_remedy(options, message):
    with pytest.raises(bd.InputError, match=message):
        quiet_fit(DATA.assign(tau=DATA["x2"], peer_x1=DATA["x2"]), W, **options)


@pytest.mark.parametrize("robust", [True, False, "paper"])
def test_estimates_rescale_exactly(robust):
    base = fit(DATA, W, M, robust=robust)
    data = DATA.assign(y=DATA["y"] * 1e5, x1=DATA["x1"] * 1e6, x2=DATA["x2"] / 1e3)
    result = fit(data, W, M, robust=robust)
    factors = np.array([1, 1, 0.1, 1e8, 0.1, 1e8, 1e10])[: len(base.params)]
    np.testing.assert_allclose(result.params, base.params * factors, rtol=1e-7)
    np.testing.assert_allclose(result.std_errors, base.std_errors * factors, rtol=1e-6)


def test_a_calendar_year_is_no_harder_than_a_centred_one(clean):
    assert_same(fit(DATA.assign(x1=DATA["x1"] + 2020), W, M), clean)


@pytest.mark.parametrize("same", [True, False])
def test_the_units_of_the_weights_rescale_the_peer_effects(same):
    data, w, m = simulate(normalize=False, alpha=-0.2, tau=-0.1, same_network=same)
    base = quiet_fit(data, w, m, normalize=False)
    result = quiet_fit(data, w.assign(weight=1e4), m.assign(weight=1e-3), normalize=False)
    factors = [1e-4, 1e3, 1, 1, 1e-4, 1e-4]
    np.testing.assert_allclose(result.params, base.params * factors, rtol=1e-7)
    np.testing.assert_allclose(result.std_errors, base.std_errors * factors, rtol=1e-6)
    np.testing.assert_allclose(result.impacts().params, base.impacts().params, rtol=1e-7)


@pytest.mark.parametrize(
    ("values", "why"),
    [(DATA["x1"] * 2, "collinear"), (DATA["group"] ** 2, "constant within groups")],
)
def test_redundant_terms_are_dropped_by_name(clean, values, why):
    with pytest.warns(bd.DataWarning, match=f"Dropped 'z': {why}"):
        assert_same(fit(DATA.assign(z=values), W, M, formula="y ~ x1 + x2 + z"), clean)


def test_a_contextual_term_that_repeats_a_regressor_is_dropped():
    by_hand = DATA.assign(z=adjacency(W, DATA["id"]) @ DATA["x1"])
    with pytest.warns(bd.DataWarning, match="Dropped 'peer_x1': collinear"):
        fit(by_hand, W, M, formula="y ~ x1 + x2 + z")


def test_nothing_to_explain_is_refused():
    with pytest.raises(bd.IdentificationError, match="predicted perfectly by 'copy'"):
        fit(DATA.assign(copy=3 * DATA["y"]), W, formula="y ~ x1 + copy")
    with pytest.raises(bd.IdentificationError, match="constant within groups"):
        fit(DATA.assign(y=DATA["group"] / 3), W)
    with pytest.raises(bd.IdentificationError, match="too few"):
        fit(*simulate(groups=1, size=8))


@pytest.mark.parametrize(
    ("link", "message"), [((0, 0), "self-links"), ((0, 100), "across groups"), ((0, 999), "999")]
)
def test_impossible_links_are_listed(link, message):
    extra = pd.DataFrame([link], columns=W.columns)
    with pytest.raises(bd.InputError, match=f"The network.*{message}"):
        fit(DATA, pd.concat([W, extra]), M)
    with pytest.raises(bd.InputError, match=f"The error network.*{message}"):
        fit(DATA, W, pd.concat([M, extra]))


def test_duplicate_nodes_are_listed():
    with pytest.raises(bd.InputError, match=r"Duplicate node ids.*7"):
        fit(pd.concat([DATA, DATA.loc[[7]]]), W)


@pytest.mark.parametrize("group", ["group", None])
def test_a_large_group_needs_one_network(group):
    data, w, m = simulate(groups=1, size=3_001)
    with pytest.raises(bd.InputError, match=r"3,001, and the limit is 3,000.*error_network"):
        fit(data, w, m, group=group)


@pytest.mark.parametrize("limit", ["MAX_NODES", "MAX_CELLS", "MAX_LINKS"])
def test_the_other_size_limits(limit, monkeypatch):
    monkeypatch.setattr(_design, limit, 100)
    with pytest.raises(bd.InputError, match=r"too large.*the limit is 100"):
        fit(DATA, W)


def test_user_text_stays_text():
    name = "<b>x</b>"
    result = fit(
        DATA.rename(columns={"x1": name, "group": "<i>"}),
        W,
        M,
        formula=f"y ~ `{name}` + x2",
        group="<i>",
    )
    for table in (result, result.impacts()):
        assert "<b>" not in table._repr_html_() and "<i>" not in table._repr_html_()


def test_the_users_objects_are_unchanged():
    data, w, m = DATA.copy(), W.copy(), sparse.csr_array(adjacency(M, DATA["id"], False))
    fit(data, w, m)
    assert data.equals(DATA) and w.equals(W) and set(m.data) == {1.0}
