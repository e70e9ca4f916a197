import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import bayesdebias as bd
from bayesdebias._errors import WarningLog
from bayesdebias.data import read_network
from bayesdebias.data._sample import select_rows

IDS = [30, 10, 20, 50, 40, 60]
NODES = pd.DataFrame({"id": IDS, "school": list("aaabbb"), "y": np.arange(6.0)})
EDGES = pd.DataFrame(
    {"from": [30, 30, 10, 20, 50, 40], "to": [10, 20, 20, 30, 40, 60], "weight": [1, 3, 2, 5, 4, 6]}
)
PLAIN = EDGES[["from", "to"]]
WEIGHTS = np.zeros((6, 6))  # in the order of the rows; node 60 names nobody
WEIGHTS[[0, 0, 1, 2, 3, 4], [1, 2, 2, 0, 4, 5]] = EDGES["weight"]


def read(network, data=NODES, node="id", group="school", normalize=False):
    log = WarningLog()
    sample = select_rows(data, log, formulas=["y"], columns={"node": node, "group": group})
    return read_network(network, sample, log, node=node, group=group, normalize=normalize)


def dense(*args, **options):
    return read(*args, **options).weights.toarray()


def digraph():
    return nx.from_pandas_edgelist(EDGES, "from", "to", "weight", create_using=nx.DiGraph)


def pysal_w(ids=IDS):
    neighbors = {ids[i]: [ids[j] for j in np.flatnonzero(WEIGHTS[i])] for i in range(6)}
    weights = {ids[i]: WEIGHTS[i][WEIGHTS[i] > 0].tolist() for i in range(6)}
    return libpysal.weights.W(neighbors, weights, silence_warnings=True)


def pysal_graph(ids=IDS):
    return libpysal.graph.Graph.from_W(pysal_w(ids))


def labelled_matrix(ids=IDS):
    return pd.DataFrame(WEIGHTS, index=ids, columns=ids).iloc[::-1, [2, 0, 1, 5, 4, 3]]


LABELLED = {
    "edge table": lambda: EDGES,
    "shuffled edge table": lambda: EDGES.sample(frac=1, random_state=0),
    "weight after another column": lambda: PLAIN.assign(wave=range(6), Weight=EDGES["weight"]),
    "nullable edge table": lambda: EDGES.convert_dtypes(),
    "Arrow edge table": lambda: EDGES.convert_dtypes(dtype_backend="pyarrow"),
    "Polars edge table": lambda: pl.from_pandas(EDGES),
    "dict of columns": lambda: EDGES.to_dict("list"),
    "networkx": digraph,
    "networkx multigraph": lambda: nx.MultiDiGraph(digraph()),
    "libpysal W": pysal_w,
    "libpysal Graph": pysal_graph,
    "labelled matrix": labelled_matrix,
}
MATRICES = [np.array, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix, sparse.lil_array]


@pytest.mark.parametrize("form", LABELLED)
def test_labelled_forms_follow_the_ids_in_any_row_order(form):
    order = [4, 2, 5, 0, 3, 1]
    assert np.array_equal(dense(LABELLED[form]()), WEIGHTS)
    assert np.array_equal(dense(LABELLED[form](), NODES.iloc[order]), WEIGHTS[np.ix_(order, order)])


@pytest.mark.parametrize("node", ["id", None])
@pytest.mark.parametrize("form", MATRICES)
def test_matrices_follow_the_rows(form, node):
    assert np.array_equal(dense(form(WEIGHTS), node=node), WEIGHTS)


def test_a_sorted_sample_reorders_a_matrix():
    log = WarningLog()
    sample = select_rows(NODES, log, columns={"node": "id"}).sorted("id")
    weights = read_network(WEIGHTS, sample, log, node="id", normalize=False).weights
    order = np.argsort(IDS)
    assert np.array_equal(weights.toarray(), WEIGHTS[np.ix_(order, order)])


def test_an_undirected_graph_links_both_ways():
    links = WEIGHTS > 0
    assert np.array_equal(dense(nx.from_pandas_edgelist(PLAIN, "from", "to")), links | links.T)


def test_tuples_serve_as_ids():
    grid = nx.grid_2d_graph(2, 3)
    data = NODES.assign(id=pd.Series(list(grid), dtype=object))
    assert np.array_equal(dense(grid, data, group=None), nx.to_numpy_array(grid))


def test_rows_are_normalised_and_isolates_counted():
    network = read(EDGES, normalize=True)
    assert np.allclose(network.weights.toarray()[0], [0, 0.25, 0.75, 0, 0, 0])
    assert np.allclose(network.weights.sum(axis=1), [1, 1, 1, 1, 1, 0])
    assert (network.n_isolates, network.n_dropped_links) == (1, 0)


