import networkx
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from ddfc_engine import Graph, InputError, Spec
from tests.engine.plants import DI


@pytest.mark.parametrize(
    ("graph", "shape"),
    [
        (Graph.ring(1), networkx.empty_graph(1)),
        (Graph.ring(2), networkx.path_graph(2)),
        (Graph.ring(7), networkx.cycle_graph(7)),
        (Graph.path(5), networkx.path_graph(5)),
        (Graph.star(6), networkx.star_graph(5)),
        (Graph.complete(4), networkx.complete_graph(4)),
        (Graph.grid(2, 3), networkx.convert_node_labels_to_integers(networkx.grid_2d_graph(2, 3))),
        (Graph.from_edges({(0, 1), (1, 0), (1, 1), (2, 1)}), networkx.path_graph(3)),
        (Spec(DI, networkx.Graph(["ab", "bc", "bd"])).graph, networkx.Graph([(0, 1), (1, 2), (1, 3)])),
    ],
)
def test_shapes_get_metropolis_weights(graph, shape):
    P = np.zeros((len(shape), len(shape)))
    for i, j in shape.edges:
        P[i, j] = P[j, i] = 1 / (1 + max(shape.degree[i], shape.degree[j]))
    assert_allclose(graph.P.toarray(), P + np.diag(1 - P.sum(axis=1)), atol=1e-15)
    assert list(graph.neighbours(0)) == sorted(shape[0])


def nearly_bipartite(m):
    return Graph(
        0.01 * sparse.eye_array(m)
        + 0.99 / 3 * networkx.adjacency_matrix(networkx.circulant_graph(m, [1, m // 2]))
    )


@pytest.mark.parametrize(
    "graph",
    [
        Graph.ring(1),
        Graph.ring(8),
        Graph.path(500),
        Graph.star(500),
        Graph.grid(20, 25),
        Graph.complete(450),
        Graph.from_networkx(networkx.random_regular_graph(4, 600, seed=1)),
        nearly_bipartite(502),
    ],
)
def test_beta_is_the_second_singular_value(graph):
    expected = np.r_[np.linalg.svd(graph.P.toarray(), compute_uv=False), 0][1]
    assert 1 - graph.beta == pytest.approx(1 - expected, rel=1e-4)


def test_beta_of_a_long_ring_matches_the_closed_form():
    assert 1 - Graph.ring(20_000).beta == pytest.approx(2 / 3 * (1 - np.cos(2 * np.pi / 20_000)), rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Graph(np.eye(3)), "P: .*connected.*agent 1"),
        (lambda: Graph([[0.5, 0.4], [0.4, 0.5]]), "P: .*doubly stochastic.*row 0 sums to 0.9"),
        (lambda: Graph([[0.5, 0.5], [0.1, 0.9]]), "P: .*doubly stochastic.*column"),
        (lambda: Graph([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]]), "P: .*symmetric"),
        (lambda: Graph([[0, 1], [1, 0]]), "P: .*positive diagonal"),
        (lambda: Graph([[1.5, -0.5], [-0.5, 1.5]]), "P: .*negative"),
        (lambda: Graph([[np.nan]]), "P: .*NaN"),
        (lambda: Graph([[0.5, 0.5]]), "P: .*square"),
        (lambda: Graph.ring(0), "m: "),
        (lambda: Graph.from_edges([(0, 1), (2, 3), (3, 2)]), "edges: .*agent 2 is disconnected"),
        (lambda: Graph.from_edges([(0, 1)], m=3), "edges: .*disconnected"),
        (lambda: Graph.from_edges([(0, 5)], m=3), "edges: expected agents 0 to 2"),
        (lambda: Graph.from_edges([(0, 0.5)]), "edges: .*whole"),
        (lambda: Graph.from_networkx(networkx.DiGraph([(0, 1)])), "graph: .*to_undirected"),
    ],
)
def test_a_bad_graph_is_refused_by_name(build, message):
    with pytest.raises(InputError, match=f"^{message}"):
        build()
