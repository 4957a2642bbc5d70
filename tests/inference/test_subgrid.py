"""The variance that the mesh cannot show, in predictions, draws and residuals, against exact Matérn kriging."""

from dataclasses import replace

import dense
import numpy as np
import pandas as pd
import pytest
from grids import LOC, simulated, tiny_mesh
from scipy.spatial.distance import cdist

import pyfns
from pyfns import Likelihood, Model, Params
from pyfns.core.variogram import Variogram
from pyfns.errors import InputError
from pyfns.inference.residuals import standardised

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
RNG = np.random.default_rng(0)
POINTS, NEW = RNG.random((120, 2)), RNG.random((600, 2))
DATA = pd.DataFrame(POINTS, columns=LOC).assign(z=RNG.standard_normal(120))
TINY = tiny_mesh()


@pytest.fixture(scope="module")
def mesh():
    return pyfns.make_mesh(POINTS)


@pytest.fixture(scope="module")
def fitted():
    data = simulated(TINY, model=Model(subgrid=True))
    return pyfns.fit("z ~ depth", data, loc=LOC, mesh=TINY, model=Model(nu=1, subgrid=True)), data


def covariance(a, b, nu, range_, sigma=1.0):
    return sigma**2 * dense.matern(np.sqrt(8 * nu) / range_ * cdist(a, b), nu)


def kriging_sd(noise, parts, of):
    """The SD of the sum of the fields `of`, given data on that of all the `parts`."""
    S = sum(covariance(POINTS, POINTS, *part) for part in parts) + noise**2 * np.eye(len(POINTS))
    cross = sum(covariance(POINTS, NEW, *part) for part in of)
    return np.sqrt(sum(part[2] ** 2 for part in of) - (cross * np.linalg.solve(S, cross)).sum(axis=0))


def predicted(mesh, params, **model):
    likelihood = Likelihood("z ~ 0", DATA, loc=LOC, mesh=mesh, model=Model(**model))
    return likelihood.predict(params, pd.DataFrame(NEW, columns=LOC), parts="background" in model)


@pytest.mark.parametrize("nu", [0.05, 0.5, 1, 2.9, 11])
def test_the_tabulated_variogram_is_the_matern(nu):
    x = np.geomspace(1e-3, 200, 80)
    exact = 1 - dense.matern(x, nu)
    np.testing.assert_allclose(Variogram(nu, np.log(x)).value, exact, rtol=1e-4)


@pytest.mark.parametrize(("nu", "range_"), [(0.3, 0.4), (0.5, 0.4), (1, 0.4), (1.5, 0.4), (1, 0.02)])
def test_sd_is_that_of_exact_kriging_and_does_not_follow_the_triangles(nu, range_, mesh):
    field, nearness = [(nu, range_, 1.0)], (mesh.locate(NEW)[1] ** 2).sum(axis=1)
    ripples = []
    for subgrid in (False, True):
        table = predicted(mesh, Params(nu, range_, 1, 0.1), subgrid=subgrid)
        error = table["sd"] / kriging_sd(0.1, field, field) - 1
        ripples.append(abs(np.polyfit(nearness, error, 1)[0]))
    assert error.abs().mean() < 0.04
    assert ripples[1] < ripples[0] / 3
    np.testing.assert_allclose(table["sd_obs"] ** 2 - table["sd"] ** 2, 0.01)


def test_each_part_of_a_field_with_a_background_gets_its_own(mesh):
    parts = [(0.4, 0.15, 0.7), (1, 0.5, 1.0)]
    table = predicted(mesh, Params(*parts[0], 0.1, background=parts[1][1:]), background=True, subgrid=True)
    for column, of in (("sd", parts), ("detail_sd", parts[:1]), ("background_sd", parts[1:])):
        assert (table[column] / kriging_sd(0.1, parts, of) - 1).abs().mean() < 0.03


def test_the_marginal_sd_follows_a_varying_sigma(mesh):
    model = Model(nu=0.3, anisotropic=False, covariates={"sigma": {"east": lambda xy: xy[:, 0]}})
    fixed = {"range": 0.1, "sigma": 1, "noise": 0.3}
    fit = pyfns.fit("z ~ 0", DATA.assign(z=DATA.z * np.exp(DATA.x)), loc=LOC, model=model, fixed=fixed)
    local = fit.local(NEW)
    assert local["sigma"].max() > 1.5 * local["sigma"].min()
    assert (local["marginal_sd"] / local["sigma"] - 1).abs().mean() < 0.03
    near = np.array([[0.5, 0.5], [0.54, 0.5]])
    expected = covariance(near[:1], near, 0.3, 0.1)[0]
    np.testing.assert_allclose(fit.correlation(near[0], near), expected, atol=0.04)


