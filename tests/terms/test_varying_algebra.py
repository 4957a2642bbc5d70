"""Varying coefficients and random slopes with a fractional, non-stationary field, against a dense Laplace approximation."""

from dataclasses import replace

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pyfns
from pyfns import Likelihood, Model, Params
from pyfns.core.engines import posterior_of
from pyfns.core.laplace.dense_solver import DenseSolver
from pyfns.core.laplace.sparse_solver import SparseSolver
from pyfns.core.laplace.station_solver import StationSolver
from pyfns.core.off_mesh import off_mesh
from pyfns.inference.prediction import predict_at
from pyfns.models.params import from_vector, to_vector

SIDE = np.linspace(-1, 11, 6)
CORNERS = np.arange(36).reshape(6, 6)[:-1, :-1].reshape(-1, 1, 1)
MESH = pyfns.Mesh(
    np.stack(np.meshgrid(SIDE, SIDE), axis=-1).reshape(-1, 2),
    (CORNERS + np.array([[0, 1, 7], [0, 6, 7]])).reshape(-1, 3),
)
RNG, N = np.random.default_rng(0), 60
# The last eight rows are new. They have new levels, and times between the fitted ones and beyond them.
ROWS = pd.DataFrame(RNG.uniform(0, 10, (N + 8, 2)), columns=["x", "y"]).assign(
    c=RNG.normal(0.5, 1, N + 8),
    w=RNG.normal(0, 30, N + 8),
    t=[*RNG.choice([1, 3, 4, 7], N), 1, 2, 4, 7, 9, 9, 12, 3],
    g=[*RNG.choice(list("abcde"), N), *"abcaffgd"],
    r=RNG.integers(2, size=N + 8),
    count=RNG.poisson(3, N + 8),
)
DATA, NEW = ROWS[:N], ROWS[N:]
MODEL = Model(nonstationary=3, temporal="ar1", persistent=False)
FIELD = Params(0.7, 4.0, 0.8, v=(0.3, -0.2), coefs=RNG.normal(size=(4, 3)), box=(0, 10, 0, 10), rho=0.6)
CORRELATIONS = np.array([[1, 0.5, -0.4], [0.5, 1, 0.3], [-0.4, 0.3, 1]])
TERMS = {
    "spatial(c)": {"spatial(c)": {"sd": 0.5}},
    "spatial(w, own_range=True)": {"spatial(w)": {"sd": 0.01, "range": 7.0}},
    "temporal(c)": {"temporal(c)": {"sd": 0.3}},
    "temporal(1, kind='ar1')": {"temporal(1)": {"sd": 0.4, "rho": -0.5}},
    "(1 + c + w | g)": {"c|g": {"sd": 0.3, "cor": 0.5}, "w|g": {"sd": 0.02, "cor": -0.4, "cor[c]": 0.3}},
    "(1 + c || g)": {"c|g": {"sd": 0.3}},
}
ALL = " + ".join(list(TERMS)[:5])
A, X = dense.projection(MESH, ROWS[["x", "y"]].to_numpy()), np.column_stack([np.ones(N + 8), ROWS["c"]])
T, EFFECTS = ROWS["t"].to_numpy(), np.column_stack([X, ROWS["w"]])
SAME_REPLICATE, SAME_LEVEL = (np.equal.outer(*[ROWS[name].to_numpy()] * 2) for name in "rg")
LAGS = np.abs(np.subtract.outer(T, T))


def case(terms):
    values = {label: own for term in TERMS if term in terms for label, own in TERMS[term].items()}
    params = replace(FIELD, terms=values, group_sd={"g": 0.6} if "|" in terms else None)
    options = {"loc": ("x", "y"), "mesh": MESH, "time": "t", "repl": "r", "model": MODEL, "family": "poisson"}
    return Likelihood(f"count ~ c + {terms}", DATA, **options), params


