"""Smooths, gp() and the dispersion's formula beside a field: against dense algebra, closed forms and differences."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from grids import LOC
from scipy import integrate, stats

import pyfns
from pyfns import Likelihood, Model, Params
from pyfns.models.params import to_vector
from pyfns.terms.splines import BASES

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(RNG.uniform(0.2, 9.8, (70, 5)), columns=[*LOC, "a", "b", "c"]).assign(g=list("pq") * 35)
ROWS["z"] = np.sin(ROWS["a"]) + ROWS["b"] / 5 + RNG.normal(0, 0.3, 70)
ROWS = ROWS.assign(amount=np.exp(ROWS["z"]) * (ROWS["z"] > 0), count=RNG.poisson(np.exp(ROWS["z"])))
DATA, NEW, N = ROWS[:60], ROWS[60:], 60
MESH = pyfns.make_mesh(ROWS[list(LOC)], max_edge=(4, 8), extend=2)
MODEL, FIELD = Model(nu=1, anisotropic=False), Params(1, 4.0, 0.8, 0.5)
SDS = {"s(a):g[p]": {"sd": 0.6}, "s(a):g[q]": {"sd": 0.3}, "gp": {"sd": 0.7, "sd_interaction": 0.4}}
TERMS, SLOPES = "g + s(a, k=5, by=g) + gp(b, c)", {"g[q]": -0.4, "b": 0.1}


def test_the_likelihood_and_predictions_meet_dense_algebra():
    lik = Likelihood(f"z ~ {TERMS}", DATA, loc=LOC, mesh=MESH, model=MODEL, dispersion="~ g + b")
    rows, params = lik._spec.observations, replace(FIELD, terms=SDS, dispersion=SLOPES)
    X, extras = rows.coded(ROWS)
    first, second = rows.roles.terms[1].features.sizes
    Z = np.hstack([extras.terms[0], extras.terms[1][:, : first + second]])
    Z = Z * np.repeat([0.6, 0.3, 0.7, 0.4], [3, 3, first, second])
    A = dense.projection(MESH, ROWS[list(LOC)].to_numpy())
    K = A @ dense.field_covariance(MESH, FIELD) @ A.T + Z @ Z.T
    log_sd = -0.4 * (ROWS["g"] == "q") + 0.1 * ROWS["b"]
    noise = (0.5 * np.exp(log_sd - log_sd[:N].mean())).to_numpy() ** 2
    S, y, p = K[:N, :N] + np.diag(noise[:N]), DATA["z"].to_numpy(), X.shape[1]
    inverse = np.linalg.inv(np.block([[S, X[:N]], [X[:N].T, np.zeros((p, p))]]))
    deviance = (N - p) * np.log(2 * np.pi) + np.linalg.slogdet(S)[1] + y @ inverse[:N, :N] @ y
    deviance += np.linalg.slogdet(X[:N].T @ np.linalg.solve(S, X[:N]))[1]
    assert lik(params) == pytest.approx(-deviance / 2, abs=1e-7)

    cross = np.hstack([K[N:, :N], X[N:]])
    remainder = extras.terms[1][N:, first + second :][:, :3] @ [0.7**2, 0.4**2, 1]
    variance = np.diag(K[N:, N:] - cross @ inverse @ cross.T) + remainder
    expected = [cross @ inverse[:, :N] @ y, np.sqrt(variance), np.sqrt(variance + noise[N:])]
    np.testing.assert_allclose(lik.predict(params, NEW)[["mean", "sd", "sd_obs"]].T, expected, atol=1e-7)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("response", "family", "own"),
    [
        ("z", "gaussian", {"noise": 0.5}),
        ("count", "nbinom2", {"noise": None, "phi": 3.0}),
        ("amount", "tweedie", {"noise": None, "phi": 0.7, "power": 1.4}),
    ],
)
def test_every_new_hyperparameter_has_an_exact_gradient(response, family, own, reml):
    formula = f"{response} ~ {TERMS.replace('c)', 'c, dispersion=True)')}"
    spec = Likelihood(
        formula, DATA, loc=LOC, mesh=MESH, model=MODEL, family=family, dispersion="~ g + b"
    )._spec
    problem = spec.problem(reml=reml)
    slopes = SLOPES | {"gp": 0.2, "gp^2": -0.1, "gp[c]": 0.15}
    theta = to_vector(replace(FIELD, terms=SDS, dispersion=slopes, **own), MODEL, problem.structure)
    entries = problem.structure.table.where(lambda p: p.field in ("terms", "dispersion", "noise", "phi"))
    assert len(entries) == 11
    found = problem.evaluate(theta, gradient=True)
    ends = [
        [problem.evaluate(theta + side * step) for step in 1e-5 * np.eye(len(theta))[entries]]
        for side in (1, -1)
    ]
    values, modes = (
        np.array([(getattr(up, name) - getattr(down, name)) / 2e-5 for up, down in zip(*ends, strict=True)])
        for name in ("value", "mode")
    )
    np.testing.assert_allclose(found.gradient[entries], values, rtol=1e-5, atol=1e-7)
    found.information(entries)
    np.testing.assert_allclose(found.mode_slopes, modes.T, atol=1e-6)


def test_a_formula_for_phi_gives_the_gamma_likelihood_and_its_quantiles():
    data = DATA.assign(w=np.exp(DATA["z"]))
    fit = pyfns.fit("w ~ 1", data, model=Model(field=False), family="gamma", method="ml", dispersion="~ g")
    shape = fit.params.phi * np.exp(fit.params.dispersion["g[q]"] * ((data["g"] == "q") - 0.5))
    scale = np.exp(fit.coef.iloc[0]) / shape
    assert fit.loglik == pytest.approx(stats.gamma.logpdf(data["w"], shape, scale=scale).sum(), abs=1e-7)
    link = fit.predict()
    eta = stats.norm(link["mean"].iloc[0], link["sd"].iloc[0]).ppf((np.arange(4000) + 0.5) / 4000)
    high = fit.predict(data[:2], scale="response")["obs_high"]
    for k in range(2):
        below = stats.gamma.cdf(high.iloc[k], shape.iloc[k], scale=np.exp(eta) / shape.iloc[k]).mean()
        assert below == pytest.approx(0.975, abs=2e-4)


@pytest.mark.parametrize("bs", list(BASES))
def test_a_spline_is_penalised_by_its_curvature(bs):
    """The Gram matrix of the second derivatives is the identity. That of `r^3` is 12 times its own."""
    spline = BASES[bs].through(np.sort(np.random.default_rng(1).uniform(0, 1, (30, 1)), axis=0), 7)
    x = np.linspace(spline.knots[0, 0], spline.knots[-1, 0], 4001)
    second = np.diff(spline.values(x[:, None], spline.penalised(7)), 2, axis=0) / (x[1] - x[0]) ** 2
    gram = integrate.trapezoid(second[:, :, None] * second[:, None], x[1:-1], axis=0)
    np.testing.assert_allclose(gram / (12 if bs == "tp" else 1), np.eye(5), atol=0.01)


def test_simulate_takes_a_dispersion():
    points, params = DATA[[*LOC, "g"]], replace(FIELD, sigma=1e-6, dispersion={"g[q]": 1.0})
    draws = pyfns.simulate(
        MESH, params, points, model=MODEL, n=300, seed=0, family="gaussian", dispersion="~ g"
    )
    np.testing.assert_allclose([draws[::2].std(), draws[1::2].std()], 0.5 * np.exp([-0.5, 0.5]), rtol=0.03)
    with pytest.raises(ValueError, match="'poisson' has no dispersion"):
        pyfns.simulate(MESH, params, points, model=MODEL, family="poisson", dispersion="~ g")
