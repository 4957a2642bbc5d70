"""Fields on the sphere, against fmesher, a rotation, the Legendre series and the plane."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import shapely
from scipy.spatial.transform import Rotation

import pyfns
from pyfns import Model, Params
from pyfns.core.field import Fields
from pyfns.core.sphere_basis import GLOBE, Harmonics, even_points
from pyfns.core.surface import degrees_of, unit_vectors
from pyfns.fmesher_io import write_mesh
from pyfns.geo.charts import chart_of
from pyfns.inference.specification import backend_of, project
from pyfns.meshes.refining import halved
from pyfns.models.components import structure_of
from pyfns.models.model import elements_of
from pyfns.models.params import to_vector

LOC = ("lon", "lat")
ROUND = Model(nu=1, anisotropic=False)
EARTH = 6371.0


@pytest.fixture(scope="module")
def globe(recorded):
    return pyfns.read_mesh(recorded / "sdmtmb" / "globe_mesh.rds")


@pytest.fixture(scope="module")
def rows(recorded):
    return pd.read_csv(recorded / "sdmtmb" / "globe_obs.csv")


def lengths(mesh):
    corners = unit_vectors(mesh.vertices)[mesh.triangles]
    return mesh.radius * np.arccos(np.vecdot(corners, np.roll(corners, 1, axis=1)))


def test_fmeshers_matrices_and_log_likelihoods(recorded, globe, rows):
    def table(name):
        return pd.read_csv(recorded / "sdmtmb" / f"globe_{name}.csv")

    elements = elements_of(globe)
    assert globe.radius == 1
    np.testing.assert_allclose(elements.mass, table("c0")["c0"], rtol=1e-10)
    ours = {"g1": elements.pattern.matrix(elements.laplacian), "A": project(globe, rows[list(LOC)]).matrix}
    for name, matrix in ours.items():
        i, j, x = (table(name)[column] for column in "ijx")
        assert abs(matrix - sp.coo_array((x, (i - 1, j - 1)), matrix.shape)).max() < 1e-10
    likelihood = pyfns.Likelihood("I(z - 2 - 0.5 * depth) ~ 0", rows, loc=LOC, mesh=globe, model=ROUND)
    for case in table("loglik").itertuples():
        assert likelihood(Params(1, case.range, case.sigma, case.noise)) == pytest.approx(
            case.loglik, abs=1e-7
        )


def test_a_rotation_changes_nothing(globe, rows):
    turn = Rotation.from_euler("zyx", [1.0, 1.2, -0.4]).apply
    mesh = pyfns.Mesh(turn(unit_vectors(globe.vertices)), globe.triangles)
    moved = rows.copy()
    moved[list(LOC)] = degrees_of(turn(unit_vectors(rows[list(LOC)].to_numpy())))
    model = Model(anisotropic=False, subgrid=True)
    a, b = (
        pyfns.fit("z ~ depth", d, loc=LOC, mesh=m, model=model) for d, m in ((rows, globe), (moved, mesh))
    )
    assert a.loglik == pytest.approx(b.loglik, abs=1e-8)
    np.testing.assert_allclose(a.tidy()["estimate"], b.tidy()["estimate"], atol=1e-8)
    np.testing.assert_allclose(a.predict(), b.predict(), atol=1e-8)


def test_the_covariance_converges_to_the_legendre_series(globe):
    """As h^2 between distant places, and h^(2 nu) in the variance, while the rational error stays below that."""
    nu, range_, l = 0.5, 1.0, np.arange(3000)
    kappa2, model = 8 * nu / range_**2, Model(nu=nu, order=4)
    spectrum = (2 * l + 1) * nu * kappa2**nu * (kappa2 + l * (l + 1)) ** -(nu + 1)
    variance = spectrum.sum() + (kappa2 / len(l) ** 2) ** nu
    cosines = unit_vectors(globe.vertices) @ unit_vectors(globe.vertices[100])
    far = np.flatnonzero((cosines < 0.9) & (cosines > -0.5))[::10]
    exact = np.polynomial.legendre.legval(cosines[far], spectrum)
    mesh, errors = globe, []
    for _ in range(3):
        structure = structure_of(model, mesh, GLOBE)
        field = Fields(structure, to_vector(Params(nu, range_, 1, 1), model, structure), backend_of("cpu", 1))
        column = field.covary(np.eye(len(mesh.vertices), 1, -100))[:, 0]
        errors.append([abs(column[100] - variance), np.abs(column[far] - exact).max()])
        mesh = halved(mesh)[0]
    at_zero, apart = np.log2(np.divide(errors[:-1], errors[1:])).T
    np.testing.assert_allclose(at_zero[-1], 2 * nu, atol=0.2)
    np.testing.assert_allclose(apart, 2, atol=0.1)


@pytest.mark.parametrize("middle", [(180, -35), (10, 60)])
def test_a_small_patch_agrees_with_the_plane(middle):
    import pyproj

    xy = np.random.default_rng(1).uniform(-15, 15, (400, 2))
    flat = pyfns.make_mesh(xy, max_edge=(2, 6))
    field = pyfns.simulate(flat, Params(0.8, 10, 1, 0.2, v=(0.5, 0.7)), xy, seed=1)[:, 0]
    data = pd.DataFrame(xy, columns=["x", "y"]).assign(z=field + np.random.default_rng(2).normal(0, 0.2, 400))
    proj = pyproj.Proj(proj="aeqd", lon_0=middle[0], lat_0=middle[1], R=1000 * EARTH, units="km")
    data["lon"], data["lat"] = proj(*xy.T, inverse=True)
    curved = pyfns.Mesh(np.column_stack(proj(*flat.vertices.T, inverse=True)), flat.triangles, radius=EARTH)
    a = pyfns.fit("z ~ 1", data, loc=("x", "y"), mesh=flat).params
    b = pyfns.fit("z ~ 1", data, loc=LOC, mesh=curved).params
    np.testing.assert_allclose(*([p.nu, p.range, p.sigma, p.noise, *p.v] for p in (a, b)), rtol=0.01)


def test_harmonics_are_orthonormal_eigenfunctions_with_the_stated_bound(globe):
    basis, points = Harmonics((3, 3), GLOBE, 2.0), degrees_of(even_points(5000))
    values = basis(points)
    np.testing.assert_allclose(values.T @ values * 16 * np.pi / 5000, np.eye(15), atol=2e-3)
    elements = elements_of(replace(globe, radius=2.0))
    at = basis(globe.vertices)
    energy = np.vecdot(at, elements.pattern.matrix(elements.laplacian) @ at, axis=0)
    np.testing.assert_allclose(energy, 1 / basis.unit_sd, rtol=0.04)
    draws = values @ (basis.prior_sd(3)[:, None] * np.random.default_rng(5).normal(size=(15, 2000)))
    assert np.mean(np.abs(draws).max(axis=0) > np.log(3)) == pytest.approx(0.05, abs=0.02)


def test_meshes_of_the_globe(rows):
    even = pyfns.make_mesh(sphere=True, max_edge=700)
    assert 600 < lengths(even).max() <= 700 and not len(even.boundary)
    north = rows.loc[rows["lat"] > 0, list(LOC)]
    graded, default = (pyfns.make_mesh(north, sphere=True, max_edge=edges) for edges in ((300, 1000), None))
    assert lengths(graded)[graded.locate(north)[0]].max() <= 300 and 500 < lengths(graded).max() <= 1000
    assert np.median(default.locate(north)[1].max(axis=1)) > 0.999
    for mesh in (even, graded, default):
        assert elements_of(mesh).mass.sum() == pytest.approx(4 * np.pi * EARTH**2)
        assert mesh.contains(
            np.vstack([degrees_of(even_points(5000)), mesh.vertices, [[0, 90], [360, -90]]])
        ).all()


@pytest.mark.parametrize("where", ["pole", "date line"])
def test_a_region_at_a_pole_or_across_the_180th_meridian(where, tmp_path):
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(
        *{"pole": ([-180, 78], [180, 90]), "date line": ([170, -25], [190, -10])}[where], (150, 2)
    ).T
    data = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat})
    mesh = pyfns.make_mesh(data, sphere=True, max_edge=(200, 600), extend=1000)
    assert lengths(mesh)[mesh.locate(data)[0]].max() <= 200 and not mesh.contains([(0, 0)])[0]
    data["z"] = pyfns.simulate(mesh, Params(1, 800, 1, 1), data, seed=0)[:, 0] + rng.normal(0, 0.1, 150)
    fit = pyfns.fit("z ~ 1", data, loc=LOC, mesh=mesh, model=Model(nu=1, nonstationary=3, subgrid=True))
    assert 400 < fit.params.range < 1600 and not fit.check()["margin"].advice
    same = [(-180, lat[0]), (180, lat[0])] if where == "date line" else [(20, 90), (-100, 90)]
    for values in (fit.predict(same), fit.local(same).drop(columns="angle"), fit.sample(same, seed=0)):
        np.testing.assert_allclose(*np.asarray(values), rtol=1e-9)
    grid = pyfns.make_grid(data, loc=LOC, mesh=mesh, size=40)
    assert np.ptp(grid["lon"]) == pytest.approx(360 if where == "pole" else 20, rel=0.1)
    assert fit.predict(grid)["sd"].median() < 0.6
    assert pyfns.cross_validate(fit, folds=pyfns.Blocks(3, 500), refit=False).scores["rmse"] < data["z"].std()
    fit.save(tmp_path / "fit")
    loaded = pyfns.load(tmp_path / "fit")
    assert loaded.mesh == mesh
    np.testing.assert_allclose(loaded.predict(same), fit.predict(same))


def test_a_flexible_model_on_the_globe_has_no_seam(globe, rows):
    model = Model(nu=1, nonstationary=3, varying=("range", "sigma", "noise"), background=True, subgrid=True)
    fit = pyfns.fit("z ~ 1", rows, loc=LOC, mesh=globe, model=model)
    assert fit.converged and "3 spherical harmonics" in str(fit.summary())
    west, east = (
        np.column_stack([np.full(9, lon), np.linspace(-80, 80, 9)]) for lon in (-179.9999, 179.9999)
    )
    np.testing.assert_allclose(fit.predict(west)["mean"], fit.predict(east)["mean"], atol=1e-4)
    np.testing.assert_allclose(
        *(fit.local(side)[["range", "sigma", "noise"]] for side in (west, east)), rtol=1e-4
    )
    assert "no edge" in fit.check()["margin"].message
    blocks = pyfns.cross_validate(fit, folds=pyfns.Blocks(4, np.pi / 4), refit=False)
    assert "20 blocks" in blocks.description  # 4 pi / (pi / 4)^2


def test_the_automatic_model_finds_noise_that_varies_over_the_globe(globe, rows):
    noise = np.exp(1.5 * np.sin(np.radians(rows["lat"]))) * np.random.default_rng(0).normal(size=len(rows))
    fit = pyfns.fit(
        "z ~ 1", rows.assign(z=rows["z"] + noise), loc=LOC, mesh=globe, model="auto", fixed={"nu": 1}
    )
    south, north = fit.local([(180, -70), (180, 70)])["noise"]
    assert north > 2 * south and "spherical harmonics" in str(fit.summary())


def test_maps_of_the_globe_and_of_a_pole(globe, rows):
    """The image holds the prediction at its cells' centres, wherever the chart puts those."""
    for data, edge in ((rows, 180), (rows[rows["lat"] > 35], 0.9)):
        fit = pyfns.fit("z ~ 1", data, loc=LOC, mesh=globe, model=ROUND)
        ax = fit.plot("mean").axes[0]
        corners, image = ax.collections[0].get_coordinates(), ax.collections[0].get_array()
        centres = np.asarray(corners[1:, 1:] + corners[:-1, :-1])[~np.ma.getmaskarray(image)][::500] / 2
        places = chart_of(globe.surface, data[list(LOC)].to_numpy()).back(centres)
        np.testing.assert_allclose(image.compressed()[::500], fit.predict(places)["mean"], atol=1e-6)
        assert ax.get_xlim()[1] == pytest.approx(edge, rel=0.3)
        assert fit.plot("mesh").axes[0].lines


