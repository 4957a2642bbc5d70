"""Coordinates, outlines and grids, and the example data."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from pyfns import geo
from pyfns.datasets import rainfall
from pyfns.errors import InputError, PyfnsWarning
from pyfns.meshes import make_mesh
from pyfns.meshes.mesh import Mesh

XY = np.array([[5e5, 7e6], [5.1e5, 7e6], [5e5, 7.02e6]])
FRAME = pd.DataFrame({"east": XY[:, 0], "north": XY[:, 1], "z": 1.0}, index=["a", "b", "c"])
POINTS = geopandas.GeoDataFrame(FRAME[["z"]], geometry=shapely.points(XY), crs=32632)
LOC = ("east", "north")
FRAMED = shapely.box(0, 0, 4, 3) - shapely.box(1, 1, 2, 2)


@pytest.mark.parametrize(
    ("data", "loc"),
    [
        (XY.tolist(), None),
        (FRAME, LOC),
        (FRAME.astype("Int64"), list(LOC)),
        (FRAME.astype(str), LOC),
        (FRAME[list(LOC)], None),
        (POINTS, None),
        (POINTS.geometry.force_3d(), None),
        (POINTS.to_crs(4326), None),
        (list(POINTS.geometry), None),
        (shapely.multipoints(XY), None),
    ],
)
def test_coordinates_from_every_form(data, loc):
    np.testing.assert_allclose(geo.coordinates(data, loc, pyproj.CRS(32632)), XY, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("data", "loc", "message"),
    [
        (FRAME, ("East", "north"), "Did you mean 'east'"),
        (FRAME, "east", "two different columns"),
        (FRAME, ("east", "east"), "two different columns"),
        (FRAME, None, "Name them"),
        (FRAME.assign(east=["1", "2 km", None]), LOC, "'2 km', in row b"),
        (FRAME.assign(east=pd.array([1, 2, None])), LOC, "not finite in row c"),
        (FRAME.assign(east=pd.Timestamp("2020")), LOC, "must hold numbers"),
        (POINTS.buffer(1), None, "Polygon.*rows a, b and c"),
        (geopandas.GeoSeries([shapely.Point(0, 0), None, shapely.Point()]), None, "rows 1 and 2"),
        (XY, LOC, "must be a data frame"),
        (XY.T, None, "Transpose"),
        ("stations.csv", None, "must be numbers"),
    ],
)
def test_bad_coordinates_are_refused(data, loc, message):
    with pytest.raises(InputError, match=message):
        geo.coordinates(data, loc)


def test_results_take_the_geometry_row_by_row():
    source = POINTS.set_axis([0, 0, 1]).rename_geometry("site")
    result = geo.like(pd.DataFrame({"mean": [1, 2, 3]}, index=source.index), source)
    assert (result.crs, list(result)) == (source.crs, ["mean", "site"])
    assert np.array_equal(geo.coordinates(result), XY)
    assert geo.like(FRAME, FRAME) is FRAME


def test_only_degrees_draw_a_warning():
    with pytest.warns(PyfnsWarning, match="to_crs") as caught:
        for crs in (None, 32632, 4326):
            geo.warn_if_degrees(np.array([[10.0, 60.0]]), geo.as_crs(crs))
    assert len(caught) == 1


def test_a_grid_fills_a_boundary_but_not_its_hole():
    grid = geo.make_grid(FRAMED, spacing=1, loc=LOC)
    expected = [[x + 0.5, y + 0.5] for y in range(3) for x in range(4) if (x, y) != (1, 1)]
    assert (type(grid), tuple(grid), grid.attrs["spacing"]) == (pd.DataFrame, LOC, 1)
    assert grid.to_numpy().tolist() == expected
    assert geo.make_grid([FRAMED], size=4).to_numpy().tolist() == expected


def test_a_closed_ring_is_a_boundary():
    ring = pd.DataFrame([[0, 0], [4, 0], [4, 1], [1, 1], [1, 4], [0, 4], [0, 0]], columns=["lon", "lat"])
    grid = geo.make_grid(ring, size=4)
    assert (list(grid), len(grid)) == (["lon", "lat"], 7)


def test_outline_and_grid_hug_the_data():
    points = np.random.default_rng(0).uniform(0, 1, (1500, 2))
    points = points[np.hypot(*(points - [0.5, 1]).T) > 0.35]
    points = np.vstack([points, points[0]])  # a repeated location does not make a ring
    outline = geo.outline(points)
    assert shapely.contains_xy(outline, *points.T).all()
    assert not outline.contains(shapely.Point(0.5, 0.85))
    grid = geo.make_grid(pd.DataFrame(points, columns=LOC).assign(z=0), loc=LOC)
    assert len(grid) * grid.attrs["spacing"] ** 2 == pytest.approx(outline.area, rel=0.01)
    assert make_mesh(points).contains(grid).all()
    np.testing.assert_allclose(geo.make_grid(points[::-1] * 1000 + 7e6), grid * 1000 + 7e6, rtol=0, atol=1e-6)


def test_a_grid_follows_the_crs_and_the_mesh():
    assert geo.make_grid(POINTS, size=10).crs == POINTS.crs
    mesh = Mesh(XY, [[0, 1, 2]], crs=32632)
    for grid in (geo.make_grid(POINTS.to_crs(4326), size=40, mesh=mesh), geo.make_grid(mesh, size=40)):
        assert grid.crs == mesh.crs
        assert mesh.contains(grid).all()
        assert np.array_equal(grid[["x", "y"]], geo.coordinates(grid))
        assert len(grid) * grid.attrs["spacing"] ** 2 == pytest.approx(1e8, rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spacing": 1e-6}, "GB of memory.*spacing"),
        ({"size": 10**7}, "GB of memory"),
        ({"size": 0}, "`size` is 0"),
        ({"size": 2.5}, "`size` is 2.5"),
        ({"spacing": -1}, "positive length"),
        ({"size": 5, "spacing": 1}, "Give one of them"),
        ({"where": shapely.box(0, 0, 3, 3) - shapely.box(1, 1, 2, 2), "size": 1}, "finer grid"),
        ({"where": [[0, 0], [1, 1], [2, 2]]}, "on one line"),
        ({"mesh": Mesh(XY, [[0, 1, 2]])}, "No point of the grid is on `mesh`"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        geo.make_grid(**{"where": FRAMED, **arguments})


def test_rainfall_is_in_the_stated_units_and_projection():
    data = rainfall()
    assert list(data) == ["lon", "lat", "x", "y", "elevation", "precip", "precip_se"]
    assert len(data.dropna()) == 1720
    assert data.precip.mean() == pytest.approx(238.354, abs=1e-3)  # fields has 2383.54 tenths
    projected = pyproj.Proj(data.attrs["crs"])(data.lon, data.lat)
    np.testing.assert_allclose(data[["x", "y"]], np.transpose(projected), rtol=0, atol=1e-3)
