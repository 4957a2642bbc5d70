"""Predictions on the response's scale, totals and quantile residuals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import sdmtmb
from scipy import special, stats

import pyfns
from pyfns.api.result import unwrap
from pyfns.inputs.responses import left_side

SIMPLE = pyfns.Model(nu=1, anisotropic=False)
HELD = {"range": 4.0, "sigma": 0.7}
CELLS = sdmtmb.table("index_grid").query("time == 1").assign(side=lambda d: np.where(d.x < 5, "w", "e"))


def fitted(formula, data=None, model=SIMPLE, **options):
    data = sdmtmb.table("data") if data is None else data
    return pyfns.fit(formula, data, loc=("x", "y"), mesh=sdmtmb.mesh(), model=model, **options)


@cache
def logged():
    return fitted("log(gamma) ~ depth")


def matern(points):
    """The field's covariance at `HELD`, by dense algebra."""
    elements, mesh = unwrap(logged()).structure.elements, sdmtmb.mesh()
    triangle, weights = mesh.locate(points)
    A = np.zeros((len(points), len(mesh.vertices)))
    np.put_along_axis(A, mesh.triangles[triangle], weights, 1)
    stiffness = pd.read_csv(sdmtmb.FOLDER / "small_g1.csv.gz").to_numpy()
    K, kappa2 = np.diag(elements.mass), 8 / HELD["range"] ** 2
    K *= kappa2
    K[stiffness[:, 0].astype(int) - 1, stiffness[:, 1].astype(int) - 1] += stiffness[:, 2]
    root = np.linalg.solve(K, A.T) * np.sqrt(elements.mass)[:, None]
    return 4 * np.pi * kappa2 * HELD["sigma"] ** 2 * root.T @ root


def test_the_index_is_sdmtmbs():
    found = sdmtmb.refit("poisson_ar1").total(sdmtmb.table("index_grid").assign(log_effort=0), "area", "time")
    plain, corrected = (part for _, part in sdmtmb.table("index").groupby("bias_correct"))
    assert found["time"].tolist() == plain["time"].tolist()
    np.testing.assert_allclose(found["plug_in"], plain["est"], 1e-3)
    np.testing.assert_allclose(found["std_error"] / found["estimate"], plain["se"], 0.1)
    np.testing.assert_allclose(found["estimate"], corrected["est"], 0.01)


def test_poisson_means_and_totals_match_a_long_monte_carlo_run():
    """Importance sampling of the exact posterior, under a flat prior on the intercept and the slope."""
    data, rng = sdmtmb.table("data").iloc[:40], np.random.default_rng(0)
    fit = fitted("poisson ~ depth + offset(log_effort)", data, family="poisson", fixed=HELD)
    cells, both = CELLS.assign(log_effort=0), pd.concat([data, CELLS])
    X = np.column_stack([np.ones(len(both)), both["depth"]])
    prior = matern(both[["x", "y"]].to_numpy()) + 1e3 * X @ X.T
    precision, y, effort = (
        np.linalg.inv(prior[:40, :40]),
        data["poisson"].to_numpy(),
        data["log_effort"].to_numpy(),
    )
    centre = fit.predict()["mean"].to_numpy() - effort
    proposal = stats.multivariate_t(
        centre, np.linalg.inv(precision + np.diag(np.exp(centre + effort))), df=40
    )
    eta = proposal.rvs(200_000, rng)
    logs = (
        eta @ y
        - np.exp(eta + effort).sum(axis=1)
        - np.vecdot(eta @ precision, eta) / 2
        - proposal.logpdf(eta)
    )
    weights, kriging = special.softmax(logs), precision @ prior[:40, 40:]
    assert 1 / np.sum(weights**2) > 20_000
    rest = np.linalg.cholesky(prior[40:, 40:] - prior[40:, :40] @ kriging)
    means = np.exp(eta @ kriging + rng.standard_normal((len(eta), 25)) @ rest.T)

    table = fit.predict(cells, scale="response", exceed=5)
    np.testing.assert_allclose(table["mean"], weights @ means, 0.03)
    np.testing.assert_allclose(table["p_exceed"], weights @ stats.poisson.sf(5, means), atol=0.01)
    sums, total = 4 * means @ pd.get_dummies(cells["side"]).to_numpy(float), fit.total(cells, 4, "side")
    np.testing.assert_allclose(total["estimate"], weights @ sums, 0.03)
    np.testing.assert_allclose(total["std_error"], np.sqrt(weights @ (sums - weights @ sums) ** 2), 0.1)