def test_counts_in_time_on_the_globe(globe, rows):
    rng, truth = (
        np.random.default_rng(0),
        pyfns.simulate(globe, Params(1, 1.2, 0.8, 1), rows[list(LOC)], seed=3),
    )
    data = pd.concat([rows.assign(year=year, count=rng.poisson(np.exp(2 + truth[:, 0]))) for year in (1, 2)])
    model = replace(ROUND, temporal="ar1", persistent=False)
    fit = pyfns.fit("count ~ 1", data, loc=LOC, mesh=globe, family="poisson", time="year", model=model)
    assert fit.params.rho > 0.9 and np.corrcoef(fit.predict()["mean"][:200], truth[:, 0])[0, 1] > 0.9


def test_a_spherical_mesh_goes_to_r_and_back(globe, tmp_path):
    for mesh in (
        globe,
        pyfns.make_mesh(boundary=shapely.box(170, 0, 190, 20), sphere=True, max_edge=(400, 900)),
    ):
        write_mesh(mesh, tmp_path / "mesh.rds")
        back = pyfns.read_mesh(tmp_path / "mesh.rds")
        assert back.radius == mesh.radius and np.array_equal(np.sort(back.triangles), np.sort(mesh.triangles))
        np.testing.assert_allclose(unit_vectors(back.vertices), unit_vectors(mesh.vertices), atol=1e-14)


def test_refusals_on_the_sphere(globe, rows, small_mesh):
    def fit(**options):
        return pyfns.fit("z ~ 1", rows, loc=LOC, **options)

    ocean = shapely.box(-180, -90, 180, 90) - shapely.box(0, 0, 30, 30)
    for call, words in [
        (lambda: fit(mesh=globe, model=Model(nonstationary=(2, 1))), "spherical harmonics"),
        (lambda: fit(mesh=globe, model=Model(nonstationary=3, box=(0, 500, 0, 500))), "in degrees"),
        (lambda: fit(mesh=small_mesh, project="sphere"), "is flat"),
        (lambda: fit(mesh=globe, project=32632), "on the sphere"),
        (lambda: pyfns.make_mesh(rows[list(LOC)], max_edge=0.1, sphere=True), "Raise `max_edge`"),
        (lambda: globe.locate([(0, 91)]), "beyond 90"),
        (lambda: pyfns.make_mesh(boundary=ocean, extend=0, sphere=True), "give the land as `barrier`"),
        (lambda: pyfns.Mesh(np.eye(3), [[0, 1, 2]]), "more than 65 degrees"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
