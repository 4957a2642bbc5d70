"""The midpoint rule over polygons, against closed forms."""

import numpy as np
import pytest
import shapely

from pyfns.geo.quadrature import girths, midpoint_rule

DISC = shapely.Point(3, 4).buffer(2, quad_segs=64)
SHAPES = np.array(
    [
        shapely.box(0, 0, 3, 1),
        DISC,
        DISC - shapely.Point(3.5, 4).buffer(1),
        shapely.MultiPolygon([shapely.box(0, 0, 1, 1), shapely.box(1e4, 1e4, 1e4 + 2, 1e4 + 1)]),
        shapely.LineString([(0, 0), (100, 100)]).buffer(1e-7, cap_style="flat"),
        shapely.box(5e5, 6e6, 5e5 + 1e-3, 6e6 + 1e-3),
    ]
)


def test_it_has_each_area_and_its_centroid():
    points, weights, owner = midpoint_rule(SHAPES, np.full(len(SHAPES), 100.0))
    np.testing.assert_allclose(np.bincount(owner, weights), shapely.area(SHAPES), rtol=1e-6)
    centres = [np.average(points[owner == k], 0, weights[owner == k]) for k in range(len(SHAPES))]
    np.testing.assert_allclose(centres, shapely.get_coordinates(shapely.centroid(SHAPES)), rtol=1e-6)
    assert shapely.intersects_xy(SHAPES[owner], *points.T).all()
    assert (np.diff(owner) >= 0).all()
    assert all(100 <= count <= 250 for count in np.bincount(owner))


def test_its_error_falls_with_the_square_of_the_spacing():
    points, weights, owner = midpoint_rule(np.array([DISC, DISC]), np.array([100.0, 1600.0]))
    moments = np.bincount(owner, weights * np.sum((points - [3, 4]) ** 2, axis=1))
    coarse, fine = np.abs(moments / (DISC.area**2 / (2 * np.pi)) - 1)
    assert coarse < 0.01
    assert 12 < coarse / fine < 20


def test_on_the_sphere_the_weights_are_areas():
    rule = midpoint_rule(np.array([shapely.box(170, 30, 230, 90)]), np.array([2500.0]), radius=2.0)
    assert rule.weights.sum() == pytest.approx(4 * np.pi / 3 * (1 - np.sin(np.pi / 6)), rel=1e-4)


def test_a_girth_goes_round_the_convex_hull():
    np.testing.assert_allclose(girths(SHAPES[:3]), [8, 4 * np.pi, 4 * np.pi], rtol=1e-4)
    assert girths(np.array([shapely.box(0, 59.95, 0.2, 60.05)]), 180 / np.pi) == pytest.approx(
        [0.4], rel=1e-3
    )
