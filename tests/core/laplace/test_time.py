"""Fields in time: each route against dense algebra, against the others, and against differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from dense import interpolation_variance
from in_time import BOX, LOC, MESH, covariances, elsewhere, kriged, network, params_of

from pyfns import Likelihood, Model
from pyfns.core.engines import posterior_of
from pyfns.core.laplace.dense_solver import DenseSolver
from pyfns.core.laplace.sparse_solver import SparseSolver
from pyfns.core.laplace.station_solver import StationSolver
from pyfns.inference import prediction

SOLVERS = [StationSolver, SparseSolver, DenseSolver]
ROWS = network()
NEW = elsewhere(ROWS)


def likelihood(model, formula="z ~ depth", rows=ROWS, **options):
    return Likelihood(formula, rows, loc=LOC, mesh=MESH, model=model, time="t", repl="region", **options)


def evaluated(lik, params, solver, gradient=False):
    problem, phi = lik._at(params)
    return replace(problem, solver=solver).evaluate(phi, gradient)


def design(rows):
    return np.column_stack([np.ones(len(rows)), rows.depth])


def exactly(lik, params, new, part=None, rows=ROWS):
    parts = covariances(lik, params, pd.concat([rows, new]))
    whole, new_X = sum(parts.values()), design(new) * (part is None)
    return kriged(whole, parts.get(part, whole), design(rows), rows.z.to_numpy(), params.noise**2, new_X)


@pytest.mark.parametrize("persistent", [True, False])
@pytest.mark.parametrize("kind", ["iid", "ar1", "rw"])
def test_each_route_meets_dense_algebra(kind, persistent):
    """With fractional nu, varying anisotropy, uneven times, replicates, times in between and a forecast."""
    model = Model(temporal=kind, persistent=persistent, nonstationary=3, box=BOX)
    lik, params = likelihood(model), params_of(model)
    names = {None: ("mean", "sd")} | {
        name: (name, f"{name}_sd") for name in ("changing", "persistent") * persistent
    }
    exact = {part: exactly(lik, params, NEW, part) for part in names}
    for solver in SOLVERS:
        evaluation = evaluated(lik, params, solver)
        assert evaluation.value == pytest.approx(exact[None][0], abs=1e-8)
        predicted = prediction.predict_at(
            lik._spec, posterior_of(evaluation), lik._spec.observations.asked(NEW), persistent
        )
        for part, (mean, sd) in names.items():
            np.testing.assert_allclose(predicted[mean], exact[part][1], atol=1e-8, rtol=0)
            np.testing.assert_allclose(predicted[sd], np.sqrt(np.diag(exact[part][2])), atol=1e-8, rtol=0)


def test_a_negative_rho_meets_dense_algebra():
    rows, model = network(np.array([1.0, 2, 3, 6, 8])), Model(temporal="ar1")
    lik, params, new = likelihood(model, rows=rows), params_of(model, rho=-0.6), NEW[NEW.t % 1 == 0]
    loglik, mean, _ = exactly(lik, params, new, rows=rows)
    assert lik(params) == pytest.approx(loglik, abs=1e-8)
    np.testing.assert_allclose(lik.predict(params, new)["mean"], mean, atol=1e-8, rtol=0)


@pytest.mark.parametrize("kind", ["ar1", "rw"])
@pytest.mark.parametrize("solver", [StationSolver, SparseSolver])
def test_draws_have_the_joint_covariance(kind, solver):
    model = Model(temporal=kind)
    lik, params = likelihood(model), params_of(model)
    draws = prediction.sample_at(
        lik._spec,
        posterior_of(evaluated(lik, params, solver)),
        lik._spec.observations.asked(NEW),
        1000,
        0,
        False,
    )
    _, mean, covariance = exactly(lik, params, NEW)
    white = np.linalg.solve(np.linalg.cholesky(covariance), draws - mean[:, None])
    assert np.abs(white @ white.T / 1000 - np.eye(len(NEW))).max() < 0.16


CASES = {
    "gaussian": (Model(temporal="ar1", nonstationary=3, box=BOX), "z ~ depth", {}),
    "poisson": (
        Model(temporal="rw", share_range=True),
        "count ~ depth + (1 | crew)",
        {"noise": None, "group_sd": {"crew": 0.3}},
    ),
    "student": (
        Model(temporal="ar1", background=True, nu=1),
        "z ~ depth",
        {"student_df": 4.0, "background": (20.0, 0.3)},
    ),
    "nbinom2": (Model(temporal="iid", persistent=False), "count ~ depth", {"noise": None, "phi": 3.0}),
}


@pytest.mark.parametrize("family", CASES)
def test_the_solvers_agree_in_everything(family):
    model, formula, more = CASES[family]
    lik, params = likelihood(replace(model, subgrid=True), formula, family=family), params_of(model, **more)
    new, loadings, found = NEW.assign(crew=["p", "new"] * 8), np.eye(2)[np.arange(16) % 2], []
    free = lik._at(params)[0].structure.table.where(lambda p: p.held is None)
    for solver in SOLVERS:
        evaluation = evaluated(lik, params, solver, gradient=True)
        posterior = posterior_of(evaluation)
        joint = prediction.prediction_at(lik._spec, posterior, lik._spec.observations.asked(new))
        predicted = prediction.predict_at(
            lik._spec, posterior, lik._spec.observations.asked(new), family != "nbinom2"
        )
        fitted = (
            evaluation.value,
            evaluation.gradient[free],
            evaluation.information(free),
            posterior.fitted.variances,
        )
        found.append((*fitted, predicted, *joint.sums(sp.csr_array(loadings), free, None)))
    assert family != "student" or (posterior.fitted.weights < 0).any()
    for other in found[1:]:
        for mine, theirs in zip(found[0], other, strict=True):
            np.testing.assert_allclose(mine, theirs, atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize("family", CASES)
def test_the_gradient_meets_differences_in_every_parameter(family):
    model, formula, more = CASES[family]
    lik = likelihood(replace(model, subgrid=True), formula, family=family)
    problem, phi = lik._at(params_of(model, **more))
    problem, free = (
        replace(problem, solver=StationSolver),
        problem.structure.table.where(lambda p: p.held is None),
    )
    at = problem.evaluate(phi, gradient=True)
    differences = [
        (problem.evaluate(phi + step).value - problem.evaluate(phi - step).value) / 2e-5
        for step in 1e-5 * np.eye(len(phi))[free]
    ]
    np.testing.assert_allclose(at.gradient[free], differences, rtol=1e-5, atol=1e-7)


def test_independent_times_are_replicates():
    rows, model = ROWS[ROWS.region == "a"], Model(nonstationary=3, box=BOX, subgrid=True)
    common, params, new = {"loc": LOC, "mesh": MESH}, params_of(model), NEW[NEW.t.isin(ROWS.t)]
    plain = Likelihood("z ~ depth", rows, repl="t", model=model, **common)
    timed = Likelihood(
        "z ~ depth", rows, time="t", model=replace(model, temporal="iid", persistent=False), **common
    )
    theirs = plain._at(params)[0].evaluate(plain._at(params)[1], gradient=True)
    for solver in SOLVERS:
        mine = evaluated(timed, params, solver, gradient=True)
        assert mine.value == pytest.approx(theirs.value, abs=1e-8)
        np.testing.assert_allclose(mine.gradient, theirs.gradient, atol=1e-8, rtol=0)
        predicted = prediction.predict_at(
            timed._spec, posterior_of(mine), timed._spec.observations.asked(new), False
        )
        np.testing.assert_allclose(predicted, plain.predict(params, new), atol=1e-8, rtol=0)


def test_a_random_walks_subgrid_variance_grows_in_the_likelihood():
    model = Model(temporal="rw", subgrid=True)
    lik, params, points = likelihood(model), params_of(model), ROWS[LOC].to_numpy()
    fisher = replace(params, range=params.persistent_range, sigma=params.persistent_sigma)
    hidden = ROWS.t * interpolation_variance(MESH, params, points) + interpolation_variance(
        MESH, fisher, points
    )
    whole, X = sum(covariances(lik, params, ROWS).values()), design(ROWS)
    exact = kriged(whole, whole, X, ROWS.z.to_numpy(), params.noise**2 + hidden.to_numpy(), X[:0])[0]
    assert lik(params) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("kind", ["ar1", "rw"])
def test_far_from_the_data_subgrid_draws_change_as_the_field_does(kind):
    """The mesh hides much of this field's variance in the middle of a triangle, and that must move in time too."""
    model = Model(temporal=kind, persistent=False, subgrid=True, nu=1)
    lik, params = likelihood(model, "z ~ 0"), params_of(model)
    corners = MESH.vertices[MESH.triangles[MESH.locate([[5.0, 5.0]])[0][0]]]
    new = NEW[:2].assign(t=[60.0, 61.0], x=corners[:, 0].mean(), y=corners[:, 1].mean())
    posterior = posterior_of(evaluated(lik, params, StationSolver))
    sd = prediction.predict_at(lik._spec, posterior, lik._spec.observations.asked(new), False).sd.to_numpy()
    draws = prediction.sample_at(lik._spec, posterior, lik._spec.observations.asked(new), 3000, 0, False)
    np.testing.assert_allclose(draws.std(axis=1), sd, rtol=0.05)
    step = 2 * (1 - params.rho) * sd[0] ** 2 if kind == "ar1" else sd[1] ** 2 - sd[0] ** 2
    assert np.diff(draws, axis=0).var() == pytest.approx(step, rel=0.1)
    assert sd[0] == pytest.approx(params.sigma * np.sqrt(60 if kind == "rw" else 1), rel=0.25)


def test_a_negative_rho_refuses_a_time_between_steps():
    rows, model = network(np.arange(4.0)), Model(temporal="ar1", nu=1)
    with pytest.raises(ValueError, match=r"negative one needs whole steps.*0\.5 apart"):
        likelihood(model, rows=rows).predict(params_of(model, rho=-0.6), NEW)
