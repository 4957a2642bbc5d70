"""The likelihood, its derivatives and predictions, against dense algebra and finite differences."""

from dataclasses import replace

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy.special import gamma, kv
from scipy.stats import multivariate_normal

import pyfns
from pyfns import Likelihood, Model, Params
from pyfns.core.field import Fields
from pyfns.core.replicates.likelihood import ReplicateEvaluation
from pyfns.core.solvers import BlockSolver, ObservationSolver, choose_solver
from pyfns.core.structure import RowVariances
from pyfns.core.traced import from_operations
from pyfns.inference.specification import project
from pyfns.models.params import from_vector

LOC, BOX = ["x", "y"], (0.0, 10.0, 0.0, 10.0)
ALL_PARTS = ("range", "sigma", "anisotropy", "noise")


def grid_mesh(cells, low, high):
    side = np.linspace(low, high, cells + 1)
    v = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)
    a, b, c, d = v[:-1, :-1], v[:-1, 1:], v[1:, 1:], v[1:, :-1]
    triangles = np.concatenate([np.stack(t, axis=-1).reshape(-1, 3) for t in ((a, b, c), (a, d, c))])
    return pyfns.Mesh(np.stack(np.meshgrid(side, side), axis=-1).reshape(-1, 2), triangles)


TINY = grid_mesh(10, -1, 11)
SLOPE = {"slope": TINY.vertices[:, 0] + np.sin(TINY.vertices[:, 1]) + 50}
COVARIATES = {"range": SLOPE, "sigma": SLOPE, "anisotropy": SLOPE}


def varying(nu, functions=3, **more):
    coefs = np.random.default_rng(functions).normal(size=(4, functions)) * 1.5 / functions**0.5
    return Params(nu, 3.0, 1.1, 0.25, (0.3, -0.2), coefs, BOX, **more)


def everything(nu, subgrid=False):
    model = Model(
        nu=nu, nonstationary=3, varying=ALL_PARTS, background=True, covariates=COVARIATES, subgrid=subgrid
    )
    effects = {"range:slope": 0.03, "sigma:slope": -0.04, "vx:slope": 0.02, "vy:slope": -0.05}
    return model, varying(nu or 0.7, noise_coefs=[1.0, -2.0, 0.5], effects=effects, background=(12.0, 0.6))


@pytest.fixture(scope="module")
def replicated(small_obs):
    """Replicates a and b share their locations, in another order and with other covariates. c has its own."""
    first = small_obs[:30].assign(se=np.linspace(0, 0.3, 30))
    second = first[::-1].assign(z=small_obs.z[100:130].to_numpy(), depth=small_obs.depth[130:160].to_numpy())
    frames = [first.assign(year="a"), second.assign(year="b"), small_obs[30:55].assign(year="c", se=0.1)]
    return pd.concat(frames, ignore_index=True)


def field_of(problem, phi):
    return Fields(problem.structure, phi, problem.backend)


def design(frame):
    return np.column_stack([np.ones(len(frame)), frame.depth])


def kriging(mesh, params, data, covariates=None, power=None):
    points = data[LOC].to_numpy()
    noise = dense.noise_variance(params, points) + np.asarray(data.get("se", 0.0)) ** 2
    V = dense.covariance(mesh, params, covariates, power)
    return dense.Kriging(
        mesh, V, points, data.z.to_numpy(), design(data), noise, np.asarray(data.get("year", 0))
    )


