"""`project` and `crs`, against fits to coordinates that pyproj has projected."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

import pyfns
from pyfns.errors import PyfnsWarning

LOC, MODEL = ("lon", "lat"), pyfns.Model(nu=1)
NEW = pd.DataFrame({"lon": [9.2, 10.5], "lat": [60.3, 60.8]})


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([9, 60], [11, 61], (60, 2)).T
    return pd.DataFrame(
        {"lon": lon, "lat": lat, "z": np.sin(3 * lon) * np.cos(5 * lat) + rng.normal(0, 0.1, 60)}
    )


@pytest.fixture(scope="module")
def fit(data):
    return pyfns.fit("z ~ lat", data, loc=LOC, project="auto", model=MODEL)


def projected(frame, crs):
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(frame["lon"], frame["lat"])
    return frame.assign(x=x, y=y)


def points(frame):
    return geopandas.GeoDataFrame(
        frame, geometry=geopandas.points_from_xy(frame["lon"], frame["lat"]), crs=4326
    )


def test_auto_is_a_fit_in_km_that_takes_new_data_in_degrees(data, fit, tmp_path):
    crs = fit.mesh.crs
    by_hand = pyfns.fit("z ~ lat", projected(data, crs), loc=("x", "y"), model=MODEL)
    assert fit.loglik == pytest.approx(by_hand.loglik) and "kilometre" in str(fit.summary())
    new = projected(NEW, crs)
    metres = pyproj.Geod(ellps="WGS84").inv(*NEW.iloc[0], *NEW.iloc[1])[2]
    assert np.hypot(*np.ptp(new[["x", "y"]].to_numpy(), axis=0)) == pytest.approx(metres / 1000, rel=1e-4)
    fit.save(tmp_path / "fit")
    for one in (fit, pyfns.load(tmp_path / "fit")):
        for given in (NEW, NEW.to_numpy(), points(NEW), points(NEW).to_crs(32632)):
            np.testing.assert_allclose(one.predict(given)["mean"], by_hand.predict(new)["mean"], rtol=1e-6)
            np.testing.assert_allclose(
                one.local(given)["marginal_sd"], by_hand.local(new)["marginal_sd"], rtol=1e-6
            )
        for given in (tuple(NEW.iloc[0]), NEW.iloc[0]):
            np.testing.assert_allclose(
                one.correlation(given, NEW), by_hand.correlation(new.iloc[0], new), rtol=1e-6
            )
    assert type(fit.predict(NEW)) is pd.DataFrame


def test_areas_and_grids_come_in_degrees_too(data, fit):
    view = fit.plot("sd", boundary=shapely.box(9.5, 60.25, 10.5, 60.75)).axes[0]
    assert np.ptp(view.get_ylim()) == pytest.approx(1.05 * 55.7, rel=0.02)
    grid = pyfns.make_grid(data, loc=LOC, mesh=fit.mesh, size=20)
    assert grid["lon"].between(8.9, 11.1).all() and np.ptp(fit.predict(grid)["mean"]) > 1


def test_a_projection_compares_with_the_sphere(data, fit):
    curved = pyfns.fit("z ~ lat", data, loc=LOC, project="sphere", model=MODEL)
    scores = pyfns.compare({"sphere": curved, "flat": fit}, folds="loo").table["rmse"]
    assert scores["sphere"] == pytest.approx(scores["flat"], rel=0.05)
    with pytest.raises(ValueError, match="locations differ"):
        moved = pyfns.fit(
            "z ~ lat", data.assign(lon=data["lon"] + 0.01), loc=LOC, project="auto", model=MODEL
        )
        pyfns.compare({"sphere": curved, "flat": moved})


def test_named_systems_and_meshes(data, fit):
    utm = projected(data, 32632)
    others = [
        pyfns.fit("z ~ lat", utm, loc=("x", "y"), crs=32632, project="auto", model=MODEL),
        pyfns.fit("z ~ lat", points(data), project="auto", model=MODEL),
        pyfns.fit("z ~ lat", data, loc=LOC, project="auto", mesh=fit.mesh, model=fit.model),
    ]
    np.testing.assert_allclose([other.loglik for other in others], fit.loglik, atol=1e-4)
    np.testing.assert_allclose(others[0].predict(projected(NEW, 32632)), fit.predict(NEW), atol=1e-4)
    assert pyfns.make_mesh(data[list(LOC)], project="auto") == fit.mesh
    in_metres = pyfns.fit("z ~ lat", data, loc=LOC, project=32632, model=MODEL)
    assert in_metres.params.range == pytest.approx(1000 * fit.params.range, rel=0.05)
    assert pyfns.fit("z ~ 1", utm, loc=("x", "y"), crs=32632, model=MODEL).mesh.crs.to_epsg() == 32632
    with pytest.warns(PyfnsWarning, match="taken to be projected"):
        pyfns.Likelihood("z ~ 1", data, loc=LOC, mesh=fit.mesh)


@pytest.mark.parametrize("project", ["auto", "sphere"])
def test_mistakes_in_degrees(data, project):
    swapped = data.assign(a=data["lat"], b=data["lon"] + 100)
    for rows, loc, words in [
        (data.assign(lat=data["lat"].mask(data.index == 4, 95)), LOC, "row 4 .* latitude of 95 is beyond 90"),
        (data, ("lat", "lon"), r"swapped.*loc=\('lon', 'lat'\)"),
        (swapped, ("a", "b"), "look swapped"),
        (projected(data, 32632), ("x", "y"), "name their system in `crs`"),
    ]:
        with pytest.raises(ValueError, match=words):
            pyfns.fit("z ~ 1", rows, loc=loc, project=project)


def test_other_mistakes(data, fit, small_mesh):
    for call, words in [
        (lambda: fit.predict([(10, 100)]), "beyond 90"),
        (lambda: pyfns.fit("z ~ 1", points(data), crs=32632), "use `project`"),
        (lambda: pyfns.fit("z ~ 1", data, loc=LOC, project="flat"), "'auto', 'sphere'"),
        (lambda: pyfns.fit("z ~ 1", data, loc=LOC, project="auto", mesh=small_mesh), "names no projection"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_maps_show_meridians_and_parallels_where_they_are(fit):
    ax = fit.plot("range").axes[0]
    (lines,) = (patch for patch in ax.patches if patch.get_gid() == "graticule")
    xy = lines.get_path().vertices
    lonlat = np.column_stack(pyproj.Proj(fit.mesh.crs)(*xy[np.isfinite(xy[:, 0])].T, inverse=True))
    assert (np.abs(10 * lonlat - np.round(10 * lonlat)).min(axis=1) < 1e-6).all()
    assert {"10\u00b0E", "60.4\u00b0N"} <= {text.get_text() for text in ax.texts}