def test_a_logarithm_is_undone():
    fit, z = logged(), stats.norm.ppf(0.95)
    link, table = (
        fit.predict(CELLS, level=0.9, exceed=1),
        fit.predict(CELLS, scale="response", level=0.9, exceed=np.e),
    )
    assert list(table) == ["mean", "sd", "median", "low", "high", "obs_low", "obs_high", "p_exceed"]
    np.testing.assert_allclose(link["high"], link["mean"] + z * link["sd"])
    np.testing.assert_allclose(table["mean"], np.exp(link["mean"] + link["sd_obs"] ** 2 / 2))
    np.testing.assert_allclose(table["low"], np.exp(link["low"] + fit.params.noise**2 / 2))
    np.testing.assert_allclose(table["obs_high"], np.exp(link["mean"] + z * link["sd_obs"]))
    for found in (link, table):
        np.testing.assert_allclose(found["p_exceed"], stats.norm.sf(1, link["mean"], link["sd_obs"]))
    likelihood = pyfns.Likelihood(
        "log(gamma) ~ depth", sdmtmb.table("data"), loc=("x", "y"), mesh=fit.mesh, model=SIMPLE
    )
    again = likelihood.predict(fit.params, CELLS, scale="response", level=0.9, exceed=np.e)
    pd.testing.assert_frame_equal(again, table)


@pytest.mark.parametrize(
    ("left", "undone"),
    [
        ("np.log10(gamma)", "log10"),
        ("sqrt(gamma + (1))", "sqrt"),
        ("I(log(gamma) + log(beta))", ""),
        ("abs(beta)", ""),
    ],
)
def test_only_a_whole_transform_is_undone(left, undone):
    fit = fitted(f"{left} ~ 1", fixed=HELD | {"noise": 1.0})
    assert left_side(unwrap(fit).observations)[0] == undone


def test_gaussian_totals_match_dense_algebra_across_replicates():
    data, noise = sdmtmb.table("data").iloc[::3], 0.5
    fit = fitted("gaussian ~ depth", data, repl="time", fixed=HELD | {"noise": noise})
    cells = sdmtmb.table("index_grid").assign(side=lambda d: d.x < 5, area=lambda d: d.y)
    both, n = pd.concat([data, cells]), len(data)
    X, time = np.column_stack([np.ones(len(both)), both["depth"]]), both["time"].to_numpy()
    prior = matern(both[["x", "y"]].to_numpy()) * (time[:, None] == time)
    # Universal kriging, from the bordered system.
    system = np.block([[prior[:n, :n] + noise**2 * np.eye(n), X[:n]], [X[:n].T, np.zeros((2, 2))]])
    cross = np.vstack([prior[:n, n:], X[n:].T])
    kriging = np.linalg.solve(system, cross)
    shares = pd.get_dummies(cells["side"]).to_numpy() * cells[["area"]].to_numpy(float)
    shares /= shares.sum(axis=0)
    found = fit.total(cells, "area", "side", average=True)
    np.testing.assert_allclose(found["estimate"], data["gaussian"] @ kriging[:n] @ shares, 1e-6)
    variances = np.diag(shares.T @ (prior[n:, n:] - cross.T @ kriging) @ shares)
    np.testing.assert_allclose(found["std_error"] ** 2, variances, 1e-5)


@pytest.mark.parametrize(("formula", "family"), [("log(gamma) ~ 1", "gaussian"), ("nbinom2 ~ 1", "nbinom2")])
def test_the_parameters_add_their_uncertainty_by_the_delta_method(formula, family):
    """Against refits with sigma held on either side of its estimate."""
    data, held = (
        sdmtmb.table("data").iloc[:60],
        {"range": 4.0, "noise" if family == "gaussian" else "phi": 1.0},
    )
    fit, cells = fitted(formula, data, family=family, fixed=held), CELLS.iloc[:1]
    low, at, high = (
        fitted(formula, data, family=family, fixed=held | {"sigma": fit.params.sigma + step})
        .total(cells)
        .iloc[0]
        for step in (-1e-3, 0, 1e-3)
    )
    slope = np.log(high["plug_in"] / low["plug_in"]) / 2e-3
    added = np.diff([np.log1p((t["std_error"] / t["estimate"]) ** 2) for t in (at, fit.total(cells).iloc[0])])
    np.testing.assert_allclose(
        np.sqrt(added), abs(slope) * fit.tidy().set_index("term").std_error["sigma"], 0.03
    )


