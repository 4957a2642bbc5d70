"""make_mesh: sizes, quality, boundaries, invariance and refusals."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import splu

from pyfns.errors import InputError, PyfnsWarning
from pyfns.meshes import make_mesh
from pyfns.meshes.build import build_mesh

pytestmark = pytest.mark.filterwarnings("error::pyfns.errors.PyfnsWarning")

HOLE = shapely.box(1, 1, 3, 3)
ELL = shapely.Polygon([(0, 0), (8, 0), (8, 4.1), (4.3, 4), (4, 8), (0, 8)]) - HOLE


def scatter(n, seed=0, inside=None):
    points = np.random.default_rng(seed).uniform(0, 8, (n, 2))
    return points if inside is None else points[shapely.contains_xy(inside, *points.T)]


def clusters(seed=0):
    rng = np.random.default_rng(seed)
    return (rng.uniform(0, 8, (6, 1, 2)) + rng.normal(0, 0.15, (6, 30, 2))).reshape(-1, 2)


def coast(corners=5000):
    angle = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radius = 3 + sum(np.sin(k * angle + k) / k for k in (3, 7, 19, 53, 151, 433))
    return shapely.Polygon(4 + radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))


def sides(mesh):
    corners = mesh.vertices[mesh.triangles]
    return np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1)


def least_angle(mesh):
    a, b, c = sides(mesh).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c))).min()


def footprint(mesh):
    return shapely.coverage_union_all(shapely.polygons(mesh.vertices[mesh.triangles]))


@pytest.mark.parametrize(("n", "vertices"), [(3, 1000), (50, 1500), (3000, 11_700), (30_000, 20_000)])
def test_default_size_quality_and_margin(n, vertices):
    points = scatter(n)
    mesh = make_mesh(points)
    assert len(mesh.vertices) == pytest.approx(vertices, rel=0.15)
    assert least_angle(mesh) > 24.99
    area, hull = footprint(mesh), shapely.multipoints(points).convex_hull
    assert area.contains(hull)
    assert 0.5 <= area.boundary.distance(hull) / np.ptp(points, axis=0).max() < 0.55


def test_the_default_mesh_gives_the_matern_variance_at_a_third_of_the_extent():
    """At nu = 1 the covariance is 4 pi kappa^2 L^-1 C L^-1, with L = kappa^2 C + G, and the variance is 1."""
    points = scatter(300)
    mesh = make_mesh(points)
    corners = mesh.vertices[mesh.triangles]
    edges = np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1)
    area = np.abs(np.linalg.det(edges[:, :2])) / 2
    mass = np.bincount(mesh.triangles.ravel(), np.repeat(area / 3, 3))
    local = edges @ edges.transpose(0, 2, 1) / (4 * area[:, None, None])
    where = np.repeat(mesh.triangles, 3), np.tile(mesh.triangles, 3).ravel()
    kappa2 = 8 / (8 / 3) ** 2
    operator = sparse.csc_array((local.ravel(), where)) + sparse.diags_array(kappa2 * mass)
    triangle, weights = mesh.locate(points)
    basis = np.zeros((len(points), len(mass)))
    np.put_along_axis(basis, mesh.triangles[triangle], weights, axis=1)
    variance = 4 * np.pi * kappa2 * mass @ splu(operator.tocsc()).solve(basis.T) ** 2
    np.testing.assert_allclose(variance, 1, atol=0.04)


def edges_at(mesh, points):
    return np.median(sides(mesh)[mesh.locate(points)[0], 1])


def test_the_data_are_vertices_unless_they_nearly_coincide_or_an_edge_is_given():
    points = scatter(150)
    twins = points[:20] + 1e-4
    mesh = make_mesh(np.vstack([points, twins]))
    at_vertex = np.isin(np.vstack([points, twins]) @ [1, 1j], mesh.vertices @ [1, 1j])
    assert at_vertex[20:150].mean() > 0.97 and (at_vertex[:20] ^ at_vertex[150:]).all()
    assert least_angle(mesh) > 24.99
    assert not np.isin(points @ [1, 1j], make_mesh(points, max_edge=0.3).vertices @ [1, 1j]).any()


def test_edges_follow_the_local_spacing():
    sparse, dense = scatter(200), 4 + scatter(100, 1) / 16
    mesh = make_mesh(np.vstack([sparse, dense]))
    assert edges_at(mesh, dense) < edges_at(mesh, sparse) / 4
    assert len(mesh.vertices) < 5500


@pytest.mark.parametrize("gap", [10, 1000])
def test_a_gap_between_areas_costs_them_no_detail(gap):
    def two(gap):
        return scatter(200) + np.outer(np.arange(200) % 2, [8 * (1 + gap), 0])

    near, far = make_mesh(two(0)), make_mesh(two(gap))
    assert edges_at(far, two(gap)) < 1.2 * edges_at(near, two(0))
    assert len(far.vertices) < 2.1 * len(near.vertices)
    assert least_angle(far) > 24.99


def test_transects_are_resolved_along_and_between():
    along, across = np.meshgrid(np.linspace(0, 8, 80), np.arange(5) * 2.0)
    points = np.column_stack([along.ravel(), across.ravel()])
    mesh = make_mesh(points)
    assert edges_at(mesh, points) < 0.13 and edges_at(mesh, points[:320] + np.array([0, 1])) < 0.4


def test_fineness_scales_the_default_edges():
    points = scatter(100)
    edges = [edges_at(build_mesh(points, fineness=f), scatter(500, 1)) for f in (0.7, 1, 2)]
    np.testing.assert_allclose(edges[1] / np.array(edges), [0.7, 1, 2], rtol=0.2)
    assert build_mesh(points) == make_mesh(points)


def test_the_fine_region_hugs_clusters():
    points = clusters()
    mesh = make_mesh(points, max_edge=0.05)
    assert sides(mesh)[mesh.locate(points)[0]].max() <= 0.05
    assert len(mesh.vertices) < 0.5 * shapely.multipoints(points).convex_hull.area / (0.866 * 0.05**2)


@pytest.mark.parametrize(
    ("inner", "outer", "extend"), [(0.3, 1.2, 2), (0.4, 0.7, 1), (0.5, 0.5, 0.1), (0.4, 9, 0)]
)
def test_edges_and_margin_are_as_asked(inner, outer, extend):
    points = scatter(150)
    mesh, hull = (
        make_mesh(points, max_edge=(inner, outer), extend=extend),
        shapely.multipoints(points).convex_hull,
    )
    longest = sides(mesh)[:, 2]
    assert 0.9 * inner < longest[mesh.locate(scatter(2000, 1, hull))[0]].max() <= inner
    assert longest.max() <= outer
    assert extend <= footprint(mesh).boundary.distance(hull) < 1.1 * extend + inner / 2
    assert least_angle(mesh) > 24.99


def test_an_outer_limit_alone():
    assert sides(make_mesh(scatter(50), max_edge=(None, 0.7))).max() <= 0.7


def test_a_hard_boundary_is_kept_exactly():
    mesh = make_mesh(scatter(100, inside=ELL), boundary=ELL.segmentize(0.001), max_edge=0.4, extend=0)
    assert (footprint(mesh) ^ ELL).area < 1e-12
    assert mesh.contains(shapely.get_coordinates(ELL.segmentize(0.07))).all()
    assert sides(mesh).max() <= 0.4
    assert least_angle(mesh) > 24.99


def test_a_margin_goes_around_the_boundary_and_leaves_the_hole():
    area = footprint(make_mesh(scatter(100, inside=ELL), boundary=ELL, extend=2))
    assert [(shapely.Polygon(ring) ^ HOLE).area < 1e-12 for ring in area.interiors] == [True]
    assert area.exterior.distance(ELL) >= 2


def test_parts_are_joined_only_by_a_margin():
    island, apart = shapely.box(1.5, 1.5, 2.5, 2.5), shapely.box(9, 0, 11, 2)
    area = shapely.MultiPolygon([ELL, island, apart])
    assert (footprint(make_mesh(None, area, extend=0)) ^ area).area < 1e-12
    assert make_mesh(None, area).contains([[8.5, 1], [2, 2], [1.2, 2]]).tolist() == [True, True, False]


@pytest.mark.parametrize("as_hole", [False, True])
def test_detail_costs_few_vertices_and_no_ground(as_hole):
    area = shapely.box(-1, -1, 9, 9) - coast() if as_hole else coast()
    mesh = make_mesh(scatter(100, inside=area), boundary=area, extend=0)
    assert len(mesh.vertices) < 3500
    assert mesh.contains(shapely.get_coordinates(area)).all()
    assert footprint(mesh).area < 1.03 * area.area
    assert least_angle(mesh) > 24.99


def test_a_thin_barrier_survives_or_draws_a_warning():
    def with_spit(width):
        return coast() - shapely.box(3, 4, 9, 4 + width)

    assert not make_mesh(None, with_spit(0.05), max_edge=0.25, extend=0).contains([[5, 4.025]])[0]
    with pytest.warns(PyfnsWarning, match="too narrow"):
        make_mesh(None, with_spit(0.002), max_edge=0.25, extend=0)
    with pytest.warns(PyfnsWarning, match="covers 1 of the 2 holes"):
        make_mesh(None, ELL - shapely.box(6, 2, 6.01, 2.01), max_edge=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_awkward_borders_keep_their_limits(seed):
    rng = np.random.default_rng(seed)
    angle = np.sort(rng.uniform(0, 2 * np.pi, 80))
    star = shapely.Polygon(rng.uniform(3, 4, (80, 1)) * np.column_stack([np.cos(angle), np.sin(angle)]))
    mesh = make_mesh(None, star, max_edge=0.16, extend=0)
    assert sides(mesh).max() <= 0.16
    assert mesh.contains(shapely.get_coordinates(star)).all()
    river = shapely.LineString([[0, 0], [7, 1 + seed], [1, 6], [8, 7]]).buffer(0.1)
    assert least_angle(make_mesh(None, river, max_edge=2.5, extend=0)) > 24.99


def test_stations_outside_the_border():
    inside = scatter(60, inside=ELL)
    near, in_hole, far = (np.vstack([inside, point]) for point in ([8.3, 2], [2, 2], [12, 2]))
    assert make_mesh(near, ELL).contains(near).all()
    with pytest.warns(PyfnsWarning, match=f"just outside `boundary`: row {len(inside)}"):
        assert make_mesh(near, ELL, extend=0).contains(near).all()
    with pytest.warns(PyfnsWarning, match="just outside"):
        assert make_mesh([*inside, [1.02, 2]], ELL).contains([[1.02, 2], [2, 2]]).tolist() == [True, False]
    with pytest.warns(PyfnsWarning, match="well outside"):
        assert make_mesh(far, ELL).contains(far).all()
    with pytest.raises(InputError, match=f"well outside `boundary`: row {len(inside)}"):
        make_mesh(far, ELL, extend=0)
    with pytest.raises(InputError, match="in its holes"):
        make_mesh(in_hole, ELL)
    with pytest.raises(InputError, match="swapped"):
        make_mesh(inside + np.array([0, 50]), shapely.box(50, 0, 58, 8))


def test_every_form_of_boundary_gives_the_same_mesh():
    area = shapely.box(0, 0, 8, 4)
    ring = shapely.get_coordinates(area)
    halves = [shapely.box(0, 0, 4, 4), shapely.box(4, 0, 8, 4)]
    forms = [
        ring,
        ring[:0:-1].tolist(),
        pd.DataFrame(ring, columns=["lon", "lat"]),
        area.exterior,
        area.__geo_interface__,
        halves,
        [shapely.get_coordinates(half) for half in halves],
        geopandas.GeoSeries(halves),
        geopandas.GeoDataFrame({"name": ["west", "east"]}, geometry=halves),
    ]
    assert {make_mesh(None, form, 1, 0) for form in forms} == {make_mesh(None, area, 1, 0)}


def test_geodata_keep_their_crs():
    corner = np.array([5e5, 7e6])
    points = geopandas.GeoSeries(shapely.points(scatter(40, inside=ELL) * 1000 + corner), crs=32632)
    boundary = geopandas.GeoSeries([shapely.transform(ELL, lambda xy: xy * 1000 + corner)], crs=32632)
    mesh = make_mesh(points, boundary.to_crs(4326), extend=0)
    assert mesh.crs == points.crs
    assert footprint(mesh).area == pytest.approx(ELL.area * 1e6)
    with pytest.warns(PyfnsWarning, match="Degrees distort"):
        make_mesh(points.to_crs(4326))


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(["even", "clusters", "grid", "hole", "coast"]),
    scale=st.sampled_from([1e-4, 0.3048, 1000.0]),
    origin=st.sampled_from([0, -17.3, 7e5]),
    max_edge=st.sampled_from([None, (0.5, 2.0)]),
)
def test_units_origin_order_and_repeats_do_not_matter(seed, kind, scale, origin, max_edge):
    area = {"hole": ELL, "coast": coast(800)}.get(kind)
    grid = np.mgrid[:9, :5].reshape(2, -1).T.astype(float)
    points = {"clusters": clusters(seed), "grid": grid}.get(kind, scatter(60, seed, area))
    extend = 0 if area is not None and seed % 2 else None
    rows = np.random.default_rng(seed).permutation(np.r_[: len(points), :10])

    def moved(xy):
        return (xy + np.array([origin, -origin / 3])) * scale

    mesh = make_mesh(points, area, max_edge, extend)
    other = make_mesh(
        moved(points[rows]),
        area and shapely.transform(area, moved).reverse(),
        max_edge and np.multiply(max_edge, scale),
        extend,
    )
    assert np.array_equal(other.triangles, mesh.triangles)
    np.testing.assert_allclose(other.vertices, moved(mesh.vertices), rtol=0, atol=1e-8 * scale)


def test_a_stray_coordinate_draws_a_warning():
    points = pd.DataFrame(np.vstack([scatter(30) + 5000, [0, 0]]), index=range(1, 32))
    with pytest.warns(PyfnsWarning, match="row 31 are far from all the others"):
        assert make_mesh(points).contains(points).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": [[0, 0], [1, 1], [1, 1]]}, "Too few points.*are 2"),
        ({"points": np.empty((0, 2))}, "Too few points"),
        ({"points": None}, "`points` is None"),
        ({"points": np.outer(np.arange(20), [0.3, 0.7]) + 1e6}, "on one line"),
        ({"points": [[0, 0], [1, np.nan], [1, 1]]}, "not finite in row 1"),
        ({"max_edge": (2, 1)}, "shorter edge first"),
        ({"max_edge": (1, 2, 3)}, "3 values"),
        ({"max_edge": 0}, "positive length"),
        ({"max_edge": "fine"}, "positive length"),
        ({"extend": -1}, "zero or more"),
        ({"extend": 1e7}, "Check its units"),
        ({"max_edge": 1e-5}, "GB of memory.*max_edge"),
        ({"max_edge": 1e-200}, "GB of memory.*max_edge"),
        ({"max_edge": (0.01, 0.01), "extend": 5000}, "GB of memory"),
        ({"boundary": [[0, 0], [8, 8], [8, 0], [0, 8]]}, "not a valid polygon"),
        ({"boundary": [[0, 0], [8, 8]]}, "encloses no area"),
        ({"boundary": shapely.Polygon()}, "encloses no area"),
        ({"boundary": shapely.LineString([[0, 0], [8, 8]])}, "LineString"),
        ({"boundary": [[0, 0], [8, np.nan], [8, 0]]}, "`boundary` must hold.*row 1"),
        ({"boundary": "border.shp"}, "read_file"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        make_mesh(**{"points": scatter(20), **arguments})