def field(**changed):
    """Its covariance, with the rational step's own approximation of the power, so that only rounding may differ."""
    params = replace(FIELD, **changed)
    lik = Likelihood(
        "count ~ 1", DATA, loc=("x", "y"), mesh=MESH, model=Model(nonstationary=3), family="poisson"
    )
    problem, theta = lik._at(replace(params, rho=None))
    (found,), k0 = problem.structure.assemble(theta), dense.matrices(MESH, params)[3]
    a, shifts = found.operator.a / params.sigma, np.diag(found.operator.T) / k0**2
    scale = (np.exp(found._log_k0) / k0) ** (1 - params.nu)
    V = dense.field_covariance(MESH, params, power=lambda x: scale * (a / (x[:, None] + shifts)).sum(axis=1))
    return A @ V @ A.T * SAME_REPLICATE


def coefficient_covariance(term):
    """That of a varying coefficient about its mean, with its covariate. The walk starts one first gap early."""
    if term.startswith("spatial"):
        own = "own" in term
        return field(sigma=0.01, range=7.0) if own else field(sigma=0.5), EFFECTS[:, 1 + own]
    if term == "temporal(c)":
        return 0.3**2 * (np.minimum.outer(T, T) + 1) * SAME_REPLICATE, X[:, 1]
    return 0.4**2 * (-0.5) ** LAGS * SAME_REPLICATE, X[:, 0]


def covariance(term):
    if "|" not in term:
        K, x = coefficient_covariance(term)
        return K * np.outer(x, x)
    Z = EFFECTS * [0.6, 0.3, 0.02]
    return Z @ (np.diag([1, 1, 0]) if "||" in term else CORRELATIONS) @ Z.T * SAME_LEVEL


class DenseLaplace:
    """The fixed effects have a normal prior with the variance 4."""

    def __init__(self, terms):
        self.K = field() * 0.6**LAGS + 4 * X @ X.T + sum(covariance(term) for term in TERMS if term in terms)
        S, y = self.K[:N, :N], DATA["count"].to_numpy()
        eta = np.log(y + 0.5)
        for _ in range(20):
            mu = np.exp(eta)
            system = np.eye(N) + mu[:, None] * S
            eta = S @ np.linalg.solve(system, y - mu + mu * eta)
        self.value = stats.poisson.logpmf(y, mu).sum() - ((y - mu) @ eta + np.linalg.slogdet(system)[1]) / 2
        self.P = np.linalg.solve(system, np.diag(mu))
        self.scores = y - mu - np.linalg.solve(system, np.diag(S - S @ self.P @ S) * mu / 2)

    def moments(self, cross, prior):
        """The mean and the SD at the new rows, of what has these covariances with the predictor and with itself."""
        cross = cross[N:, :N]
        return np.column_stack(
            [cross @ self.scores, np.sqrt(np.diag(prior[N:, N:] - cross @ self.P @ cross.T))]
        )


def problem_of(terms, solver):
    lik, params = case(terms)
    problem = replace(lik._spec.problem(params.box, fixed_precision=0.25), solver=solver)
    return lik._spec, problem, to_vector(params, MODEL, problem.structure)


@pytest.mark.parametrize("terms", TERMS)
def test_each_term_meets_a_dense_laplace_approximation(terms):
    _, problem, theta = problem_of(terms, None)
    assert problem.evaluate(theta).value == pytest.approx(DenseLaplace(terms).value, abs=1e-7)


