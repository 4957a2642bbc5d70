"""`pyfns.core.ad` as users call it, against dense algebra."""

import warnings
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import stand_ins

from pyfns.core import ad
from pyfns.errors import InputError


def laplacian(side, seed=0):
    """Of a grid with random weights. It is singular, but rounding leaves it no pivot of exactly zero."""
    path = sp.eye_array(side, k=1)
    W = sp.csr_array(sp.kronsum(path, path))
    W.data = W.data * np.random.default_rng(seed).uniform(0.5, 2, W.nnz)
    W = W + W.T
    return sp.diags_array(W.sum(axis=1)) - W


R, N = laplacian(4), 16
PATTERN = ad.Pattern.from_scipy(R)
ROUGH, EYE = PATTERN.values(R), PATTERN.values(sp.eye_array(N))
Y = np.random.default_rng(1).normal(size=(N, 2))
THETAS = np.array([[1.0, 0.5], [0.3, 2.0], [2.0, 0.01]])


@pytest.fixture(params=["cpu", "xla", "cholmod", "cudss"])
def backend(request):
    if request.param == "cholmod":
        stand_ins.require("sksparse")
    with stand_ins.cudss() if request.param == "cudss" else nullcontext():
        yield request.param


@pytest.mark.parametrize("block", [1, 2, 4])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array, np.array])
def test_a_matrix_comes_back_from_its_pattern(form, block):
    matrix = form(R.toarray())
    pattern = ad.Pattern.from_scipy(matrix, block=block)
    values = pattern.values(matrix, block)
    np.testing.assert_array_equal(pattern.matrix(values).toarray(), R.toarray())
    np.testing.assert_allclose(pattern.matrix(jnp.asarray(values)) @ Y, R @ Y, atol=1e-14)


def test_a_pattern_holds_every_stored_entry_and_is_not_shared_with_its_matrices():
    repeated = sp.coo_array(([1, 1, 2, 0], ([2, 2, 0, 1], [0, 0, 2, 0])), shape=(4, 4))
    pattern = ad.Pattern.from_scipy(repeated, np.eye(4, dtype=bool)[::-1])
    assert list(zip(pattern.rows[4:], pattern.cols[4:], strict=True)) == [(1, 0), (2, 0), (2, 1), (3, 0)]
    values = pattern.values(repeated)
    assert values.tolist() == [0, 0, 0, 0, 0, 2, 0, 0]
    pattern.matrix(values).eliminate_zeros()
    assert pattern.matrix(np.ones(8)).nnz == 12
    assert repeated.nnz == 4


