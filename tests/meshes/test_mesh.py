"""Mesh: its checks, and point location."""

import pickle
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.spatial import Delaunay

from pyfns.errors import InputError, PyfnsWarning
from pyfns.fmesher_io import read_mesh
from pyfns.meshes.mesh import Mesh

DATA = Path(__file__).parents[1] / "data"
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]


@pytest.fixture(scope="module")
def small():
    return read_mesh(DATA / "small_mesh.rds")


@pytest.fixture(scope="module")
def holed():
    return read_mesh(DATA / "utm_hole_mesh.rds")


def rebuilt(mesh, points):
    triangle, weights = mesh.locate(points)
    assert (weights >= 0).all()
    np.testing.assert_allclose(weights.sum(axis=1), 1, atol=1e-15)
    return np.einsum("nk,nkd->nd", weights, mesh.vertices[mesh.triangles[triangle]])


def test_projection_matches_fmesher(small):
    points = pd.read_csv(DATA / "small_obs.csv")[["x", "y"]]
    recorded = pd.read_csv(DATA / "small_A.csv")
    triangle, weights = small.locate(points)
    ours, theirs = np.zeros((2, len(points), len(small.vertices)))
    np.put_along_axis(ours, small.triangles[triangle], weights, axis=1)
    theirs[recorded.i - 1, recorded.j - 1] = recorded.value
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-12)


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (1e6, 0), (0.1, 7e6)])
def test_vertices_and_edges_are_found(small, scale, origin):
    mixed = small.triangles.copy()
    mixed[::2] = mixed[::2, ::-1]
    mesh = Mesh(small.vertices * scale + origin, mixed)
    corners = mesh.vertices[mesh.triangles]
    on_edges = (corners + 0.3 * (np.roll(corners, 1, axis=1) - corners)).reshape(-1, 2)
    points = np.vstack([mesh.vertices, on_edges])
    np.testing.assert_allclose(rebuilt(mesh, points), points, rtol=0, atol=1e-13 * scale + 1e-15 * origin)


def test_graded_mesh_agrees_with_qhull():
    rng = np.random.default_rng(0)
    vertices, points = (rng.normal(size=(n, 2)) * 10 ** rng.uniform(-4, 0, (n, 1)) for n in (1000, 5000))
    reference = Delaunay(vertices)
    mesh, expected = Mesh(vertices, reference.simplices), reference.find_simplex(points)
    assert np.array_equal(mesh.contains(points), expected >= 0)
    assert np.array_equal(mesh.locate(points[expected >= 0])[0], expected[expected >= 0])


def test_contains_follows_the_boundary_and_the_hole(holed):
    area = shapely.build_area(shapely.multilinestrings(holed.vertices[holed.boundary]))
    points = np.random.default_rng(1).uniform(-500, 8500, (3000, 2)) + holed.vertices.min(axis=0)
    assert np.array_equal(holed.contains(points), shapely.contains_xy(area, *points.T))
    assert not holed.contains([[np.nan, 7031000], [np.inf, np.inf], [1e308, -1e308]]).any()
    (x0, y0), (x1, y1) = (holed.vertices - holed.vertices[0])[holed.boundary].transpose(1, 2, 0)
    assert (x0 * y1 - x1 * y0).sum() / 2 == pytest.approx(42e6)


def test_one_triangle_and_no_points():
    mesh = Mesh(SQUARE[:3], HALVES[:1])
    assert mesh.contains([[0.5, 0.5], [0.5, 0.5 + 1e-7]]).tolist() == [True, False]
    assert [part.shape for part in mesh.locate(np.empty((0, 2)))] == [(0,), (0, 3)]


def test_points_in_another_crs_are_transformed(holed):
    points = holed.vertices[holed.triangles[:5]].mean(axis=1)
    degrees = geopandas.GeoSeries(shapely.points(points), crs=holed.crs).to_crs(4326)
    np.testing.assert_allclose(rebuilt(holed, degrees), points, rtol=0, atol=1e-6)


