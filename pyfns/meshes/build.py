"""`make_mesh`: its arguments, and the steps from them to a mesh."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from pyfns import geo
from pyfns.errors import InputError, arg, msg, name_rows, shown, warn
from pyfns.geo.regions import QUANTUM, Frame, distinct, filled, require_spread, snap, snap_length
from pyfns.meshes import borders
from pyfns.meshes.grading import DEFAULT_MARGIN, Grading
from pyfns.meshes.mesh import Mesh
from pyfns.meshes.triangulate import triangulate
from pyfns.support import arguments

# How far a station may be beyond the outline, or inside a hole, without being a mistake; of the extent.
_BEYOND_OUTLINE = 0.08
_INSIDE_HOLE = 0.01
_ROOM = 256 * QUANTUM  # a vertex with shorter edges stays rounded, since moving it would spoil the angles


def make_mesh(points: Any, boundary: Any = None, max_edge: Any = None, extend: float | None = None) -> Mesh:
    """A mesh that is fine around the data and grows coarse in a margin around them.

    Parameters
    ----------
    points : the data's locations, as two columns or a GeoDataFrame. May be None if there is a boundary.
    boundary : the study area: shapely polygons, a GeoDataFrame of them, or the corners of a ring.
        Its holes are holes in the mesh, which the field cannot cross. Its outline is a hard edge only with
        `extend=0`; otherwise the margin goes around it.
    max_edge : `(inner, outer)`, the longest edge near the data (or anywhere in `boundary`) and the longest
        anywhere. One number is `inner`. Without `inner` the edges follow the local spacing of the points,
        which are themselves vertices unless there are very many.
    extend : the width of the margin, which should be at least the field's range. By default, half of the
        longer side of the bounding box.

    Lengths are in the units of the coordinates. A change of units or of origin gives the same mesh, rescaled,
    and neither the order of the points nor repeats among them matter.
    """
    return build_mesh(points, boundary, max_edge, extend)


def build_mesh(
    points: Any,
    boundary: Any = None,
    max_edge: Any = None,
    extend: float | None = None,
    fineness: float = 1.0,
) -> Mesh:
    """`make_mesh`, with its default edges about `fineness` times shorter."""
    inner, outer = _edges(max_edge)
    extend = None if extend is None else arguments.length(extend, "extend", zero=True)
    if points is None and boundary is None:
        raise InputError(
            msg("`points` is {}.", shown(None)), msg("Give the data's locations, a `boundary`, or both.")
        )
    crs = geo.crs_of(points) or geo.crs_of(boundary)
    index = geo.index_of(points)
    xy = np.empty((0, 2)) if points is None else geo.coordinates(points)
    if boundary is None:
        require_spread(xy, "a mesh")
        _warn_of_strays(xy, index)
        frame, exact, area = Frame.around(xy), None, None
    else:
        boundary = geo.polygons(boundary, crs)
        _check_overlap(xy, boundary, index, hard=extend == 0)
        frame = Frame.around(np.vstack([xy, shapely.get_coordinates(boundary)]))
        # Corners along a straight side are no detail, however many there are.
        exact = shapely.normalize(shapely.transform(boundary, frame.inward)).simplify(frame.noise)
        area = borders.rounded(exact)
    geo.warn_if_degrees(xy if len(xy) else shapely.get_coordinates(boundary), crs)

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
    # A point added to a lattice makes edges up to 2 / sqrt(3) of the lattice's. Where halving those runs on
    # through the lattice like a crack, a slightly finer one has room for them.
    attempts = (
        triangulate(domain, grading.lattice(shrink), limit, grading.sites) for shrink in (1, 0.85, 0.7)
    )
    if (found := next(filter(None, attempts), None)) is None:
        raise InputError("No mesh with these edges fits the region.", msg("Change `max_edge` or `boundary`."))
    vertices, triangles = found
    if exact is not None:
        border = np.unique(Mesh(vertices, triangles).boundary)
        vertices[border] = borders.restore(vertices[border], domain, exact)
    vertices = frame.outward(vertices) if not len(grading.sites) else _at_sites(vertices, xy, frame)
    return Mesh(vertices, triangles, crs)


def _at_sites(vertices: np.ndarray, xy: np.ndarray, frame: Frame) -> np.ndarray:
    """Vertices in the user's units, with those that stand for a rounded location moved exactly onto it."""
    xy = distinct(xy)
    keys = [points @ [1, 1j] for points in (vertices, snap(frame.inward(xy)))]
    _, moved, source = np.intersect1d(*keys, return_indices=True)
    roomy = KDTree(vertices).query(vertices[moved], [2])[0][:, 0] > _ROOM
    vertices = frame.outward(vertices)
    vertices[moved[roomy]] = xy[source[roomy]]
    return vertices


def _edges(max_edge: Any) -> tuple[float | None, float | None]:
    values = list(np.ravel(np.array(max_edge, dtype=object)))
    if len(values) not in (1, 2):
        raise InputError(
            msg("`max_edge` has {} values.", len(values)), "Give one length, or the pair (inner, outer)."
        )
    inner, outer = (
        None if value is None else arguments.length(value, "max_edge") for value in [*values, None][:2]
    )
    if inner and outer and outer < inner:
        raise InputError(
            msg("`max_edge` is ({:g}, {:g}).", inner, outer), "Give the inner, shorter edge first."
        )
    return inner, outer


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
