"""Rasters in and out. Files are written and read back with rasterio, and places moved with pyproj."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray

import pyfns
from pyfns.cli import main
from pyfns.inference import gridded

LOC, UTM, PLAIN = ("lon", "lat"), "EPSG:32632", pyfns.Model(nu=1, anisotropic=False)
TO_UTM = pyproj.Transformer.from_crs(4326, UTM, always_xy=True).transform
AREA = shapely.Polygon([(8, 46), (10, 46), (10, 47), (9, 48), (8, 48)])


def height(lon, lat):
    """Bilinear in UTM, so that interpolation there is exact."""
    x, y = TO_UTM(lon, lat)
    return (x - 5e5) / 1e5 + (y - 5.2e6) * (x - 4e5) / 1e10


def write(path, crs=UTM, west=4e5, hole=False, **profile):
    x, y = west + 2000 * (np.arange(100) + 0.5), 5.34e6 - 2000 * (np.arange(130)[:, None] + 0.5)
    values = (x - 5e5) / 1e5 + (y - 5.2e6) * (x - 4e5) / 1e10
    if hole:
        values[50:80, 30:60] = -9999
    transform = rasterio.Affine(2000, 0, west, 0, -2000, 5.34e6)
    with rasterio.open(path, "w", "GTiff", 100, 130, 1, crs, transform, "float64", -9999, **profile) as file:
        file.write(values, 1)
    return str(path)


def in_hole(lon, lat):
    x, y = TO_UTM(lon, lat)
    return (x > 4.6e5) & (x < 5.2e5) & (y < 5.24e6) & (y > 5.18e6)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([8, 46], [10, 48], (120, 2)).T
    rain = np.exp(0.5 * height(lon, lat) + np.sin(3 * lon) * np.cos(2 * lat) / 2 + rng.normal(0, 0.1, 120))
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "rain": rain, "height": height(lon, lat), "year": np.arange(120) % 2}
    )


@pytest.fixture(scope="module")
def options(data):
    mesh = pyfns.make_mesh(data[list(LOC)], max_edge=(30, 80), project="auto")
    return {"loc": LOC, "project": "auto", "mesh": mesh, "model": PLAIN}


@pytest.fixture(scope="module")
def fit(data, options):
    return pyfns.fit("log(rain) ~ height", data, **options)


@pytest.fixture(scope="module")
def dem(tmp_path_factory):
    return write(tmp_path_factory.mktemp("rasters") / "dem.tif")


def read(path):
    """A row per cell, with its centre in degrees."""
    with rasterio.open(path) as file:
        x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
        lon, lat = pyproj.Transformer.from_crs(file.crs.to_wkt(), 4326, always_xy=True).transform(x, y)
        bands = file.read(masked=True).filled(np.nan).reshape(file.count, -1)
        return pd.DataFrame({"lon": lon, "lat": lat, **dict(zip(file.descriptions, bands, strict=True))})


@pytest.mark.parametrize("crs", [None, "EPSG:4326", "EPSG:3035"])
def test_a_geotiff_read_back_is_predict_at_its_centres(fit, dem, tmp_path, crs):
    found = fit.to_raster(tmp_path / "map.tif", None, AREA, {"height": dem}, size=40, crs=crs, exceed=2)
    cells = read(tmp_path / "map.tif")
    depth = shapely.distance(AREA.boundary, shapely.points(cells["lon"], cells["lat"]))
    inside = shapely.contains_xy(AREA, cells["lon"], cells["lat"])
    assert (cells["mean"].notna() == inside)[depth > 1e-4].all() and inside.sum() > 700
    np.testing.assert_array_equal(found["mean"].values.ravel(), cells["mean"])
    cells = cells.dropna()
    expected = fit.predict(
        cells.assign(height=height(cells["lon"], cells["lat"])), scale="response", exceed=2
    )
    assert list(cells)[2:] == list(expected) and expected.columns[0] == "mean"
    np.testing.assert_allclose(cells[expected.columns], expected, rtol=2e-7, atol=1e-12)


def test_pieces_change_nothing(fit, dem, monkeypatch):
    whole = fit.to_raster(spacing=5, covariates={"height": dem})
    assert np.diff(whole["x"]) == pytest.approx(5000)
    monkeypatch.setattr(gridded, "_ROWS", 300)
    xarray.testing.assert_allclose(fit.to_raster(spacing=5, covariates={"height": dem}), whole)


def test_times_and_the_sphere(data, tmp_path):
    mesh = pyfns.make_mesh(data[list(LOC)], max_edge=(50, 120), sphere=True)
    model = pyfns.Model(nu=1, temporal="iid", persistent=False)
    fit = pyfns.fit("rain ~ 1", data, loc=LOC, mesh=mesh, time="year", model=model, family="gamma")
    assert fit.to_raster(tmp_path / "map.tif", 0.2)["mean"].dims == ("time", "y", "x")
    cells = read(tmp_path / "map.tif").dropna()
    expected = fit.predict(cells[list(LOC)].assign(year=1), scale="response")
    np.testing.assert_allclose(cells["sd year=1"], expected["sd"], rtol=2e-7)


def test_covariates_for_the_mean_from_each_kind_of_raster(data, options, fit, dem):
    bare = data.drop(columns="height")
    assert pyfns.fit(
        "log(rain) ~ height", bare, covariates={"height": dem}, **options
    ).loglik == pytest.approx(fit.loglik)
    with rasterio.open(dem) as file:
        x, y = file.xy(0, np.arange(100))[0], file.xy(np.arange(130), 0)[1]
        array = xarray.DataArray(file.read(1), {"y": y, "x": x}, ("y", "x"), attrs={"crs": UTM})
        for given in (file, array, array.sortby("y").T, (dem, 1)):
            pd.testing.assert_frame_equal(fit.predict(bare, covariates={"height": given}), fit.predict(data))


def test_a_covariate_of_the_covariance(data, options, dem):
    model = pyfns.Model(nu=1, covariates={"sigma": {"height": dem}})
    fit = pyfns.fit("log(rain) ~ 1", data, **options | {"model": model})
    lon, lat = pyproj.Transformer.from_crs(fit.mesh.crs, 4326, always_xy=True).transform(*fit.mesh.vertices.T)
    near, values = shapely.contains_xy(AREA, lon, lat), fit.model.covariates["sigma"]["height"]
    np.testing.assert_allclose(values[near], height(lon, lat)[near], atol=1e-8)
    assert np.isfinite(values).all()


def test_a_mask_is_honoured(data, options, fit, tmp_path):
    holed, lost = {"height": write(tmp_path / "holed.tif", hole=True)}, in_hole(data["lon"], data["lat"])
    with pytest.warns(UserWarning, match="raster of 'height' has no value at"):
        found = pyfns.fit("log(rain) ~ height", data.drop(columns="height"), covariates=holed, **options)
    assert found.nobs == (~lost).sum() < 120
    fit.to_raster(tmp_path / "map.tif", 3, AREA, holed)
    cells = read(tmp_path / "map.tif")
    assert cells["mean"][in_hole(cells["lon"], cells["lat"])].isna().all()
    assert 0.2 < cells["mean"].min() < cells["mean"].max() < 10


def test_mistakes_are_named(data, fit, dem, tmp_path):
    (tmp_path / "cut.tif").write_bytes(open(dem, "rb").read()[:3000])  # noqa: SIM115
    for given, message in [
        ({"height": write(tmp_path / "bare.tif", crs=None)}, "has no CRS"),
        ({"height": write(tmp_path / "far.tif", west=9e5)}, "misses the map's cells"),
        ({"height": str(tmp_path / "cut.tif")}, "Cannot read the raster of 'height'"),
        ({"height": "absent.tif"}, "does not exist"),
        ({"height": (dem, 2)}, "has the bands 1, and none is 2"),
        ({"heigth": dem}, "Did you mean 'height'"),
        (None, "needs 'height' in every cell"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.to_raster(tmp_path / "map.tif", 10, covariates=given)
    with pytest.raises(ValueError, match=r"ends in \.tif"):
        fit.to_raster(tmp_path / "map.png", covariates={"height": 0})
    with pytest.raises(ValueError, match="Raise `spacing`"):
        fit.to_raster(spacing=1e-4, covariates={"height": 0})
    with pytest.raises(ValueError, match="both a column"):
        fit.predict(data, covariates={"height": dem})
    assert not (tmp_path / "map.tif").exists()


def test_the_shell_gives_the_same(data, fit, dem, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    fit.save("fit")
    assert main(["predict", "fit", "--raster", f"height={dem}", "--spacing", "10", "--out", "map.tif"]) == 0
    expected = fit.to_raster(spacing=10, covariates={"height": dem})
    np.testing.assert_allclose(read("map.tif")["high"], expected["high"].values.ravel(), rtol=1e-6)
    data[list(LOC)].to_csv("new.csv", index=False)
    assert main(["predict", "fit", "new.csv", "--raster", f"height={dem}", "--out", "out.csv"]) == 0
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], fit.predict(data)["mean"], atol=1e-7)
    assert main(["predict", "fit", "--set", "height=0", "--raster", f"height={dem}", "--out", dem]) == 2
    assert "would replace the input" in capsys.readouterr().err


def test_map_goes_from_degrees_to_three_files(data, dem, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data.to_csv("data.csv", index=False)
    command = [
        "map",
        "data.csv",
        "--formula",
        "log(rain)~height",
        "--loc",
        "lon",
        "lat",
        "--max-edge",
        "40",
        "--grid",
        "30",
        "--folds",
        "loo",
    ]
    assert main(command) == 2 and "--raster height=FILE.tif" in capsys.readouterr().err
    assert not (tmp_path / "pyfns-map").exists()
    assert main([*command, "--raster", f"height={dem}"]) == 0
    fit, cells = pyfns.load("pyfns-map/fit.pyfns"), read("pyfns-map/map.tif").dropna()
    assert "Why this model" in fit.summary() and fit.mesh.crs.axis_info[0].unit_name == "kilometre"
    assert fit.coef["height"] == pytest.approx(0.5, abs=0.3)
    truth = 0.5 * height(cells["lon"], cells["lat"]) + np.sin(3 * cells["lon"]) * np.cos(2 * cells["lat"]) / 2
    assert np.std(np.log(cells["mean"]) - truth) < 0.1
    assert "pyfns map data.csv" in (tmp_path / "pyfns-map" / "report.html").read_text("utf-8")


def test_packed_values_a_mask_band_and_longitudes_to_360(data, tmp_path):
    """The globe in whole degrees, from the south up, whose first band is the column and second a code."""
    columns, path = np.tile(np.arange(360, dtype="int16"), (180, 1)), tmp_path / "globe.tif"
    with rasterio.open(
        path, "w", "GTiff", 360, 180, 2, "EPSG:4326", rasterio.Affine(1, 0, 0, 0, 1, -90), "int16"
    ) as file:
        file.write(np.stack([columns, 10 * (columns % 2)]))
        file.write_mask(np.arange(180)[:, None] + 0 * columns != 137)
        file.scales, file.offsets = (0.5, 1), (100, 0)
    west = data.assign(lon=-data["lon"])
    given = {"packed": (path, 1), "code": (path, 2)}
    with pytest.warns(UserWarning, match="no value at"):
        fit = pyfns.fit(
            "rain ~ packed + C(code)", west, loc=LOC, project="auto", model=PLAIN, covariates=given
        )
    lon = west["lon"][west["lat"] < 47] % 360
    expected = np.column_stack([100 + 0.5 * (lon - 0.5), np.floor(lon) % 2])
    np.testing.assert_allclose(fit._record.observations.X[:, 1:], expected, atol=1e-9)