def test_outside_points_are_named(small):
    with pytest.raises(InputError) as error:
        small.locate([[1, 2], [15, 3], [4, 5]], index=["a", "b", "c"], what="stations")
    for part in (
        "1 of the 3 stations",
        "row b",
        "x 1 to 15 and y 2 to 5",
        "x -4.3 to 14.3 and y -4.3 to 14.3",
    ):
        assert part in str(error.value)
    with pytest.raises(InputError, match="not finite in rows 0 and 2"):
        small.locate([[np.nan, 2], [1, 3], [4, np.inf]])


@pytest.mark.parametrize(
    ("change", "hint"),
    [
        (lambda p: p[:, ::-1], "swapped"),
        (lambda p: p / 1000, "multiplied by 1000"),
        (lambda p: p * 1000, "multiplied by 0.001"),
        (lambda p: p * 0 + [10.2, 63.4], "look like degrees"),
        (lambda p: p * 3.28, "same units"),
        (lambda p: np.vstack([p, [567000, 7037000]]), "hole of the mesh or beyond its edge"),
    ],
)
def test_outside_points_get_a_hint(holed, change, hint):
    with pytest.raises(InputError, match=hint):
        holed.locate(change(holed.vertices[holed.triangles].mean(axis=1)))


@pytest.mark.parametrize(
    ("vertices", "triangles", "message"),
    [
        ([*SQUARE, [2, 0]], [*HALVES, [0, 1, 4]], "flat.*triangle 2"),
        (SQUARE, [*HALVES, [0, 1, 1]], "flat.*triangle 2"),
        (SQUARE, [*HALVES, [2, 1, 0]], "repeated.*triangle 2"),
        (SQUARE, [[0, 1, 2], [0, 1, 3]], "overlapping.*triangles 0 and 1"),
        ([*SQUARE, [5, 5], [6, 7]], HALVES, "unused.*vertices 4 and 5"),
        (SQUARE, [[0, 1, 2], [0, 2, 9]], "triangle 1 are out of range"),
        (SQUARE, [[0, 1, 2], [0, 2, -1]], "triangle 1 are out of range"),
        (SQUARE, np.add(HALVES, 1), "count from 1"),
        (SQUARE, [[0, 1, 2], [0, 2, 2.5]], "triangle 1 are not whole"),
        ([*SQUARE[:3], [0, np.nan]], HALVES, "vertex 3"),
        (np.transpose(SQUARE), HALVES, "Transpose"),
        (SQUARE, [], "`triangles` has the shape"),
        ([["a", "b"]], HALVES, "array of numbers"),
    ],
)
def test_bad_meshes_are_refused(vertices, triangles, message):
    with pytest.raises(InputError, match=message):
        Mesh(vertices, triangles)


def test_unknown_crs_is_refused():
    with pytest.raises(InputError, match="no known coordinate reference system"):
        Mesh(SQUARE, HALVES, crs="EPSG:0")


def test_a_cut_draws_a_warning():
    with pytest.warns(PyfnsWarning, match="vertices 0 and 4 share"):
        Mesh([*SQUARE, [0, 0]], [[0, 1, 2], [4, 2, 3]])


def test_a_mesh_is_an_immutable_value(holed):
    source = holed.vertices.copy()
    mesh = Mesh(source, holed.triangles, "EPSG:32632")
    source[0] += 1
    copy = pickle.loads(pickle.dumps(mesh))
    assert copy == mesh == holed
    assert len({copy, mesh}) == 1
    assert Mesh(source, holed.triangles).fingerprint != mesh.fingerprint
    assert Mesh(holed.vertices, holed.triangles) != mesh
    with pytest.raises(ValueError, match="read-only"):
        copy.vertices[0] = 0
    with pytest.raises(AttributeError):
        mesh.crs = None


def test_the_locators_curve_steps_from_each_cell_to_a_neighbour():
    from pyfns.meshes.locating import _BITS, _hilbert

    cells = np.array(list(np.ndindex(16, 16)))
    for shift in (0, _BITS - 4):
        keys = np.empty(len(cells), np.int64)
        _hilbert(cells << shift, keys)
        assert (np.abs(np.diff(cells[np.argsort(keys)], axis=0)).sum(axis=1) == 1).all()