@pytest.mark.parametrize(("left", "family"), [("log1p(gamma)", "gaussian"), ("poisson", "poisson")])
def test_the_total_of_one_cell_is_its_prediction_with_what_the_mesh_cannot_show(left, family):
    held = HELD | {"noise": 0.5} if family == "gaussian" else HELD
    fit = fitted(
        f"{left} ~ depth", None, pyfns.Model(nu=1, anisotropic=False, subgrid=True), family=family, fixed=held
    )
    halves = pd.concat([CELLS, CELLS])
    found, table = fit.total(halves, 0.5, ["y", "x"]), fit.predict(CELLS, scale="response")
    np.testing.assert_allclose(found.iloc[:, 2:6], table[["mean", "sd", "low", "high"]], 1e-6)


def test_a_lognormal_total_at_the_mode_is_that_of_the_mean():
    fit = fitted("lognormal ~ depth", family="lognormal", fixed=HELD | {"noise": 0.5})
    np.testing.assert_allclose(fit.total(CELLS)["plug_in"], np.exp(fit.predict(CELLS)["mode"]).sum(), 1e-8)


def test_binomial_results_count_the_trials_and_stay_within_them():
    fit = sdmtmb.refit("binomial")
    one, ten = (fit.predict(cells, scale="response") for cells in (CELLS, CELLS.assign(trials=10)))
    np.testing.assert_allclose(10 * one.iloc[:, :5], ten.iloc[:, :5])
    assert ten["obs_high"].between(1, 10).all() and one["obs_high"].max() == 1
    share = fit.total(CELLS.assign(depth=12), average=True, level=0.9999).iloc[0]
    assert 0.9 < share["conf_low"] < share["estimate"] < share["conf_high"] < 1


@pytest.mark.parametrize("name", ["bernoulli", "nbinom2", "tweedie", "student", "beta", "lognormal"])
def test_quantile_residuals_are_normal_where_the_model_is_right(name):
    z = sdmtmb.refit(name).residuals(seed=1)
    assert stats.kstest(z, "norm").pvalue > 0.01 and z.index.equals(sdmtmb.table("data").index)
    assert z.equals(sdmtmb.refit(name).residuals(seed=1))


def test_quantile_residuals_show_a_wrong_family():
    assert fitted("nbinom2 ~ depth", family="poisson", fixed=HELD).residuals(seed=0).std() > 1.15


def test_observations_are_simulated_about_the_field():
    points, params = CELLS[["x", "y"]], pyfns.Params(1, **HELD, phi=2.0)
    options = {"model": SIMPLE, "n": 400, "seed": 0, "fixed": CELLS["depth"] + 1}
    mean = np.exp(pyfns.simulate(sdmtmb.mesh(), params, points, **options))
    counts = pyfns.simulate(sdmtmb.mesh(), params, points, family="nbinom2", **options)
    z = (counts - mean) / np.sqrt(mean + mean**2 / 2)
    np.testing.assert_allclose([z.mean(), z.std()], [0, 1], atol=0.03)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: fit.predict(scale="responce"), "response"),
        (lambda fit: fit.predict(level=95), "`level` is 95"),
        (lambda fit: fit.predict(exceed=np.nan), "`exceed` is nan"),
        (lambda fit: fit.predict(parts=True, scale="response"), "only on the link's scale"),
        (lambda fit: fit.total(CELLS, -1), "`area` is -1"),
        (lambda fit: fit.total(CELLS.assign(area=np.nan), "area"), "missing or negative in"),
        (lambda fit: fit.total(CELLS.assign(area=0), "area"), "zero in a whole group"),
        (lambda fit: fit.total(CELLS, by="sid"), "side"),
        (lambda fit: fit.total(CELLS.assign(side=None), by="side"), "'side' is missing"),
        (lambda fit: fit.total(CELLS.iloc[:0]), "no rows"),
        (lambda fit: fit.residuals("deviance"), "quantile"),
        (lambda fit: fit.plot("exceed"), "needs a value"),
        (lambda fit: fit.plot("range", scale="response"), "`scale` belongs to"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call(logged())


def test_no_mean_or_total_is_made_up():
    with pytest.warns(UserWarning, match="missing"), pytest.raises(ValueError, match="total is unknown"):
        logged().total(CELLS.assign(depth=np.nan))
    heavy = fitted("log(gamma) ~ 1", family="student", fixed=HELD | {"noise": 0.5, "student_df": 4})
    with pytest.warns(UserWarning, match="no finite mean"):
        np.testing.assert_allclose(heavy.predict(scale="response")["median"], np.exp(heavy.predict()["mean"]))
    with pytest.raises(ValueError, match="no finite mean"):
        heavy.total(CELLS)
