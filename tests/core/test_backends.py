"""One suite that every back end passes against dense algebra."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import cache

import dense
import jax
import numpy as np
import pandas as pd
import pytest
import stand_ins
from jax.flatten_util import ravel_pytree
from scipy.spatial import Delaunay

import pyfns
from pyfns import Model, Params
from pyfns.core.ad import FactorisationError, Pattern
from pyfns.core.ad.backend import BACKENDS, get_backend
from pyfns.core.rational import clenshaw_lord
from pyfns.core.replicates.likelihood import ReplicateEvaluation
from pyfns.models.model import elements_of
from pyfns.models.params import from_vector

NU = 0  # its place in phi
LOC, BOX = ("x", "y"), (0.0, 6.0, 0.0, 6.0)
VARIANTS = {"cholmod 0.5 stand-in": stand_ins.cholmod_05, "cudss stand-in": stand_ins.cudss}


@pytest.fixture(
    scope="module",
    params=[
        *(pytest.param(name, marks=[pytest.mark.gpu] * (name == "cudss")) for name in BACKENDS),
        *VARIANTS,
        pytest.param("xla on a GPU", marks=pytest.mark.gpu),
    ],
)
def backend(request):
    if request.param == "cholmod":
        stand_ins.require("sksparse")
    if request.param == "xla on a GPU":
        assert jax.default_backend() == "gpu", "JAX sees no GPU: pip install 'jax[cuda12]'"
    with VARIANTS.get(request.param, nullcontext)():
        yield request.param.split()[0]


rng = np.random.default_rng(0)
vertices = np.mgrid[-1:7:9j, -1:7:9j].reshape(2, -1).T
vertices += rng.uniform(-0.2, 0.2, vertices.shape) * (np.abs(vertices - 3) < 4)
MESH = pyfns.Mesh(vertices, Delaunay(vertices).simplices)
DEPTH = np.sin(vertices[:, 0]) + 0.3 * vertices[:, 1]


def rows(points, year):
    return pd.DataFrame(points, columns=LOC).assign(
        w=rng.normal(size=len(points)), se=rng.uniform(0.05, 0.2, len(points)), year=year
    )


# Two years share their locations, and the third has its own. 70 rows are more than one call of a library takes.
shared = rng.uniform(0, 6, (70, 2))
DATA = pd.concat([rows(shared, 0), rows(shared, 1), rows(rng.uniform(0, 6, (25, 2)), 2)], ignore_index=True)
fields = np.linalg.cholesky(dense.covariance(MESH, Params(0.8, 3, 1, 0.2))) @ rng.normal(
    size=(MESH.vertices.shape[0], 3)
)
latent = np.vecdot(dense.projection(MESH, DATA[list(LOC)].to_numpy()), fields.T[DATA.year])
DATA["z"] = 1 + 0.5 * DATA.w + latent + 0.25 * rng.normal(size=len(DATA))
FEW, MANY = (rows(rng.uniform(0, 6, (n, 2)), np.arange(n) % 3) for n in (12, 260))

COEFS = 0.8 * rng.normal(size=(4, 3))
COVARIATES = {"range": {"depth": DEPTH}, "sigma": {"depth": DEPTH}, "anisotropy": {"depth": DEPTH}}
PLAIN = {"rational": "pade", "nonstationary": 3, "box": BOX}
ALL_VARYING = ("range", "sigma", "anisotropy", "noise")
# Each case has three terms, so that "xla" compiles for one block size.
CASES = {
    "fractional": (Model(**PLAIN), Params(0.6, 3, 1.2, 0.3, (0.2, -0.1), COEFS, BOX), {}),
    "everything": (
        Model(**PLAIN, order=1, varying=ALL_VARYING, background=True, covariates=COVARIATES),
        Params(
            *(1.4, 2, 0.8, 0.3, (-0.3, 0.2), COEFS, BOX),
            noise_coefs=[0.5, -0.4, 0.3],
            effects={"range:depth": 0.2, "sigma:depth": -0.1, "vx:depth": 0.15, "vy:depth": -0.05},
            background=(9, 0.6),
        ),
        {"repl": "year", "noise_sd": "se"},
    ),
    "nu 3.6": (
        Model(**PLAIN, nu=3.6, order=1),
        Params(3.6, 3, 1, 0.3, (0.1, 0.1), COEFS, BOX),
        {},
    ),
    "nu 5": (Model(nu=5), Params(5, 3, 1, 0.3, (0.1, 0.3)), {}),
}


def kriging(model, params, options):
    """The dense reference. It takes the rational function straight from its definition, not from the tables."""
    beta = (params.nu + 1) / 2
    whole, power = max(int(beta) - 1, 0), None
    if beta % 1:
        a, s = clenshaw_lord(model.order, beta - whole)

        def power(values):
            return values**-whole * (a / (values[:, None] + s)).sum(axis=1)

    points = DATA[list(LOC)].to_numpy()
    noise = dense.noise_variance(params, points) + ("noise_sd" in options) * DATA.se.to_numpy() ** 2
    V = dense.covariance(MESH, params, COVARIATES, power)
    return dense.Kriging(MESH, V, points, DATA.z.to_numpy(), design(DATA), noise, years(DATA, options))


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame.w])


def years(frame, options):
    return frame.year.to_numpy() * ("repl" in options)


def likelihood(case, backend):
    model, _, options = CASES[case]
    return pyfns.Likelihood("z ~ w", DATA, loc=LOC, mesh=MESH, model=model, backend=backend, **options)


def differences(function, point, held):
    steps = 1e-4 * np.eye(len(point))
    return np.array(
        [0 if i in held else (function(point + h) - function(point - h)) / 2e-4 for i, h in enumerate(steps)]
    )


@cache
def reference(case):
    return kriging(*CASES[case])


@cache
def dense_gradient(case):
    """In the core's vector."""
    model, params, options = CASES[case]
    problem, phi = likelihood(case, "cpu")._at(params)
    held = [NU] * (model.nu is not None)
    return differences(lambda x: kriging(model, from_vector(x, problem.structure), options).reml, phi, held)