@pytest.mark.parametrize("theirs", [int, float, str, "category"])
@pytest.mark.parametrize("ours", [int, float, str, "category"])
def test_ids_match_across_types(ours, theirs):
    edges = EDGES.astype({"from": theirs, "to": theirs})
    assert np.array_equal(dense(edges, NODES.astype({"id": ours})), WEIGHTS)


def test_date_ids_match():
    def dates(values):
        return pd.Timestamp("2020-01-01") + pd.to_timedelta(values, unit="D")

    edges = EDGES.assign(**{side: dates(EDGES[side]) for side in ("from", "to")})
    assert np.array_equal(dense(edges, NODES.assign(id=dates(NODES["id"]))), WEIGHTS)


@pytest.mark.parametrize("network", [EDGES, WEIGHTS])
def test_links_to_dropped_rows_go_and_rows_are_renormalised(network):
    data = NODES.assign(y=NODES["y"].mask(NODES["id"] == 20))
    with pytest.warns(bd.DataWarning) as caught:
        result = read(network, data, normalize=True)
    assert "Dropped 3 links" in str(caught[-1].message)
    assert np.array_equal(result.weights.toarray()[0], [0, 1, 0, 0, 0])
    assert (result.n_isolates, result.n_dropped_links) == (2, 3)  # node 10 is stranded


@pytest.mark.parametrize("form", ["edge table", "networkx", "libpysal W"])
def test_a_row_with_no_id_takes_its_links_with_it(form):
    data = NODES.assign(id=NODES["id"].mask(NODES["id"] == 20))
    with pytest.warns(bd.DataWarning) as caught:
        weights = dense(LABELLED[form](), data)
    assert "(20); they are taken to be the dropped rows" in str(caught[1].message)
    assert np.array_equal(weights, np.delete(np.delete(WEIGHTS, 2, 0), 2, 1))


def test_one_missing_id_does_not_excuse_two_unknown_ones():
    data = NODES.assign(id=NODES["id"].mask(NODES["id"] == 20))
    with pytest.warns(bd.DataWarning), pytest.raises(bd.InputError, match="20, 99"):
        read(EDGES.replace({"to": {60: 99}}), data)


def test_repeated_edges_count_once():
    assert np.array_equal(dense(pd.concat([EDGES, EDGES.iloc[:2]])), WEIGHTS)
    assert np.array_equal(dense(pd.concat([PLAIN, PLAIN.iloc[:2]])), WEIGHTS > 0)


def test_a_weight_of_zero_is_no_link():
    network = read(EDGES.assign(weight=[1, 3, 0, 5, 4, 6]))
    assert (network.weights.nnz, network.n_isolates) == (5, 2)


def test_a_numeric_column_not_called_weight_is_reported():
    with pytest.warns(bd.DataWarning, match="'strength' was not used.*rename it 'weight'"):
        assert np.array_equal(dense(EDGES.rename(columns={"weight": "strength"})), WEIGHTS > 0)


def test_columns_that_cannot_be_weights_pass_in_silence():
    edges = PLAIN.assign(kind="friend", wave=1, school=[1, 1, 1, 1, 2, 2])
    assert np.array_equal(dense(edges), WEIGHTS > 0)


def test_a_graph_may_lack_isolates_or_have_spare_ones():
    graph = digraph()
    extended = pd.concat([NODES, pd.DataFrame({"id": [70], "school": "b", "y": 1.0})])
    assert read(graph, extended).n_isolates == 2
    graph.add_node(99)
    assert np.array_equal(dense(graph), WEIGHTS)


@pytest.mark.parametrize("form", [pysal_w, pysal_graph, labelled_matrix])
def test_rows_absent_from_spatial_weights_are_reported(form):
    extended = pd.concat([NODES, pd.DataFrame({"id": [70], "school": "b", "y": 1.0})])
    with pytest.warns(bd.DataWarning, match=r"no entry for 1 of the nodes \(70\)"):
        assert read(form(), extended).n_isolates == 2


@pytest.mark.parametrize("form", [pysal_w, pysal_graph])
def test_positions_are_not_taken_for_ids(form):
    network = form(list(range(6)))
    with pytest.raises(bd.InputError, match=r"Its ids are positions: pass its \.sparse"):
        read(network, NODES.assign(id=range(1, 7)))
    with pytest.raises(bd.InputError, match=r"node=, or pass its \.sparse"):
        read(network, node=None)
    assert np.array_equal(dense(network.sparse, node=None), WEIGHTS)


def test_ids_shifted_by_one_are_caught_even_if_every_link_finds_a_row():
    graph = nx.path_graph(range(1, 6))
    graph.add_node(0)
    with pytest.raises(bd.InputError, match="only the network has 0, and only 'id' has 6"):
        read(graph, NODES.assign(id=range(1, 7)), group=None)