def test_a_product_that_is_symmetric_up_to_rounding_is_taken():
    A = np.random.default_rng(0).normal(size=(30, 20)) * np.logspace(-8, 8, 20)
    product = A.T @ (np.linspace(0.1, 3, 30)[:, None] * A)
    assert (product != product.T).any()
    assert ad.Pattern.from_scipy(product).nnz == 210


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: ad.Pattern.from_scipy(sp.tril(R)),
            r"not symmetric: it has 0.0 at \(0, 1\) and -\S+ at \(1, 0\)",
        ),
        (lambda: PATTERN.values(R + 1e-6 * sp.eye_array(N, k=4)), "not symmetric"),
        (
            lambda: ad.factor(ad.Pattern.from_scipy([[1]]), [[[1, 2], [0, 1]]]),
            r"not symmetric .* values\[0\]",
        ),
        (
            lambda: PATTERN.values(R @ R),
            r"does not fit the pattern, which lacks its entry \(2, 0\) and 33 more",
        ),
        (lambda: ad.Pattern.from_scipy(np.eye(N)).values(R), "does not fit the pattern"),
        (lambda: PATTERN.values(np.eye(3)), "has 3 rows, and its pattern has 16"),
        (lambda: PATTERN.values(R * np.nan), "has nan at"),
        (lambda: ad.Pattern.from_scipy(np.ones((2, 3))), "square"),
        (lambda: ad.Pattern.from_scipy(R * 1j), "real numbers"),
        (lambda: ad.Pattern.from_scipy(R, np.eye(3)), r"sizes \[3, 16\]"),
        (lambda: ad.Pattern.from_scipy(), "No matrix"),
        (lambda: ad.Pattern.from_scipy(R, block=3), "blocks of 3"),
        (lambda: ad.Pattern.from_scipy(R, block=0), "block is 0"),
        (lambda: PATTERN.matrix(R.tocsr().data), "do not fit the pattern"),
        (lambda: jax.jit(lambda v: ad.factor(PATTERN, v))(ROUGH[1:]), "do not fit the pattern"),
        (lambda: ad.factor(PATTERN, R), r"pattern.values\(matrix\)"),
        (lambda: ad.factor(PATTERN, EYE * 1j), "real numbers"),
        (lambda: ad.factor(R, EYE), "Pattern.from_scipy"),
        (lambda: ad.factor(PATTERN, EYE, "gpu"), "backend is 'gpu'"),
        (lambda: ad.logdet(R), "not factorised"),
        (lambda: ad.solve(EYE, Y), "not factorised"),
        (lambda: ad.matvec(PATTERN, EYE, Y.ravel()), "does not fit a matrix of 16 rows"),
        (lambda: jax.jit(ad.solve)(ad.factor(PATTERN, EYE), Y.T), "does not fit a matrix of 16 rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def sparse(theta, y, backend, weight):
    values = theta[0] * ROUGH + theta[1] * EYE
    matrix = ad.factor(PATTERN, values, backend)
    rest = jnp.sum(jnp.sin(ad.solve(matrix, y)) * ad.matvec(PATTERN, values, y))
    return rest + weight * ad.logdet(matrix) if weight else rest


def dense(theta, y, weight):
    matrix = theta[0] * R.toarray() + theta[1] * np.eye(N)
    return (
        jnp.sum(jnp.sin(jnp.linalg.solve(matrix, y)) * (matrix @ y)) + weight * jnp.linalg.slogdet(matrix)[1]
    )


@pytest.fixture(scope="module")
def expected():
    """Values and gradients at each of `THETAS`, without the log-determinant and with it."""
    step = jax.jit(jax.vmap(jax.value_and_grad(dense, (0, 1)), (0, None, None)))
    return [list(map(np.asarray, jax.tree.leaves(step(THETAS, Y, weight)))) for weight in (0.0, 1.0)]


def test_values_and_gradients_under_jit_and_vmap(backend, expected):
    weight = int(backend in ("cpu", "xla"))
    step = jax.vmap(jax.value_and_grad(lambda theta, y: sparse(theta, y, backend, weight), (0, 1)), (0, None))
    for got, wanted in zip(jax.tree.leaves(jax.jit(step)(THETAS, Y)), expected[weight], strict=True):
        np.testing.assert_allclose(got, wanted, rtol=1e-9, atol=1e-9)
    assert float(sparse(THETAS[0], Y, backend, 1)) == pytest.approx(expected[1][0][0], abs=1e-10)
    if not weight:
        with pytest.raises(InputError, match=f"'{backend}' back end has no selected inverse"):
            jax.jit(jax.grad(lambda theta: sparse(theta, Y, backend, 1)))(THETAS[0])
        with pytest.raises(InputError, match=f"'{backend}' back end takes no block"):
            ad.factor(PATTERN, EYE[:, None, None] * np.eye(2), backend)


@pytest.mark.parametrize("backend", ["cpu", pytest.param("xla", marks=pytest.mark.large)])
def test_grad_and_vmap_need_no_jit_and_solves_have_second_derivatives(backend, expected):
    np.testing.assert_allclose(jax.grad(sparse)(THETAS[1], Y, backend, 1), expected[1][1][1], rtol=1e-9)
    matrix = ad.factor(PATTERN, ROUGH + EYE, backend)
    solved = jax.vmap(ad.solve, (None, 1), 1)(matrix, Y)
    np.testing.assert_allclose(R @ solved + solved, Y, atol=1e-13)
    ours = jax.jit(jax.hessian(lambda theta: sparse(theta, Y, backend, 0)))(THETAS[0])
    np.testing.assert_allclose(ours, jax.jit(jax.hessian(dense))(THETAS[0], Y, 0.0), rtol=1e-9)


@pytest.mark.parametrize("backend", ["cpu", pytest.param("xla", marks=pytest.mark.large)])
def test_a_factor_passes_through_jit_and_a_new_one_compiles_nothing(backend):
    both = jax.jit(lambda matrix: (ad.logdet(matrix), ad.solve(matrix, Y)))
    make = jax.jit(lambda values: ad.factor(PATTERN, values, backend))
    for shift, matrix in [*((s, ad.factor(PATTERN, ROUGH + s * EYE, backend)) for s in (1, 2)), (3, None)]:
        assert both._cache_size() <= 1
        logdet, solved = both(matrix or make(ROUGH + shift * EYE))
        assert float(logdet) == pytest.approx(np.linalg.slogdet(R.toarray() + shift * np.eye(N))[1])
        np.testing.assert_allclose(R @ solved + shift * solved, Y, atol=1e-13)


def test_blocks_take_the_vectors_of_the_whole_matrix():
    whole = R + sp.eye_array(N)
    pattern = ad.Pattern.from_scipy(whole, block=2)
    values = pattern.values(whole, 2)
    np.testing.assert_allclose(ad.matvec(pattern, values, Y), whole @ Y, atol=1e-13)
    for rhs in (Y, Y.reshape(8, 2, 2)):
        np.testing.assert_allclose(
            whole @ ad.solve(ad.factor(pattern, values), rhs).reshape(N, 2), Y, atol=1e-13
        )


def test_a_singular_matrix_raises_or_gives_nan_and_spoils_no_other(backend):
    for values in (ROUGH, 0 * ROUGH):
        with pytest.raises(ad.FactorisationError, match=r"singular|not positive definite"):
            ad.factor(PATTERN, values, backend)

    def results(values):
        matrix = ad.factor(PATTERN, values, backend)
        slope = jax.grad(lambda y: ad.solve(matrix, y).sum())(Y)
        return jnp.append(ad.solve(matrix, Y), ad.logdet(matrix)), slope

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        found = jax.block_until_ready(jax.jit(jax.vmap(results))(np.stack([ROUGH, ROUGH + EYE, 0 * ROUGH])))
    for result in found:
        assert np.isnan(result[::2]).all()
        assert np.isfinite(result[1]).all()
    assert any("The result is NaN" in str(warning.message) for warning in said) == (backend != "xla")


def test_singularity_is_judged_whatever_the_units_of_the_rows():
    pattern = ad.Pattern.from_scipy(laplacian(30))
    for seed in range(20):
        units = sp.diags_array(10 ** np.random.default_rng(seed).uniform(-seed, seed, 900))
        singular = laplacian(30, seed)
        with pytest.raises(ad.FactorisationError, match="singular"):
            ad.factor(pattern, pattern.values(units @ singular @ units))
        nearly = singular + 1e-10 * sp.eye_array(900)
        plain, scaled = (
            ad.logdet(ad.factor(pattern, pattern.values(m))) for m in (nearly, units @ nearly @ units)
        )
        assert float(scaled) - 2 * np.log(units.diagonal()).sum() == pytest.approx(float(plain), abs=1e-3)


def test_an_indefinite_matrix_is_solved_or_refused_but_never_solved_wrongly():
    n = 400
    coupling, y = sp.eye_array(n, k=1) + sp.eye_array(n, k=-1), np.cos(np.arange(n))
    tiny = 1e-14 * sp.diags_array(np.random.default_rng(0).uniform(1, 2, n))
    whole = coupling + 0.3 * (sp.eye_array(n, k=20) + sp.eye_array(n, k=-20)) + tiny
    pattern = ad.Pattern.from_scipy(whole)
    with pytest.raises(ad.FactorisationError, match="leading block"):
        ad.factor(pattern, pattern.values(whole))
    pattern = ad.Pattern.from_scipy(whole, block=2)
    np.testing.assert_allclose(
        whole @ ad.solve(ad.factor(pattern, pattern.values(whole, 2)), y), y, atol=1e-8
    )