@pytest.mark.parametrize("solver", [SparseSolver, StationSolver, DenseSolver])
def test_together_they_predict_as_it_does_on_every_solver(solver):
    (spec, problem, theta), expected = problem_of(ALL, solver), DenseLaplace(ALL)
    found = problem.evaluate(theta)
    assert found.value == pytest.approx(expected.value, abs=1e-7)
    table = predict_at(spec, posterior_of(found), spec.observations.new_data(NEW), parts=True)
    np.testing.assert_allclose(table[["mean", "sd"]], expected.moments(expected.K, expected.K), atol=1e-7)
    for term in list(TERMS)[:5]:
        label, K = "1+c+w|g" if "|" in term else next(iter(TERMS[term])), covariance(term)
        np.testing.assert_allclose(table[[label, f"{label}_sd"]], expected.moments(K, K), atol=1e-7)
        if "|" not in term:
            K, x = coefficient_covariance(term)
            K = K + 4 * ("(w" not in term)  # w has no fixed effect
            np.testing.assert_allclose(
                table[[f"coef:{label}", f"coef:{label}_sd"]], expected.moments(K * x, K), atol=1e-7
            )


@pytest.mark.parametrize("solver", [SparseSolver, StationSolver, DenseSolver])
def test_the_derivatives_meet_central_differences(solver):
    """In every new hyperparameter, and in those that spatial() shares: nu, the range, vx and the range's variation."""
    _, problem, theta = problem_of(ALL, solver)
    table, found = problem.structure.table, problem.evaluate(theta, gradient=True)
    shared = [table["nu"], table["range"], table["v"][0], table["log_kappa[]"][0]]
    entries = np.append(shared, table.where(lambda p: ":" in p.name))
    assert len(entries) == 16
    pairs = [
        [problem.evaluate(theta + s * step) for s in (1, -1)] for step in 1e-5 * np.eye(len(theta))[entries]
    ]
    np.testing.assert_allclose(
        found.gradient[entries], [(a.value - b.value) / 2e-5 for a, b in pairs], rtol=1e-5
    )
    found.information(entries)
    np.testing.assert_allclose(found.mode_slopes.T, [(a.mode - b.mode) / 2e-5 for a, b in pairs], atol=1e-6)


def test_jax_differentiates_in_the_plain_correlations():
    lik, params = case("(1 + c + w | g)")
    with jax.enable_x64():
        gradient = jax.grad(lik)(params)
    for name in ("cor", "cor[c]"):
        own = params.terms["w|g"]
        up, down = (
            lik(replace(params, terms=params.terms | {"w|g": own | {name: own[name] + step}}))
            for step in (1e-5, -1e-5)
        )
        assert float(gradient.terms["w|g"][name]) == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_four_correlations_come_back_as_they_were_given():
    data = DATA.assign(u=DATA["x"] - 5)
    lik = Likelihood("y ~ 0 + (1 + c + w + u | g)", data, model=Model(field=False))
    R = np.corrcoef(np.random.default_rng(1).normal(size=(4, 7)))
    names = ["cor", "cor[c]", "cor[w]"]
    terms = {
        f"{x}|g": {"sd": 0.5, **dict(zip(names, R[i, :i], strict=False))} for i, x in enumerate("cwu", 1)
    }
    params = Params(noise=2.0, group_sd={"g": 0.5}, terms=terms)
    Z = np.column_stack([EFFECTS[:N], data["u"]]) / 2
    S = Z @ R @ Z.T * SAME_LEVEL[:N, :N] + 4 * np.eye(N)
    assert lik(params) == pytest.approx(stats.multivariate_normal(cov=S).logpdf(data["y"]), abs=1e-7)
    problem, theta = lik._at(params)
    assert from_vector(theta, problem.structure).terms["u|g"] == pytest.approx(terms["u|g"])


def test_the_terms_off_the_mesh_in_explicit_algebra():
    """The variogram and the checks read them so."""
    _, problem, theta = problem_of(ALL, None)
    together = np.flatnonzero(T[:N] == 4)
    for term, found in zip(list(TERMS)[2:5], off_mesh(problem.structure, problem.sites, theta), strict=True):
        Z, expected = found.matrix.toarray(), covariance(term)[:N, :N]
        np.testing.assert_allclose(Z @ np.linalg.solve(found.precision.toarray(), Z.T), expected, atol=1e-12)
        np.testing.assert_allclose(
            found.covariance(together, together), expected[together][:, together], atol=1e-12
        )