@pytest.mark.parametrize("case", CASES)
def test_value_and_gradient(backend, case):
    lik, params = likelihood(case, backend), CASES[case][1]
    assert lik(params) == pytest.approx(reference(case).reml, abs=1e-6)
    gradient = ReplicateEvaluation(*lik._at(params), gradient=True).gradient
    np.testing.assert_allclose(gradient, dense_gradient(case), rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("case", ["everything", "nu 3.6"])
def test_jax_gives_the_same_value_and_gradient(backend, case):
    lik, params = likelihood(case, backend), CASES[case][1]
    value, gradient = jax.jit(jax.value_and_grad(lik))(params)
    assert value == pytest.approx(reference(case).reml, abs=1e-6)
    by_log = replace(
        gradient,
        **{name: getattr(gradient, name) * getattr(params, name) for name in ("range", "sigma", "noise")},
        background=None if params.background is None else gradient.background * params.background,
    )
    table = lik._at(params)[0].structure.table
    in_params = np.argsort([list(vars(params)).index(p.field) for p in table.owners], kind="stable")
    np.testing.assert_allclose(ravel_pytree(by_log)[0], dense_gradient(case)[in_params], rtol=2e-5, atol=2e-5)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("new", [FEW, MANY], ids=["few points", "more than the vertices"])
def test_predictions(backend, case, new):
    (model, params, options), points = CASES[case], new[list(LOC)].to_numpy()
    got = likelihood(case, backend).predict(params, new, parts=model.background)
    mean, covariance = reference(case).predict(points, design(new), years(new, options))
    noise = dense.noise_variance(params, points) + ("noise_sd" in options) * new.se**2
    expected = {
        "mean": mean,
        "sd": np.diag(covariance) ** 0.5,
        "sd_obs": (np.diag(covariance) + noise) ** 0.5,
    }
    if model.background:
        far = dense.background_covariance(MESH, params)
        mean, covariance = reference(case).predict(points, 0 * design(new), years(new, options), far)
        expected |= {"background": mean, "background_sd": np.diag(covariance) ** 0.5}
    for name, values in expected.items():
        np.testing.assert_allclose(got[name], values, atol=1e-7, err_msg=name)


def test_a_fit_reaches_the_maximum_of_the_dense_likelihood(backend):
    model, options = Model(nu=0.8, rational="pade"), {"repl": "year"}
    fit = pyfns.fit("z ~ w", DATA, loc=LOC, mesh=MESH, model=model, method="ml", backend=backend, **options)
    found, structure = kriging(model, fit.params, options), fit._record.structure
    assert fit.converged
    assert fit.loglik == pytest.approx(found.ml, abs=1e-6)
    np.testing.assert_allclose(fit.coef, found.coef, atol=1e-7)
    slopes = differences(
        lambda x: kriging(model, from_vector(x, structure), options).ml, fit._record.estimate.theta, [NU]
    )
    assert np.abs(slopes).max() < 0.2
    A = dense.projection(MESH, FEW[list(LOC)].to_numpy())
    local = fit.local(FEW[list(LOC)].to_numpy())
    np.testing.assert_allclose(local["marginal_sd"], np.diag(A @ found.V @ A.T) ** 0.5, atol=1e-7)


@cache
def automatic_fit(backend, variant=None):
    model, _, options = CASES["everything"]
    priors = pyfns.Priors(ns_range="auto", ns_sigma="auto", ns_anisotropy="auto", ns_noise="auto")
    model = replace(model, nu=0.8)
    return pyfns.fit(
        "z ~ w", DATA, loc=LOC, mesh=MESH, model=model, priors=priors, backend=backend, **options
    )


def test_a_fit_with_every_feature_and_automatic_penalties(backend, request):
    fit, default = automatic_fit(backend, request.node.name), automatic_fit("cpu")
    assert fit.converged
    assert fit.loglik == pytest.approx(kriging(fit.model, fit.params, CASES["everything"][2]).reml, abs=1e-6)
    np.testing.assert_allclose(fit._record.estimate.theta, default._record.estimate.theta, atol=1e-4)
    np.testing.assert_allclose(fit.sample(FEW, n=3, seed=1), default.sample(FEW, n=3, seed=1), atol=1e-3)


def definite(pattern, seed):
    """With some stored zeros, which a library must not drop from the pattern."""
    rng = np.random.default_rng(seed)
    values = rng.uniform(-1, 1, pattern.nnz) * (rng.random(pattern.nnz) < 0.8)
    values[: pattern.n] = 12
    return values


def test_many_factors_live_at_once_in_many_threads(backend):
    pattern = elements_of(MESH).pattern
    solver, matrices = get_backend(backend).analyse(pattern), [definite(pattern, seed) for seed in range(6)]
    sides = [np.random.default_rng(k).normal(size=(pattern.n, k)) for k in (0, 1, 70)] + [np.ones(pattern.n)]
    with ThreadPoolExecutor(3) as pool:
        factors = list(pool.map(solver.factor, matrices))
        for values, factor in zip(matrices, factors, strict=True):
            matrix = pattern.matrix(values).toarray()
            assert factor.logdet == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-10)
            for rhs, solution in zip(sides, pool.map(factor.solve, sides), strict=True):
                np.testing.assert_allclose(solution, np.linalg.solve(matrix, rhs), atol=1e-13)


def test_failures_are_named_and_leave_the_solver_usable(backend):
    engine = get_backend(backend)
    solver = engine.analyse(Pattern.from_edges(2, [1], [0]))
    bad = [([1.0, 1.0, 1.0], "singular|not positive definite"), ([1.0, np.nan, 0.0], "not finite")]
    if not engine.general:
        bad += [([1.0, 1.0, 2.0], "not positive definite"), ([-1.0, -1.0, 0.0], "not positive definite")]
    for values, message in bad:
        with pytest.raises(FactorisationError, match=message):
            solver.factor(np.array(values))
        assert solver.factor(np.array([2.0, 2.0, 1.0])).logdet == pytest.approx(np.log(3))
    with pytest.raises(ValueError, match="shape"):
        solver.factor(np.ones(4))
    good = solver.factor(np.array([2.0, 2.0, 1.0]))
    with pytest.raises(ValueError, match="shape"):
        good.solve(np.ones((3, 2)))
    if not engine.general:
        with pytest.raises(ValueError, match="no selected inverse"):
            good.selected_inverse()
        with pytest.raises(ValueError, match="no block matrices"):
            engine.analyse(elements_of(MESH).pattern, 2)
