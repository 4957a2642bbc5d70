"""The midpoint rule over polygons: each is cut into cells of about one size, which count at their centroids."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import shapely


class Quadrature(NamedTuple):
    """The `points` (n, 2) stand for cells whose areas are the `weights`. `owner` rises, and numbers their polygons."""

    points: np.ndarray
    weights: np.ndarray
    owner: np.ndarray

    def take(self, which: np.ndarray | slice) -> Quadrature:
        return Quadrature(self.points[which], self.weights[which], self.owner[which])


def midpoint_rule(shapes: np.ndarray, counts: np.ndarray, radius: float | None = None) -> Quadrature:
    """Somewhat more than `counts` points in each of the valid `shapes`. It is exact for linear functions.

    Only a cell whose centroid lies outside it has another point. With a `radius`, the shapes are in degrees, and the
    weights are areas on that sphere.
    """
    pieces, owner = _polygons_in(shapes, np.arange(len(shapes)))
    side = np.sqrt(shapely.area(shapes) / counts)[owner]
    side = np.maximum(
        side, _sizes(pieces).max(axis=1) / counts[owner]
    )  # or a sliver would have no end of cells
    found = []
    while len(pieces):
        sizes = _sizes(pieces)
        cells = np.ceil(sizes / side[:, None] - 1e-6).clip(1).astype(np.int64)
        single = cells.max(axis=1) == 1
        filled = ~single & (shapely.area(pieces) >= (1 - 1e-9) * sizes.prod(axis=1))
        found.append(_at_centroids(pieces[single], owner[single]))
        found.append(_on_lattices(pieces[filled], cells[filled], owner[filled]))
        rest = np.flatnonzero(~single & ~filled)
        pieces, parent = _polygons_in(_halves(pieces[rest], cells[rest]), np.tile(rest, 2))
        owner, side = owner[parent], side[parent]
    points, weights, owner = map(np.concatenate, zip(*found, strict=True))
    if radius is not None:
        weights = weights * np.radians(radius) ** 2 * np.cos(np.radians(points[:, 1]))
    return Quadrature(points, weights, owner).take(np.argsort(owner, kind="stable"))


def girths(shapes: np.ndarray, radius: float | None = None) -> np.ndarray:
    """The length of a string around each of the `shapes`. On a sphere it is right for small ones."""
    corners, which = shapely.get_coordinates(shapely.convex_hull(shapes), return_index=True)
    steps = np.diff(corners, axis=0)
    if radius is not None:
        steps[:, 0] *= np.cos(np.radians(corners[1:, 1]))
        steps *= np.radians(radius)
    return np.bincount(which[1:], np.hypot(*steps.T) * (np.diff(which) == 0), len(shapes))


def _sizes(pieces: np.ndarray) -> np.ndarray:
    """The width and the height of each."""
    bounds = shapely.bounds(pieces)
    return bounds[:, 2:] - bounds[:, :2]


def _polygons_in(shapes: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts that have an area, each with the label of its shape."""
    while (shapely.get_type_id(shapes) > shapely.GeometryType.POLYGON).any():
        shapes, which = shapely.get_parts(shapes, return_index=True)
        labels = labels[which]
    kept = shapely.area(shapes) > 0
    return shapes[kept], labels[kept]


def _halves(pieces: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The first parts of all, and then the second ones. Each is cut between two `cells` of its longer side."""
    each, axis, sizes = np.arange(len(pieces)), cells.argmax(axis=1), _sizes(pieces)
    bounds, count = shapely.bounds(pieces), cells[each, axis]
    first = bounds + np.hstack([-sizes, sizes])
    second = first.copy()
    first[each, axis + 2] = second[each, axis] = bounds[each, axis] + sizes[each, axis] * (count // 2) / count
    return shapely.intersection(np.tile(pieces, 2), shapely.box(*np.vstack([first, second]).T))


def _at_centroids(pieces: np.ndarray, owner: np.ndarray) -> Quadrature:
    points = shapely.get_coordinates(shapely.centroid(pieces))
    outside = ~shapely.intersects_xy(pieces, *points.T)
    points[outside] = shapely.get_coordinates(shapely.point_on_surface(pieces[outside]))
    return Quadrature(points, shapely.area(pieces), owner)


def _on_lattices(rectangles: np.ndarray, cells: np.ndarray, owner: np.ndarray) -> Quadrature:
    """The rule for `rectangles` of so many `cells` along x and along y."""
    counts, sides = cells.prod(axis=1), _sizes(rectangles) / cells
    which = np.arange(len(rectangles)).repeat(counts)
    number = np.arange(len(which)) - (np.cumsum(counts) - counts)[which]
    place = np.column_stack(np.divmod(number, cells[which, 1])) + 0.5
    points = shapely.bounds(rectangles)[which, :2] + place * sides[which]
    return Quadrature(points, sides.prod(axis=1)[which], owner[which])
