"""Our own nested dissection, against METIS."""

import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu
from scipy.spatial import ConvexHull

import pyfns
from pyfns.core.ad import Pattern
from pyfns.core.ad.ordering import elimination_order
from pyfns.support.threads import thread_share


def of_triangles(triangles):
    n = triangles.max() + 1
    return sp.coo_array(
        (np.ones(triangles.size), (triangles.ravel(), np.roll(triangles, 1, 1).ravel())), (n, n)
    )


def pattern_of(graph):
    return Pattern.from_edges(graph.shape[0], *sp.coo_array(graph).nonzero())


def without_metis(pattern):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "pymetis", None)
        order = elimination_order(pattern)
    assert np.array_equal(np.sort(order), np.arange(pattern.n))
    return order


def flops(pattern, order):
    """The sum of the squared column counts of SuperLU's factor."""
    values = np.where(pattern.rows == pattern.cols, np.diff(pattern.positions.indptr)[pattern.rows], -1.0)
    matrix = pattern.matrix(values)[order][:, order].tocsc()
    factor = splu(matrix, permc_spec="NATURAL", diag_pivot_thresh=0, relax=1, options={"SymmetricMode": True})
    return np.sum(np.diff(factor.L.indptr).astype(float) ** 2)


@pytest.fixture(scope="module")
def graphs(recorded):
    rng = np.random.default_rng(0)
    meshes = {name: pyfns.read_mesh(recorded / f"{name}_mesh.rds") for name in ("small", "study", "utm_hole")}
    meshes["rainfall"] = pyfns.make_mesh(pyfns.datasets.rainfall()[["x", "y"]])
    graphs = {name: of_triangles(mesh.triangles) for name, mesh in meshes.items()}
    points = rng.normal(size=(5000, 3))
    graphs["sphere"] = of_triangles(ConvexHull(points / np.linalg.norm(points, axis=1)[:, None]).simplices)
    one = graphs["small"] + graphs["small"].T + sp.eye_array(graphs["small"].shape[0])
    graphs["copies"] = sp.kron(sp.eye_array(9), one)
    graphs["chain"] = sp.kron(sp.eye_array(9) + sp.eye_array(9, k=1), one)
    n = graphs["study"].shape[0]
    members = sp.coo_array(
        (np.ones(5000), (rng.integers(20, size=5000), rng.integers(n, size=5000))), (20, n)
    )
    graphs["hubs"] = sp.block_array([[graphs["study"], None], [members, sp.eye_array(20)]])
    return graphs


@pytest.mark.parametrize(
    "name", ["small", "study", "utm_hole", "rainfall", "sphere", "copies", "chain", "hubs"]
)
def test_the_flops_are_near_those_of_metis(graphs, name):
    pytest.importorskip("pymetis")
    pattern = pattern_of(graphs[name])
    assert flops(pattern, without_metis(pattern)) < 1.3 * flops(pattern, elimination_order(pattern))


@pytest.mark.parametrize("n", [2, 64, 65, 700])
def test_odd_graphs_are_ordered(n):
    nodes, rng = np.arange(n), np.random.default_rng(n)
    star = Pattern.from_edges(n, nodes, 0 * nodes)
    assert flops(star, without_metis(star)) == 4 * (n - 1) + 1  # no fill
    path = Pattern.from_edges(n, nodes[1:], nodes[:-1])
    assert flops(path, without_metis(path)) <= 9 * n
    without_metis(pattern_of(np.ones((n, n))))
    without_metis(Pattern.from_edges(n, nodes, nodes // 2 * 2))
    for edges in (n // 2, 3 * n, 40 * n):
        without_metis(Pattern.from_edges(n, *rng.integers(n, size=(2, edges))))


def test_threads_do_not_change_the_order():
    line = sp.eye_array(240, k=1)
    pattern, orders = pattern_of(sp.kronsum(line, line)), []
    for threads in (1, 3):
        with thread_share(threads):
            orders.append(without_metis(pattern))
    assert np.array_equal(*orders)


def test_a_fit_is_the_same_without_metis(monkeypatch, small_mesh, small_obs):
    def fit():
        mesh = pyfns.Mesh(small_mesh.vertices + rng.uniform(0, 1e-13), small_mesh.triangles)  # analysed anew
        return pyfns.fit("z ~ depth", small_obs, loc=("x", "y"), mesh=mesh)

    rng = np.random.default_rng(0)
    usual = fit()
    monkeypatch.setitem(sys.modules, "pymetis", None)
    own = fit()
    assert own.loglik == pytest.approx(usual.loglik, abs=1e-6)
    np.testing.assert_allclose(own.predict(), usual.predict(), atol=1e-6)
