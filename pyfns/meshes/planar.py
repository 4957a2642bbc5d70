"""The steps from points, a boundary and land to a mesh on the plane."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from pyfns import geo
from pyfns.errors import InputError, arg, msg, name_rows, warn
from pyfns.geo.regions import QUANTUM, Frame, distinct, filled, require_spread, snap, snap_length
from pyfns.meshes import borders
from pyfns.meshes.grading import DEFAULT_MARGIN, Grading
from pyfns.meshes.land import followed
from pyfns.meshes.lattice import edge_of
from pyfns.meshes.mesh import Mesh
from pyfns.meshes.triangulate import triangulate

# How far a station may be beyond the outline, or inside a hole, without being a mistake; of the extent.
_BEYOND_OUTLINE = 0.08
_INSIDE_HOLE = 0.01
_ROOM = 256 * QUANTUM  # a vertex with shorter edges stays rounded, since moving it would spoil the angles


def planar_mesh(
    xy: np.ndarray,
    index: Any,
    boundary: shapely.Geometry | None,
    land: shapely.Geometry | None,
    edges: tuple[float | None, float | None],
    extend: float | None,
    fineness: float,
) -> Mesh:
    """A mesh for `make_mesh`'s arguments, checked and in one system. `index` labels the points."""
    inner, outer = edges
    if boundary is None:
        require_spread(xy, "a mesh")
        _warn_of_strays(xy, index)
        frame, exact, area = Frame.around(xy), None, None
    else:
        _check_overlap(xy, boundary, index, hard=extend == 0)
        frame = Frame.around(np.vstack([xy, shapely.get_coordinates(boundary)]))
        # Corners along a straight side are no detail, however many there are.
        exact = shapely.normalize(shapely.transform(boundary, frame.inward)).simplify(frame.noise)
        area = borders.rounded(exact)

    unit = frame.inward(xy)
    width = DEFAULT_MARGIN if extend is None else extend and snap_length(1.003 * extend / frame.extent)
    if width > 1000:
        raise InputError(
            msg("`extend` is {:g}, but the data span only {:g}.", extend, frame.extent), "Check its units."
        )
    limits = (_in_frame(inner, frame), _in_frame(outer, frame))
    grading = Grading(distinct(snap(unit)), area, *limits, width, fineness)
    if exact is None:
        domain = grading.margin()
    else:
        strays = distinct(snap(unit[_beyond_hard_edges(unit, exact, frame.noise, index, hard=not width)]))
        domain = borders.hard_domain(area, grading.margin() if width else None, strays, grading.edge)
    limit = grading.limit if inner or outer else None
    coast = np.zeros((0, 2, 2))
    if land is not None:
        land = shapely.transform(land, frame.inward) & domain.envelope.buffer(0.1, join_style="mitre")
        land, coast = followed(
            land, domain.buffer(-grading.edge / 2), edge_of(grading.lattice(1)), grading.edge
        )
    # A point added to a lattice makes edges up to 2 / sqrt(3) of the lattice's. Where halving those runs on
    # through the lattice like a crack, a slightly finer one has room for them.
    attempts = (
        triangulate(domain, grading.lattice(shrink), limit, grading.sites, coast) for shrink in (1, 0.85, 0.7)
    )
    if (found := next(filter(None, attempts), None)) is None:
        raise InputError("No mesh with these edges fits the region.", msg("Change `max_edge` or `boundary`."))
    vertices, triangles = found
    dry = None if land is None else shapely.contains_xy(land, *vertices[triangles].mean(axis=1).T)
    if exact is not None:
        border = np.unique(Mesh(vertices, triangles).boundary)
        vertices[border] = borders.restore(vertices[border], domain, exact)
    vertices = frame.outward(vertices) if not len(grading.sites) else _at_sites(vertices, xy, frame)
    return Mesh(vertices, triangles, land=dry)


def _at_sites(vertices: np.ndarray, xy: np.ndarray, frame: Frame) -> np.ndarray:
    """Vertices in the user's units, with those that stand for a rounded location moved exactly onto it."""
    xy = distinct(xy)
    keys = [points @ [1, 1j] for points in (vertices, snap(frame.inward(xy)))]
    _, moved, source = np.intersect1d(*keys, return_indices=True)
    roomy = KDTree(vertices).query(vertices[moved], [2])[0][:, 0] > _ROOM
    vertices = frame.outward(vertices)
    vertices[moved[roomy]] = xy[source[roomy]]
    return vertices


def _in_frame(edge: float | None, frame: Frame) -> float | None:
    return None if edge is None else float(np.clip(edge / frame.extent, 1e-12, 1e6))


def _warn_of_strays(xy: np.ndarray, index: Any) -> None:
    """Warn of points far from the rest. A placeholder such as (0, 0) leaves the mesh too coarse for the real data."""
    places = np.unique(xy, axis=0)
    centre = np.median(places, axis=0)
    usual = np.quantile(np.hypot(*(places - centre).T), 0.9, method="lower")
    far = np.hypot(*(xy - centre).T) > 30 * usual
    if len(places) >= 10 and far.any():
        warn(
            "The coordinates in "
            + name_rows(far, index)
            + f" are far from all the others, which span {geo.describe_box(xy[~far])}. The mesh must "
            "stretch to reach them.",
            "Check them for mistakes.",
        )


def _check_overlap(xy: np.ndarray, boundary: shapely.Geometry, index: Any, hard: bool) -> None:
    """Refuse points well inside a hole or beyond a hard edge, or all far from the boundary."""
    corners = shapely.get_coordinates(boundary)
    extent, solid = Frame.around(corners).extent, filled(boundary)
    shapely.prepare([boundary, solid])

    def enclosed(points: np.ndarray) -> np.ndarray:
        return shapely.intersects_xy(solid, points[:, 0], points[:, 1])

    def near(points: np.ndarray) -> np.ndarray:
        slack = extent * np.where(enclosed(points), _INSIDE_HOLE, _BEYOND_OUTLINE)
        return shapely.dwithin(boundary, shapely.points(points), slack)

    far = ~near(xy)
    if not far.any():
        return
    hint = geo.mismatch_hint(xy, corners, near, "boundary")
    barred = far if hard else far & enclosed(xy)
    wrong = barred if barred.any() and not far.all() else far
    message = (
        f"{wrong.sum():,} of the {len(xy):,} points {'lies' if wrong.sum() == 1 else 'lie'} well outside "
        + arg("boundary")
        + f"{'' if hard or not barred.any() else ', in its holes'}: "
        + name_rows(wrong, index)
        + f". The points span {geo.describe_box(xy)}; the boundary spans {geo.describe_box(corners)}."
    )
    if barred.any() or far.all():
        raise InputError(message, hint or "Correct those rows or the boundary, or leave them out.")
    warn(message + " The mesh covers them too.", hint or "Check their coordinates.")


def _beyond_hard_edges(
    points: np.ndarray, area: shapely.Geometry, noise: float, index: Any, hard: bool
) -> np.ndarray:
    """Which points the mesh must bulge to cover: those in a hole, and those outside a `hard` outline."""
    shapely.prepare(area)
    beyond = ~shapely.dwithin(area, shapely.points(points), noise)
    if not hard:
        beyond &= shapely.intersects_xy(filled(area), points[:, 0], points[:, 1])
    if beyond.any():
        warn(
            f"{beyond.sum():,} of the {len(points):,} points {'lies' if beyond.sum() == 1 else 'lie'} just "
            "outside "
            + arg("boundary")
            + ": "
            + name_rows(beyond, index)
            + ". The mesh's edge was moved to take them in."
        )
    return beyond
