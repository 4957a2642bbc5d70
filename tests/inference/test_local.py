"""`Fit.local`, `Fit.correlation` and the leave-one-out residuals, against dense algebra written out here."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import kv

import pyfns
from pyfns.errors import InputError
from pyfns.inference import residuals

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
POINTS = np.array([[2.0, 3.0], [2.5, 3.4], [7.1, 8.2], [9.9, 0.3], [-1.0, 11.0]])


def local_values(params, points):
    """log kappa, log sigma, vx, vy and log noise, from the definition of the basis of three functions."""
    x0, x1, y0, y1 = params.box
    cx, cy = np.cos(np.pi * np.clip((points - [x0, y0]) / [x1 - x0, y1 - y0], 0, 1)).T
    basis = np.array([2**0.5 * cy, 2**0.5 * cx, 2 * cx * cy]) / np.sqrt((x1 - x0) * (y1 - y0))
    constants = [np.log(np.sqrt(8 * params.nu) / params.range), np.log(params.sigma), *params.v]
    coefs = np.vstack([params.coefs, np.zeros(3) if params.noise_coefs is None else params.noise_coefs])
    return np.array([*constants, np.log(params.noise)])[:, None] + coefs @ basis


def tensor(vx, vy):
    r = np.hypot(vx, vy)
    return np.cosh(r) * np.eye(2) + np.sinh(r) / r * np.array([[vx, vy], [vy, -vx]])


def dense_covariance(fit, points):
    """With the exact power of the operator, by eigendecomposition."""
    mesh, nu, n = fit.mesh, fit.params.nu, len(fit.mesh.vertices)
    L, C, D = np.zeros((n, n)), np.zeros(n), np.zeros(n)
    values = local_values(fit.params, mesh.vertices[mesh.triangles].mean(axis=1)).T
    for corners, (log_kappa, log_sigma, vx, vy, _) in zip(mesh.triangles, values, strict=True):
        affine = np.column_stack([np.ones(3), mesh.vertices[corners]])
        area, slopes = abs(np.linalg.det(affine)) / 2, np.linalg.inv(affine)[1:]
        stiffness = slopes.T @ tensor(vx, vy) @ slopes
        L[np.ix_(corners, corners)] += area * (stiffness + np.exp(2 * log_kappa) / 3 * np.eye(3))
        C[corners] += area / 3
        D[corners] += area / 3 * 4 * np.pi * nu * np.exp(2 * log_sigma + 2 * nu * log_kappa)
    scale = np.outer(C, C) ** -0.5
    eigenvalues, vectors = np.linalg.eigh(L * scale)
    triangle, weights = mesh.locate(points)
    root = (vectors * eigenvalues ** (-(nu + 1) / 2) @ vectors.T) * scale * np.sqrt(D)
    root = np.einsum("pc,pcv->pv", weights, root[mesh.triangles[triangle]])
    return root @ root.T


@pytest.fixture(scope="module")
def data(small_obs):
    """Three replicates, two of them at the same places; a repeated place; and a level with one row."""
    data = small_obs.iloc[:90].assign(year=np.repeat([3, 1, 2], 30), se=np.tile(np.linspace(0, 0.3, 30), 3))
    data.loc[1, ["x", "y"]] = data.loc[0, ["x", "y"]]
    data.loc[30:59, ["x", "y"]] = data.loc[:29, ["x", "y"]].to_numpy()
    return data.assign(kind=["a", "b"] * 44 + ["a", "lone"]).sample(frac=1, random_state=0)


@pytest.fixture(scope="module")
def mesh():
    return pyfns.make_mesh([[0, 0], [10, 0], [0, 10], [10, 10], [5, 5]], max_edge=1.5, extend=3)


def fitted(data, mesh, nu, formula="z ~ depth + kind", varying=("noise",), **options):
    model = pyfns.Model(nu, 4, nonstationary=3, varying=("range", "sigma", "anisotropy", *varying))
    return pyfns.fit(formula, data, loc=("x", "y"), mesh=mesh, repl="year", model=model, **options)


@pytest.fixture(scope="module")
def exact(data, mesh):
    return fitted(data, mesh, 1, noise_sd="se")


def test_local_parameters_follow_the_basis(exact):
    log_kappa, log_sigma, vx, vy, log_noise = local_values(exact.params, POINTS)
    local = exact.local(POINTS)
    assert list(local) == ["range", "sigma", "ratio", "angle", "marginal_sd", "noise"]
    assert np.ptp(log_kappa) > 0.01
    expected = np.exp([np.log(8) / 2 - log_kappa, log_sigma, log_noise]).T
    np.testing.assert_allclose(local[["range", "sigma", "noise"]], expected, rtol=1e-12)
    for row, H in zip(local.itertuples(), map(tensor, vx, vy), strict=True):
        values, vectors = np.linalg.eigh(H)
        assert row.ratio == pytest.approx(np.sqrt(values[1] / values[0]))
        assert np.tan(np.radians(row.angle)) == pytest.approx(vectors[1, 1] / vectors[0, 1])


@pytest.mark.parametrize(("nu", "tolerance"), [(1, 1e-9), (0.6, 1e-4), (3, 1e-8)])
def test_marginal_sd_and_correlation_match_dense_algebra(data, mesh, exact, nu, tolerance):
    fit = exact if nu == 1 else fitted(data, mesh, nu, fixed={"range": 4})
    covariance = dense_covariance(fit, POINTS)
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(fit.local(POINTS)["marginal_sd"], sd, rtol=tolerance)
    np.testing.assert_allclose(fit.correlation(POINTS[0], POINTS), covariance[0] / sd / sd[0], atol=tolerance)


def test_a_stationary_field_has_the_matern_correlation_along_each_axis(small_obs):
    mesh = pyfns.make_mesh(small_obs[["x", "y"]], max_edge=0.25, extend=3)
    held = {"range": 3, "sigma": 2, "noise": 0.3, "v": (0, np.log(2))}
    fit = pyfns.fit("z ~ 1", small_obs, loc=("x", "y"), mesh=mesh, model=pyfns.Model(nu=1), fixed=held)
    x = np.sqrt(8) * np.hypot([2, 0.5], [2, 0.5]) / (3 * np.array([2**0.5, 2**-0.5]))
    np.testing.assert_allclose(fit.correlation((5, 5), [[7, 7], [4.5, 5.5]]), x * kv(1, x), atol=0.03)
    assert fit.local([5, 5])["marginal_sd"].item() == pytest.approx(2, rel=0.03)


def test_points_come_in_any_form(exact, data):
    some, expected = data.iloc[:4], exact.correlation(data[["x", "y"]].to_numpy()[0])[:4]
    points = geopandas.GeoDataFrame(geometry=shapely.points(some[["x", "y"]]), index=some.index)
    for point in (some.iloc[0], some.iloc[:1], points.iloc[0], points.geometry.iloc[0]):
        np.testing.assert_allclose(exact.correlation(point, points), expected)
    pd.testing.assert_frame_equal(exact.local(some), exact.local().iloc[:4])
    assert exact.local(points).geometry.equals(points.geometry)
    with pytest.raises(InputError, match="holds 4 points"):
        exact.correlation(some, some)
    with pytest.raises(InputError, match=f"outside the mesh: rows {some.index[0]}, "):
        exact.local(some.assign(x=1e3))


@pytest.mark.parametrize("case", ["known errors", "no fixed effects", "no noise"])
def test_residuals_equal_leaving_each_row_out(data, mesh, exact, case):
    fit, known, tolerance = exact, data["se"].to_numpy(), 1e-8
    if case == "no fixed effects":
        fit, known = (
            fitted(data, mesh, 1, "z ~ 0", method="ml", fixed={"range": 4, "noise": 0.3}, varying=()),
            0,
        )
    if case == "no noise":
        data = data.loc[[0, 5, 9, 12, 17, 20, 25, 33, 38, 41, 47, 52, 61, 66, 70, 77, 83, 89]]
        fit, known, tolerance = fitted(data, mesh, 1, fixed={"noise": 1e-8}, varying=()), 0, 1e-3
    points, y, year = data[["x", "y"]].to_numpy(), data["z"].to_numpy(), data["year"].to_numpy()
    S = dense_covariance(fit, points) * (year[:, None] == year)
    S += np.diag(np.exp(2 * local_values(fit.params, points)[4]) + known**2)
    X = np.column_stack([np.ones(len(y)), data["depth"], data["kind"] == "b", data["kind"] == "lone"])
    X, expected = X[:, : len(fit.coef)], np.full(len(y), np.nan)
    for i in np.flatnonzero(~X[:, 3:].any(axis=1)):
        rest = np.arange(len(y)) != i
        system = np.block([[S[rest][:, rest], X[rest]], [X[rest].T, np.zeros((X.shape[1],) * 2)]])
        target = np.concatenate([S[i, rest], X[i]])
        weights = np.linalg.solve(system, target)  # universal kriging
        expected[i] = (y[i] - weights[: len(y) - 1] @ y[rest]) / np.sqrt(S[i, i] - weights @ target)
    np.testing.assert_allclose(residuals.standardised(fit._record), expected, atol=tolerance)