def with_link(start, end, weight=1.0):
    return pd.concat([EDGES, pd.DataFrame({"from": [start], "to": [end], "weight": [weight]})])


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (with_link(10, 10), r"self-links: \(10, 10\)"),
        (WEIGHTS + np.eye(6), r"self-links: \(30, 30\)"),
        (nx.DiGraph([(10, 10), (10, 20)]), "self-links"),
        (with_link(10, 60), r"across groups of 'school': \(10, 60\)"),
        (with_link(10, 77), "not in 'id': 77"),
        (nx.DiGraph(with_link(10, 77).to_numpy(dtype=int)[:, :2].tolist()), "not in 'id': 77"),
        (with_link(30, 10, 9.0), "repeats links with different weights"),
        (with_link(20, 10, -1.0), r"negative.*\(20, 10\)"),
        (with_link(20, 10, np.nan), "missing weights"),
        (with_link(20, 10, np.inf), "infinite"),
        (with_link(20, 10, "high"), "weight column.*numeric"),
        (with_link(20, np.nan), "missing id in 1 rows"),
        (EDGES.iloc[:0], "no links"),
        (np.zeros((6, 6)), "no links"),
        (EDGES[["from"]], "two id columns"),
        (EDGES[["weight", "from", "to"]], "two id columns"),
        (WEIGHTS[:5, :5], r"shape \(5, 5\), but the data have 6 rows"),
        (PLAIN.to_numpy(), "DataFrame of links"),
        ([("a", "b")], "not a numeric matrix"),
        (pd.DataFrame(WEIGHTS, columns=list("abcdef")), "square, like a matrix"),
        (labelled_matrix().replace(0.0, "-"), "only numbers"),
        ({10: [20, 30], 20: [10, 30], 30: [10, 20]}, "networkx.DiGraph"),
        ("edges.csv", "not str"),
        (None, "not NoneType"),
    ],
)
def test_impossible_networks_are_refused(network, message):
    with pytest.raises(bd.InputError, match=message):
        read(network)


@pytest.mark.parametrize("ids", [[30, 10, 20, 50, 40, 30], [30, 10, 20, 50, 40, "30"]])
def test_duplicate_node_ids_are_refused(ids):
    with pytest.raises(bd.InputError, match="Duplicate node ids in 'id': 30"):
        read(EDGES, NODES.assign(id=ids))


def test_labelled_networks_need_a_node_column():
    with pytest.raises(bd.InputError, match="node="):
        read(EDGES, node=None)


def test_the_users_objects_are_unchanged():
    edges, matrix, weights = EDGES.copy(), sparse.csr_array(WEIGHTS), pysal_w()
    for network in (edges, matrix, weights):
        read(network, normalize=True)
    assert edges.equals(EDGES)
    assert np.array_equal(matrix.toarray(), WEIGHTS)
    assert weights.transform == "O"


def ring_by_year(years=(1, 2, 3)):
    ring = pd.DataFrame({"a": list("pqrs"), "b": list("qrsp")})
    rows = pd.DataFrame([(year, node) for year in years for node in "pqrs"], columns=["year", "id"])
    return ring, rows


def by_year(network, rows):
    sample = select_rows(rows, WarningLog(), columns={"node": "id", "group": "year"})
    return read_network(network, sample, WarningLog(), node="id", group="year").weights.toarray()


def test_one_map_serves_every_year():
    ring, rows = ring_by_year()
    one = np.roll(np.eye(4), 1, axis=1)
    expected = np.kron(np.eye(3), one)
    for network in (ring, nx.DiGraph(ring.to_numpy().tolist()), one, expected):
        np.testing.assert_array_equal(by_year(network, rows), expected)
    order = np.random.default_rng(0).permutation(12)
    np.testing.assert_array_equal(by_year(ring, rows.iloc[order]), expected[order][:, order])
    with pytest.warns(bd.DataWarning, match="Dropped 2 links"):
        np.testing.assert_array_equal(by_year(ring, rows.iloc[1:]), expected[1:, 1:])
    with pytest.raises(bd.InputError, match="has shape"):
        by_year(one, rows.iloc[order])


def test_each_year_may_have_its_own_links():
    ring, rows = ring_by_year((1, 2))
    links = pd.concat([ring.assign(year=1), ring.iloc[:1].assign(year="2")])[["year", "a", "b"]]
    got = by_year(links, rows)
    assert (got[:4, :4].sum(), got[4:, 4:].sum(), got[4, 5]) == (4, 1, 1)
    with pytest.raises(bd.InputError, match=r"pairs that are not in the data: \(1, 'p'\)"):
        by_year(links, rows.iloc[1:])
    with pytest.raises(bd.InputError, match="Give its table a column 'year'"):
        by_year(links[["a", "b"]], rows)
    with pytest.raises(bd.InputError, match="Duplicate node ids in 'id': 'p'"):
        by_year(ring, pd.concat([rows, rows.iloc[:1]]))