def test_draws_have_the_predicted_moments_and_agree_at_one_place(fitted):
    fit, data = fitted
    new = pd.concat([data[:8], data[:1], pd.DataFrame(TINY.vertices[50:56], columns=LOC).assign(depth=0.0)])
    table, draws = fit.predict(new), fit.sample(new, n=20_000, seed=0)
    np.testing.assert_allclose(draws.std(axis=1), table["sd"], rtol=0.02)
    np.testing.assert_allclose((draws.mean(axis=1) - table["mean"]) / table["sd"], 0, atol=0.03)
    np.testing.assert_allclose(draws[0], draws[8], atol=1e-12)
    np.testing.assert_allclose(fit.sample(new, 20_000, 0, True).std(axis=1), table["sd_obs"], rtol=0.02)


def test_simulate_adds_it_between_the_vertices():
    params, points = Params(1, 3, 1, 1), 10 * NEW[:6]
    plain, whole = (
        pyfns.simulate(TINY, params, points, model=Model(1, subgrid=flag), n=10_000, seed=0)
        for flag in (None, True)
    )
    expected = dense.interpolation_variance(TINY, params, points)
    np.testing.assert_allclose((whole - plain).var(axis=1), expected, rtol=0.06)


def test_residuals_leave_one_row_out_of_the_likelihood(fitted):
    fit, data = fitted
    points, X = data[list(LOC)].to_numpy(), np.column_stack([np.ones(len(data)), data.depth])
    noise = fit.params.noise**2 + dense.interpolation_variance(TINY, fit.params, points)
    exact = dense.Kriging(TINY, dense.covariance(TINY, fit.params), points, data.z.to_numpy(), X, noise)
    P = exact.inverse - exact.inverse @ X @ exact.coef_covariance @ X.T @ exact.inverse
    np.testing.assert_allclose(standardised(fit._record), P @ data.z / np.sqrt(np.diag(P)), atol=1e-3)


def test_validation_and_saved_fits_keep_it(fitted, tmp_path):
    fit, data = fitted
    fit.save(tmp_path / "fit.pyfns")
    loaded = pyfns.load(tmp_path / "fit.pyfns")
    assert loaded.model.subgrid is True
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict(data))
    held = pyfns.cross_validate(fit, folds=np.arange(len(data)) % 2, refit=False).predictions[1::2]
    half = Likelihood("z ~ depth", data[::2], loc=LOC, mesh=TINY, model=fit.model)
    np.testing.assert_allclose(held["sd_obs"], half.predict(fit.params, data[1::2])["sd_obs"])


def test_it_is_on_exactly_where_no_mesh_is_given(fitted):
    def filled_in(model, **options):
        fixed = {"range": 4, "sigma": 1, "noise": 0.2}
        return pyfns.fit("z ~ 1", fitted[1][:15], loc=LOC, model=model, fixed=fixed, **options).model.subgrid

    model = Model(nu=1, anisotropic=False)
    assert filled_in(model) is True and filled_in(model, mesh=TINY) is False
    assert filled_in(replace(model, subgrid=False)) is False
    with pytest.raises(InputError, match="subgrid"):
        Model(subgrid="yes")


def test_a_rough_field_of_counts_predicts_their_mean_between_the_vertices():
    """The fit gives the vertices all the scatter, so what a true Matérn field would add to that is not there."""
    rng, places = np.random.default_rng(1), np.random.default_rng(2).random((400, 2))
    log_mean = 2 + 0.5 * np.sin(5 * places[:, 0])
    counts = rng.poisson(np.exp(log_mean + 0.8 * rng.standard_normal(400)))
    data = pd.DataFrame(places, columns=LOC).assign(n=counts)
    fit = pyfns.fit("n ~ 1", data, loc=LOC, family="poisson", model=Model(nu=0.05), fixed={"range": 0.5})
    between = fit.predict(pd.DataFrame(NEW, columns=LOC), scale="response")["mean"]
    assert between.mean() == pytest.approx(np.exp(log_mean + 0.8**2 / 2).mean(), rel=0.15)
