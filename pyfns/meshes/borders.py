"""The region that a mesh fills: a smooth margin, or hard edges with no more detail than the mesh can use."""

from __future__ import annotations

import numpy as np
import shapely

from pyfns.errors import arg, msg, warn
from pyfns.geo.regions import QUANTUM, filled, parts, snap

_FREE_CORNERS = 400  # shared among all rings: so few corners are always worth keeping exactly
_TOLERANCES = (1 / 8, 1 / 16, 1 / 32)  # in edges


def margin(hull: shapely.Geometry, width: float, edge: float) -> shapely.Polygon:
    """A convex polygon with even sides of at most `edge`, at least `width` away from the convex `hull`."""
    # A chord of this length cuts at most edge^2 / (8 radius) off a curve that bends no tighter than radius.
    radius = 1.005 * (width + np.sqrt(width**2 + edge**2 / 2)) / 2
    ring = hull.buffer(radius, quad_segs=16).exterior
    sides = max(int(np.ceil(ring.length / edge)), 8)
    corners = shapely.line_interpolate_point(ring, np.arange(sides) / sides, normalized=True)
    return shapely.Polygon(shapely.get_coordinates(corners))


def rounded(area: shapely.Geometry) -> shapely.Geometry:
    """An area with snapped corners in a standard order: the same whatever units it came in."""
    snapped = shapely.remove_repeated_points(
        shapely.make_valid(shapely.transform(area, snap), method="structure", keep_collapsed=False)
    )
    return shapely.normalize(shapely.MultiPolygon(parts(snapped)))


def hard_domain(
    area: shapely.Geometry, outline: shapely.Polygon | None, strays: np.ndarray, edge: float
) -> shapely.Geometry:
    """What to mesh: `outline`, or else the area's own, less the area's holes, but with the `strays` inside.

    A ring with few corners stays as it is. Any other is smoothed, always by giving ground to the mesh.
    """
    solid = shapely.normalize(filled(area))
    shells, holes = parts(solid) if outline is None else [], _holes(solid - area, edge)
    patches = shapely.STRtree([_patch(area, point, edge) for point in shapely.points(strays)])
    allowance = max(8, _FREE_CORNERS / max(len(shells) + len(holes), 1))
    closed = []

    def simplified(shape: shapely.Polygon, outward: int) -> shapely.Geometry:
        patch = shapely.union_all(patches.geometries[np.sort(patches.query(shape, "intersects"))])
        few = shapely.get_num_coordinates(shape) <= max(allowance, 2 * shape.length / edge)
        if not patch.is_empty:
            shape = shape | patch if outward > 0 else shape - patch
        elif few and shapely.minimum_clearance(shape) > 8 * QUANTUM:
            return shape
        for tolerance in edge * np.array(_TOLERANCES):
            # Simplifying moves the ring by at most the tolerance, which the buffer has made room for.
            moved = shape.buffer(outward * (1.1 * tolerance + 2 * QUANTUM), quad_segs=4)
            result = _without_specks(moved, tolerance, outward).simplify(tolerance)
            if _lost_depth(shape, result) <= min(edge, _diameter(shape) / 4):
                return result
        closed.append(shape)
        return result

    whole = shapely.union_all([simplified(shell, 1) for shell in shells]) if outline is None else outline
    domain = shapely.normalize(whole - shapely.union_all([simplified(hole, -1) for hole in holes]))
    if closed:
        warn(
            arg("boundary")
            + " has inlets or holes that are too narrow for the mesh, so the field crosses them.",
            msg("Lower `max_edge` if they are barriers."),
        )
    return domain


def _patch(area: shapely.Geometry, point: shapely.Point, edge: float) -> shapely.Geometry:
    """A bulge from the area to a point outside it. A mere stalk would inflate the field's variance there."""
    link = shapely.shortest_line(point, area)
    shore = shapely.get_point(link, 1)
    base = parts(area & shore.buffer(max(link.length, edge / 16), quad_segs=4))
    nearest = sorted(base, key=shore.distance)[:1]
    room = edge / 8 + min(link.length, edge) / 2
    return shapely.GeometryCollection([point.buffer(room, quad_segs=2), shore, *nearest]).convex_hull


def _holes(gaps: shapely.Geometry, edge: float) -> list[shapely.Polygon]:
    # Neighbouring polygons that were digitised apart leave hairline gaps, which nobody means as barriers.
    holes = [hole for hole in parts(shapely.normalize(gaps)) if hole.area > 4 * QUANTUM * hole.length]
    kept = [hole for hole in holes if _diameter(hole) > edge / 4]
    if len(kept) < len(holes):
        warn(
            f"The mesh covers {len(holes) - len(kept):,} of the {len(holes):,} holes in "
            + arg("boundary")
            + ": those less than a quarter of a triangle's edge across.",
            msg("Lower `max_edge` to keep them."),
        )
    return kept


def _diameter(shape: shapely.Geometry) -> float:
    return 2 * shapely.minimum_bounding_radius(shape)


def _without_specks(shape: shapely.Geometry, least: float, outward: int) -> shapely.Geometry:
    """Remove the specks that buffering leaves: holes in a grown shell, or crumbs of a shrunken hole."""
    if outward < 0:
        return shapely.MultiPolygon([part for part in parts(shape) if _diameter(part) > least])
    return shapely.MultiPolygon(
        [
            shapely.Polygon(part.exterior, [ring for ring in part.interiors if _diameter(ring) > least])
            for part in parts(shape)
        ]
    )


def _lost_depth(shape: shapely.Geometry, result: shapely.Geometry) -> float:
    """How far the shape's border strays from the result's: large where a narrow barrier has closed."""
    if shape.is_empty:
        return 0.0
    if result.is_empty:
        return _diameter(shape)
    corners = shapely.points(shapely.get_coordinates(shape))
    sides = shapely.STRtree(shapely.linestrings(segments(result)))
    return sides.query_nearest(corners, return_distance=True, all_matches=False)[1].max()


def segments(area: shapely.Geometry) -> np.ndarray:
    """(k, 2, 2): the two ends of every side of the area."""
    corners, ring = shapely.get_coordinates(shapely.get_rings(parts(area)), return_index=True)
    return np.stack([corners[:-1], corners[1:]], axis=1)[ring[:-1] == ring[1:]]


def restore(border: np.ndarray, domain: shapely.Geometry, exact: shapely.Geometry) -> np.ndarray:
    """Move vertices on the sides of `domain` back to where they belong on the unrounded `exact` area."""
    corners = shapely.get_coordinates(exact)
    original = dict(zip(map(tuple, snap(corners)), corners, strict=True))
    sides = segments(domain)
    true = np.array([original.get(tuple(end), end) for end in sides.reshape(-1, 2)]).reshape(sides.shape)
    side = shapely.STRtree(shapely.linestrings(sides)).nearest(shapely.points(border))
    start, along = sides[side, 0], sides[side, 1] - sides[side, 0]
    t = (((border - start) * along).sum(axis=1) / (along * along).sum(axis=1))[:, None]
    return (1 - t) * true[side, 0] + t * true[side, 1]