@pytest.mark.parametrize("nu", [0.3, 0.6, 1.0, 1.4, 1.9, 2.5])
def test_the_rational_step_meets_the_exact_matrix_power(nu, small_mesh, small_obs):
    params, new = varying(nu, 8), small_obs[:40].assign(x=lambda f: 10 - f.x)
    exact = kriging(small_mesh, params, small_obs)
    for order, tolerance in ((2, 0.1), (4, 0.005)):
        lik = Likelihood(
            "z ~ depth", small_obs, loc=LOC, mesh=small_mesh, model=Model(order=order, nonstationary=8)
        )
        assert lik(params) == pytest.approx(exact.reml, abs=tolerance)
    predicted, (mean, covariance) = lik.predict(params, new), exact.predict(new[LOC].to_numpy(), design(new))
    np.testing.assert_allclose(predicted["mean"], mean, atol=1e-3, rtol=0)
    np.testing.assert_allclose(predicted["sd"], np.sqrt(np.diag(covariance)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("nu", [2.99, 3, 3.6, 4.8, 5, 5.5])
def test_large_fixed_nu_meets_the_exact_matrix_power(nu, small_obs):
    lik = Likelihood("z ~ depth", small_obs, loc=LOC, mesh=TINY, model=Model(nu=nu, order=4, nonstationary=3))
    exact = kriging(TINY, varying(nu), small_obs).reml
    assert lik(varying(nu)) == pytest.approx(exact, abs=1e-9 if nu in (3, 5) else 0.005)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_block_and_observation_routes_agree_on_the_study_mesh(order, recorded):
    mesh, data = pyfns.read_mesh(recorded / "study_mesh.rds"), pd.read_csv(recorded / "study_obs.csv")
    lik = Likelihood("z ~ 0", data, loc=LOC, mesh=mesh, model=Model(order=order, nonstationary=8))
    for nu, range_ in ((0.5, 2), (0.5, 20), (1.6, 20)):
        problem, phi = lik._at(replace(varying(nu, 8), range=range_, noise=0.1))
        block, observation = (
            ReplicateEvaluation(replace(problem, solver=r), phi).value
            for r in (BlockSolver, ObservationSolver)
        )
        assert block == pytest.approx(observation, abs=1e-6)


@pytest.mark.parametrize("solver", [BlockSolver, ObservationSolver])
def test_fixed_effects_replicates_and_every_option_meet_dense_algebra(solver, replicated, monkeypatch):
    monkeypatch.setattr("pyfns.core.replicates.likelihood.choose_solver", lambda *a, **k: solver)
    monkeypatch.setattr("pyfns.core.replicates.kriging.choose_solver", lambda *a, **k: solver)
    model, params = everything(1)
    lik = Likelihood("z ~ depth", replicated, loc=LOC, mesh=TINY, repl="year", model=model, noise_sd="se")
    exact = kriging(TINY, params, replicated, COVARIATES)
    problem, phi = lik._at(params)
    assert len(problem.data.groups) == 2
    assert lik(params) == pytest.approx(exact.reml, abs=1e-9)
    assert ReplicateEvaluation(replace(problem, reml=False), phi).value == pytest.approx(exact.ml, abs=1e-9)
    proper = multivariate_normal(cov=exact.S + exact.X @ exact.X.T / 0.3).logpdf(replicated.z)
    assert ReplicateEvaluation(replace(problem, fixed_precision=0.3), phi).value == pytest.approx(
        proper, abs=1e-9
    )

    new = replicated.sample(20, random_state=1).assign(x=lambda f: 10 - f.x)
    predicted, points, year = lik.predict(params, new, parts=True), new[LOC].to_numpy(), new.year.to_numpy()
    far = dense.background_covariance(TINY, params)
    cases = [("mean", "sd", design(new), None), ("background", "background_sd", 0 * design(new), far)]
    for mean_name, sd_name, X, part in [*cases, ("detail", "detail_sd", 0 * design(new), exact.V - far)]:
        mean, covariance = exact.predict(points, X, year, part)
        np.testing.assert_allclose(predicted[mean_name], mean, atol=1e-9, rtol=0)
        np.testing.assert_allclose(predicted[sd_name] ** 2, np.diag(covariance), atol=1e-9, rtol=0)
    noise = dense.noise_variance(params, points) + new.se**2
    np.testing.assert_allclose(predicted.sd_obs**2 - predicted.sd**2, noise, atol=1e-12)
    np.testing.assert_allclose(predicted["fixed"], design(new) @ exact.coef, atol=1e-9, rtol=0)
    assert predicted.index.equals(new.index)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        everything(None),
        everything(3.4),
        everything(None, subgrid=True),
        everything(3.4, subgrid=True),
        (Model(nonstationary=3), Params(1, 3, 1, 0.25, coefs=np.zeros((4, 3)))),
        (Model(order=4), Params(2.7, 3, 1, 0.25, (1e-3, 0.0))),
        (Model(order=1, rational="pade", nonstationary=3), varying(1.0)),
        (Model(order=3, rational="pade"), Params(0.2, 8, 1, 0.25)),
    ],
)
def test_gradient_meets_central_differences(model, params, replicated):
    lik = Likelihood("z ~ depth", replicated, loc=LOC, mesh=TINY, repl="year", model=model, noise_sd="se")
    params = params if model.nu is None else replace(params, nu=None)
    flat, unravel = ravel_pytree(params)
    value, gradient = jax.jit(jax.value_and_grad(lik))(params)
    differences = [(lik(unravel(flat + h)) - lik(unravel(flat - h))) / 2e-5 for h in 1e-5 * np.eye(len(flat))]
    assert float(value) == pytest.approx(lik(params), abs=1e-10)
    np.testing.assert_allclose(ravel_pytree(gradient)[0], differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(("reml", "precision", "subgrid"), [(False, 0.0, False), (True, 0.3, True)])
def test_written_out_gradients_meet_jax_on_both_routes(reml, precision, subgrid, replicated):
    model, params = everything(None, subgrid)
    problem, phi = Likelihood("z ~ depth", replicated[:60], loc=LOC, mesh=TINY, repl="year", model=model)._at(
        params
    )
    problem = replace(problem, reml=reml, fixed_precision=precision)
    expected = jax.jit(jax.grad(lambda x: from_operations(problem, x)))(phi)
    for solver in (BlockSolver, ObservationSolver):
        got = ReplicateEvaluation(replace(problem, solver=solver), phi, gradient=True).gradient
        np.testing.assert_allclose(got, expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize(("nu", "subgrid"), [(None, False), (3.4, False), (None, True)])
def test_average_information_meets_dense_algebra(nu, subgrid, replicated):
    model, params = everything(nu, subgrid)
    problem, phi = Likelihood("z ~ depth", replicated, loc=LOC, mesh=TINY, repl="year", model=model)._at(
        params
    )
    points, year = replicated[LOC].to_numpy(), replicated.year.to_numpy()

    def at(phi):
        V = field_of(problem, phi).covary(np.eye(len(TINY.vertices)))
        noise = dense.noise_variance(from_vector(phi, problem.structure), points)
        if subgrid:
            noise = RowVariances(problem.structure, points, project(TINY, points))(phi)
        return dense.Kriging(TINY, V, points, replicated.z.to_numpy(), design(replicated), noise, year)

    chosen, exact = np.arange(bool(nu), len(phi)), at(phi)
    steps = 1e-5 * np.eye(len(phi))[chosen]
    slopes = [(at(phi + h).S - at(phi - h).S) / 2e-5 @ exact.inverse @ exact.residual for h in steps]
    SX = exact.inverse @ exact.X
    expected = np.array(slopes) @ (exact.inverse - SX @ exact.coef_covariance @ SX.T) @ np.array(slopes).T / 2
    np.testing.assert_allclose(
        ReplicateEvaluation(problem, phi).information(chosen), expected, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("nu", [1, 3])
def test_subgrid_adds_the_variance_of_the_interpolation_error_to_each_row(nu, replicated):
    model, params = everything(nu, subgrid=True)
    data = replicated.copy()
    data.loc[60:64, LOC] = TINY.vertices[35:40]
    points = data[LOC].to_numpy()
    lost = dense.interpolation_variance(TINY, params, points, COVARIATES)
    exact = kriging(TINY, params, data.assign(se=np.sqrt(data.se**2 + np.abs(lost))), COVARIATES)
    lik = Likelihood("z ~ depth", data, loc=LOC, mesh=TINY, repl="year", model=model, noise_sd="se")
    assert lik(params) == pytest.approx(exact.reml, abs=0.003)
    assert abs(exact.reml - kriging(TINY, params, data, COVARIATES).reml) > 0.5
    mean = exact.predict(points, design(data), data.year.to_numpy())[0]
    np.testing.assert_allclose(lik.predict(params)["mean"], mean, atol=1e-4, rtol=0)


def test_few_observations_take_the_observation_route_where_it_fits_in_memory(small_obs):
    lik = Likelihood("z ~ 0", small_obs[:50], loc=LOC, mesh=grid_mesh(60, 0, 10))
    problem = lik._at(Params(0.5, 3, 1, 0.3))[0]
    assert problem.solver_types == [ObservationSolver]
    assert replace(problem, memory=1e6).solver_types == [BlockSolver]
    assert choose_solver(problem.structure, problem.backend, 1000) is BlockSolver


def test_likelihood_works_under_vmap_and_eager_grad(small_obs):
    lik = Likelihood("z ~ depth", small_obs, loc=LOC, mesh=TINY, model=Model(nu=1))

    def at(range_):
        return lik(Params(1, range_, 1, 0.3))

    np.testing.assert_allclose(jax.vmap(at)(np.array([2.0, 4.0])), [at(2.0), at(4.0)], atol=1e-10)
    assert float(jax.grad(at)(2.0)) == pytest.approx((at(2 + 1e-5) - at(2 - 1e-5)) / 2e-5, rel=1e-6)
    with pytest.warns(RuntimeWarning, match="NaN"):
        assert np.isnan(jax.jit(at)(-1.0))


@pytest.mark.parametrize("nu", [0.7, 1.0, 1.6])
def test_covariance_tends_to_the_anisotropic_matern(nu):
    params, errors = Params(nu, 2.0, 1.5, 0.1, (0.3, 0.4)), []
    for cells in (24, 48, 96):
        mesh = grid_mesh(cells, -6, 6)
        data = pd.DataFrame({"x": [0.0], "y": [0.0], "z": [1.0]})
        problem, phi = Likelihood("z ~ 0", data, loc=LOC, mesh=mesh, model=Model(order=4))._at(params)
        covariance = field_of(problem, phi).covary(1.0 * (mesh.vertices == 0).all(axis=1)[:, None])[:, 0]
        turn, (x, y) = np.radians(params.angle), mesh.vertices.T
        along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
        h = (
            np.sqrt(8 * nu) / params.range * np.sqrt(along**2 / params.ratio + across**2 * params.ratio)
            + 1e-12
        )
        matern = params.sigma**2 * 2 ** (1 - nu) / gamma(nu) * h**nu * kv(nu, h)
        errors.append(np.abs(covariance - matern).max() / params.sigma**2)
    assert errors[2] < 0.03
    assert errors[2] < 0.6 * errors[1] < 0.6 * errors[0]


def test_simulate_has_the_dense_covariance():
    model, params = everything(1)
    points = np.array([[1.0, 1.0], [2.0, 1.5], [9.0, 4.0], [5.0, 8.0]])
    draws = pyfns.simulate(TINY, params, points, model=model, n=20_000, seed=1)
    A = dense.projection(TINY, points)
    white = np.linalg.solve(np.linalg.cholesky(A @ dense.covariance(TINY, params, COVARIATES) @ A.T), draws)
    np.testing.assert_allclose(white @ white.T / 20_000, np.eye(4), atol=0.04)
    at_vertices = pyfns.simulate(TINY, params, model=model, n=3, seed=1)
    np.testing.assert_allclose(A @ at_vertices, draws[:, :3], atol=1e-12)
