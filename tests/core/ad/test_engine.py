"""The sparse engine and its JAX operations, against dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numba import njit
from threadpoolctl import threadpool_info, threadpool_limits

from pyfns.core import ad
from pyfns.core.ad import dense, multifrontal, schedule
from pyfns.core.ad.backend import get_backend
from pyfns.support.compiling import at


def make_pattern(kind, rng):
    if kind == "grid":
        v = np.arange(18 * 17).reshape(18, 17)
        pairs = [(v[1:], v[:-1]), (v[:, 1:], v[:, :-1]), (v[1:, 1:], v[:-1, :-1])]
        return ad.Pattern.from_edges(v.size, *(np.concatenate([p[s].ravel() for p in pairs]) for s in (0, 1)))
    if kind == "dense":
        return ad.Pattern.from_edges(70, *np.tril_indices(70))
    if kind == "star":
        return ad.Pattern.from_edges(150, np.zeros(150, int), np.arange(150))
    n, edges = {"random": (200, 700), "forest": (120, 70), "diagonal": (9, 0), "single": (1, 0)}[kind]
    return ad.Pattern.from_edges(n, rng.integers(n, size=edges), rng.integers(n, size=edges))


def make_values(pattern, b, rng):
    """Indefinite, and for even `b` with a zero diagonal, so that pivoting is needed."""
    values = rng.normal(size=(pattern.nnz, b, b))
    degree = np.bincount(np.r_[pattern.rows, pattern.cols]) * b * rng.choice([-1, 1], pattern.n)
    values[: pattern.n] = degree[:, None, None] * np.eye(b)[::-1]
    return values


def densify(pattern, values):
    n, b = pattern.n, values.shape[1]
    half = jnp.where(pattern.rows == pattern.cols, 0.5, 1.0)[:, None, None]
    lower = jnp.zeros((n, n, b, b)).at[pattern.rows, pattern.cols].set(values * half)
    lower = lower.transpose(0, 2, 1, 3).reshape(n * b, n * b)
    return lower + lower.T


def assert_matches_dense(pattern, values, factor, rng):
    n, b = pattern.n, values.shape[1]
    matrix = np.zeros((n, b, n, b))
    matrix[pattern.rows, :, pattern.cols] = values
    matrix[pattern.cols, :, pattern.rows] = values.mT
    matrix = matrix.reshape(n * b, n * b)
    inverse = np.linalg.inv(matrix)
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    expected = inverse.reshape(n, b, n, b)[pattern.rows, :, pattern.cols]
    np.testing.assert_allclose(factor.selected_inverse(), expected, atol=1e-11)
    for k in (1, 13):
        rhs = rng.normal(size=(n, b, k))
        np.testing.assert_allclose(factor.solve(rhs).reshape(-1, k), inverse @ rhs.reshape(-1, k), atol=1e-10)


@pytest.mark.parametrize("kind", ["forest", "diagonal"])
def test_small_trees_share_a_task(kind):
    rng = np.random.default_rng(1)
    pattern = make_pattern(kind, rng)
    values, solver = make_values(pattern, 2, rng), get_backend("cpu", 1).analyse(pattern, 2)
    assert (solver.tree.parent < 0).sum() > 5 and len(solver.schedule().ranges) == 1
    assert_matches_dense(pattern, values, solver.factor(values), rng)


@pytest.mark.parametrize("b", [1, 2, 5])
@pytest.mark.parametrize("kind", ["grid", "dense", "star", "random", "forest", "diagonal", "single"])
def test_factor_matches_dense_algebra_on_any_pattern_and_thread_count(kind, b, monkeypatch):
    monkeypatch.setattr(schedule, "_SMALLEST_TASK", 0)
    rng = np.random.default_rng(0)
    pattern = make_pattern(kind, rng)
    values = make_values(pattern, b, rng)
    serial, threaded = (get_backend("cpu", t).analyse(pattern, b).factor(values) for t in (1, 3))
    assert_matches_dense(pattern, values, threaded, rng)
    assert serial.logdet == pytest.approx(threaded.logdet, abs=1e-11)
    np.testing.assert_allclose(serial.selected_inverse(), threaded.selected_inverse(), atol=1e-14)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("kind", ["grid", "star", "forest"])
def test_fronts_that_take_turns_in_the_shared_space_match_dense_algebra(kind, threads, monkeypatch):
    monkeypatch.setattr(schedule, "_LARGEST_TASK", 0)
    rng = np.random.default_rng(0)
    pattern = make_pattern(kind, rng)
    values, solver = make_values(pattern, 3, rng), get_backend("cpu", threads).analyse(pattern, 3)
    assert len(solver.schedule().ranges) == len(solver.tree.parent)
    assert_matches_dense(pattern, values, solver.factor(values), rng)


@njit
def product(turned, m, n, k, a, b, beta, c):
    dense.gemm(turned, m, n, k, -0.5, at(a, 0), len(a), at(b, 0), len(b), beta, at(c, 1), len(c))


@pytest.mark.parametrize("beta", [0.0, 1.0])
@pytest.mark.parametrize("turned", [False, True])
def test_products_of_any_shape_are_right_and_stay_within_their_result(turned, beta):
    dense.link()
    rng = np.random.default_rng(0)
    shapes = [(m, n, k) for m in range(1, 75) for n, k in ((1, 3), (6, 1), (11, 7))]
    for m, n, k in [*shapes, (40, 13, 191), (9, 7, 400), (520, 515, 3)]:
        a, b = rng.normal(size=(k, m + 2)).T, rng.normal(size=(k, n) if turned else (n, k)).T
        c = rng.normal(size=(n + 1, m + 2)).T
        expected = c.copy()
        expected[1:-1, :n] = beta * c[1:-1, :n] - 0.5 * a[:m] @ (b.T if turned else b)
        c[1:-1, :n] += 0 if beta else np.nan
        product(dense.TRANSPOSED if turned else dense.PLAIN, m, n, k, a, b, beta, c)
        np.testing.assert_allclose(c, expected, atol=1e-12)


@pytest.mark.parametrize("kind", ["grid", "dense", "star", "forest"])
def test_nodes_of_differing_sizes_match_dense_algebra(kind, monkeypatch):
    monkeypatch.setattr(schedule, "_SMALLEST_TASK", 0)
    rng = np.random.default_rng(0)
    graph = make_pattern(kind, rng)
    sizes = rng.choice([1, 2, 7], graph.n)
    rows = np.split(np.arange(sizes.sum()), np.cumsum(sizes)[:-1])
    blocks = [np.ix_(rows[i], rows[j]) for i, j in zip(graph.rows, graph.cols, strict=True)]
    matrix, rhs = np.zeros((sizes.sum(),) * 2), rng.normal(size=(sizes.sum(), 3))
    for block in blocks:
        matrix[block] = rng.normal(size=matrix[block].shape)
    matrix += matrix.T
    for block in blocks[: graph.n]:
        matrix[block] += rng.choice([-1, 1]) * len(matrix) * np.eye(len(block[0]))[::-1]
    solver = get_backend("cpu", 3).analyse(ad.Pattern(graph.n, graph.rows, graph.cols, sizes))
    factor, inverse = (
        solver.factor(np.concatenate([matrix[b].ravel() for b in blocks])),
        np.linalg.inv(matrix),
    )
    assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(rhs), inverse @ rhs, atol=1e-12)
    expected = np.concatenate([inverse[b].ravel() for b in blocks])
    np.testing.assert_allclose(factor.selected_inverse(), expected, atol=1e-12)


def test_callers_in_several_threads_do_not_disturb_each_other_or_blas(monkeypatch):
    monkeypatch.setattr(schedule, "_SMALLEST_TASK", 0)
    rng = np.random.default_rng(1)
    pattern = make_pattern("grid", rng)
    solver = get_backend("cpu", 2).analyse(pattern, 6)
    matrices = [make_values(pattern, 6, rng) for _ in range(8)]
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        together = list(pool.map(lambda v: solver.factor(v).selected_inverse(), matrices))
        assert threadpool_info() == before
    for values, result in zip(matrices, together, strict=True):
        np.testing.assert_allclose(result, solver.factor(values).selected_inverse(), atol=1e-14)


@pytest.mark.parametrize("b", [1, 3])
def test_operations_and_their_derivatives_match_dense_algebra(b, monkeypatch):
    rng = np.random.default_rng(2)
    pattern = make_pattern("forest", rng)
    values = make_values(pattern, b, rng) + 0.1 * rng.normal(size=(pattern.nnz, b, b))
    rhs = rng.normal(size=(pattern.n, b, 2))

    def sparse(values, rhs):
        values = values if b > 1 else values.ravel()
        matrix = ad.factor(pattern, values)
        return ad.logdet(matrix) + jnp.sum(
            jnp.sin(ad.solve(matrix, rhs)) * ad.matvec(pattern, values, rhs**2)
        )

    def dense(values, rhs):
        matrix, rhs = densify(pattern, values), rhs.reshape(-1, 2)
        return jnp.linalg.slogdet(matrix)[1] + jnp.sum(
            jnp.sin(jnp.linalg.solve(matrix, rhs)) * (matrix @ rhs**2)
        )

    calls, factor = [], multifrontal.MultifrontalSolver.factor
    monkeypatch.setattr(multifrontal.MultifrontalSolver, "factor", lambda *a: calls.append(1) or factor(*a))
    ours, theirs = (jax.jit(jax.value_and_grad(f, (0, 1))) for f in (sparse, dense))
    for step, scale in enumerate((1.0, 1.5), start=1):
        results = (jax.tree.leaves(f(values * scale, rhs)) for f in (ours, theirs))
        for got, expected in zip(*results, strict=True):
            np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-9)
        assert len(calls) == step  # one factorisation serves the value and the gradient
    slopes = [jax.jit(lambda v, f=f: jax.jvp(f, (v, rhs), (v**2, rhs))[1])(values) for f in (sparse, dense)]
    np.testing.assert_allclose(*slopes, rtol=1e-9)


def test_failures_are_named_and_never_silent():
    pattern = ad.Pattern.from_edges(2, [1], [0])
    with pytest.raises(ad.FactorisationError, match="singular"):
        ad.factor(pattern, np.ones(3))
    with pytest.raises(ad.FactorisationError, match="not finite"):
        ad.factor(pattern, np.array([1.0, 1.0, np.nan]))
    with pytest.raises(ValueError, match="shape"):
        ad.factor(pattern, np.ones(4))
    logdet = jax.jit(lambda v: ad.logdet(ad.factor(pattern, v)))
    with pytest.warns(RuntimeWarning, match="singular"):
        assert np.isnan(logdet(np.ones(3)))
    with pytest.raises(NotImplementedError, match="first derivatives"):
        jax.hessian(logdet)(np.array([2.0, 2.0, 1.0]))
