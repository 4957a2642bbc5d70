"""The triangle mesh on which a field lives."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from pyfns.errors import InputError, arg, msg, name_rows, phrase, warn
from pyfns.geo import as_crs, coordinates, describe_box, index_of, mismatch_hint

if TYPE_CHECKING:
    from pyfns.meshes.locating import Locator


@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """A triangulation of a region of the plane. It cannot be changed once made.

    Parameters
    ----------
    vertices : (n, 2) array of coordinates.
    triangles : (m, 3) array of zero-based vertex numbers, in either orientation.
    crs : a coordinate reference system, as anything that `pyproj.CRS` accepts, or None.

    Both arrays keep their order. `make_mesh` builds a mesh around data, and `read_mesh` reads fmesher's.
    """

    vertices: np.ndarray
    triangles: np.ndarray
    crs: Any = None

    def __post_init__(self) -> None:
        vertices = _checked_vertices(self.vertices)
        triangles = _checked_triangles(self.triangles, len(vertices))
        _check_shapes(vertices, triangles)
        _check_connections(vertices, triangles)
        object.__setattr__(self, "vertices", _frozen(vertices))
        object.__setattr__(self, "triangles", _frozen(triangles))
        object.__setattr__(self, "crs", as_crs(self.crs))

    @cached_property
    def boundary(self) -> np.ndarray:
        """The (k, 2) edges that belong to one triangle only, each with the mesh on its left."""
        edges = directed_edges(self.vertices, self.triangles).reshape(-1, 2)
        n = len(self.vertices)
        return _frozen(edges[~np.isin(edges @ [n, 1], edges @ [1, n])])

    @cached_property
    def fingerprint(self) -> str:
        """A hexadecimal digest of the vertices and the triangles."""
        digest = hashlib.sha256(f"{len(self.vertices)},".encode())
        digest.update((self.vertices + 0.0).astype("<f8").tobytes())  # adding zero turns -0.0 into 0.0
        digest.update(self.triangles.astype("<i8").tobytes())
        return digest.hexdigest()

    def locate(
        self, points: Any, index: Iterable[object] | None = None, what: str = "points"
    ) -> tuple[np.ndarray, np.ndarray]:
        """The triangle (n,) that holds each of the n `points`, and its barycentric weights (n, 3).

        The weights follow the corners in `triangles[triangle]`. Points outside the mesh are an error, which
        calls them `what` and names their rows by the labels in `index`.
        """
        index = index_of(points) if index is None else index
        xy = coordinates(points, crs=self.crs, index=index)
        triangle, weights = self._locator(xy)
        outside = triangle < 0
        if outside.any():
            hint = mismatch_hint(xy, self.vertices, self.contains, "mesh")
            raise InputError(
                f"{outside.sum():,} of the {len(xy):,} {what} {'lies' if outside.sum() == 1 else 'lie'} "
                "outside the mesh: "
                + name_rows(outside, index)
                + f". The {what} span {describe_box(xy)}; the mesh spans {describe_box(self.vertices)}.",
                hint or self._remedy(xy[outside]),
            )
        return triangle, weights

    def contains(self, points: Any) -> np.ndarray:
        """Whether each of the `points` lies on the mesh. One with a missing coordinate does not."""
        xy = coordinates(points, crs=self.crs, finite=False)
        return (self._locator(xy)[0] >= 0) & np.isfinite(xy).all(axis=1)

    @cached_property
    def _locator(self) -> Locator:
        from pyfns.meshes.locating import Locator

        return Locator(self.vertices, self.triangles)

    def _remedy(self, outside: np.ndarray) -> str:
        finding = phrase(" (`mesh.contains` finds them)", shell="", r="")
        remedy = msg("Leave those rows out{}, or make a mesh that covers them.", finding)
        if ((outside >= self.vertices.min(axis=0)) & (outside <= self.vertices.max(axis=0))).all():
            return "They fall in a hole of the mesh or beyond its edge. " + remedy
        return remedy

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self.fingerprint == other.fingerprint and self.crs == other.crs

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.vertices, self.triangles, self.crs)

    def __repr__(self) -> str:
        crs = "" if self.crs is None else f", {self.crs.name}"
        return (
            f"Mesh({len(self.vertices):,} vertices, {len(self.triangles):,} triangles, "
            f"{describe_box(self.vertices)}{crs})"
        )


def signed_areas(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The area of each triangle, negative where its corners run clockwise."""
    u, v = (vertices.take(triangles[:, k], axis=0) - vertices.take(triangles[:, 0], axis=0) for k in (1, 2))
    return (u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]) / 2


def anticlockwise(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The same triangles, all anticlockwise."""
    return np.where(signed_areas(vertices, triangles)[:, None] < 0, triangles[:, [0, 2, 1]], triangles)


def directed_edges(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """(m, 3, 2): the edge opposite each corner of each anticlockwise triangle."""
    return anticlockwise(vertices, triangles)[:, [[1, 2], [2, 0], [0, 1]]]


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _numbers(values: Any, name: str, columns: int) -> np.ndarray:
    try:
        array = np.ma.filled(np.ma.array(values, dtype=np.float64), np.nan)
    except (TypeError, ValueError):
        raise InputError(arg(name) + f" must be an array of numbers with {columns} columns.") from None
    if array.ndim != 2 or array.shape[1] != columns or not len(array):
        turn = " Transpose it." if array.ndim == 2 and len(array) == columns else ""
        raise InputError(
            arg(name)
            + f" has the shape {array.shape}. It needs {columns} columns and at least one row.{turn}"
        )
    return np.array(array, order="C")


def _checked_vertices(values: Any) -> np.ndarray:
    vertices = _numbers(values, "vertices", 2)
    bad = ~np.isfinite(vertices).all(axis=1)
    if bad.any():
        raise InputError(
            msg("The mesh has missing or infinite coordinates at {}.", name_rows(bad, noun="vertex")),
            "Correct them.",
        )
    return vertices


def _checked_triangles(values: Any, n: int) -> np.ndarray:
    numbers = _numbers(values, "triangles", 3)
    bad = ~(np.isfinite(numbers) & (numbers == np.round(numbers))).all(axis=1)
    if bad.any():
        raise InputError(
            "The corners of "
            + name_rows(bad, noun="triangle")
            + " are not whole numbers. `triangles` holds vertex numbers, counted from 0."
        )
    bad = (numbers.min(axis=1) < 0) | (numbers.max(axis=1) >= n)
    if bad.any():
        from_one = numbers.min() == 1 and numbers.max() == n
        raise InputError(
            "The vertex numbers of "
            + name_rows(bad, noun="triangle")
            + f" are out of range: with {n:,} vertices they run from 0 to {n - 1:,}. "
            + ("These seem to count from 1: subtract 1." if from_one else "Correct or remove them.")
        )
    return numbers.astype(np.int64)


def _check_shapes(vertices: np.ndarray, triangles: np.ndarray) -> None:
    corners = vertices.T.take(triangles.T, axis=1)  # with the triangles last, where NumPy is fast
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=0).max(axis=0)
    least_height = 1e-12 * longest + 2 * np.spacing(np.abs(corners).max(axis=(0, 1)))
    flat = 2 * np.abs(signed_areas(vertices, triangles)) <= least_height * longest
    if flat.any():
        raise InputError(
            "The mesh has flat triangles, with their corners on one line: "
            + name_rows(flat, noun="triangle")
            + ".",
            msg("Remove them, or build the mesh again with `make_mesh`."),
        )


def _check_connections(vertices: np.ndarray, triangles: np.ndarray) -> None:
    n = len(vertices)
    edges = directed_edges(vertices, triangles) @ [n, 1]
    # Two anticlockwise triangles run along their shared edge in opposite directions, unless they overlap.
    overlapping = _shared(edges.ravel()).reshape(-1, 3).sum(axis=1) > 0
    if overlapping.any():
        repeated = np.ones(len(triangles), dtype=bool)
        repeated[np.unique(np.sort(triangles, axis=1), axis=0, return_index=True)[1]] = False
        if repeated.any():
            raise InputError(
                msg("The mesh has repeated triangles: {}.", name_rows(repeated, noun="triangle")),
                "Remove them.",
            )
        raise InputError(
            "The mesh has overlapping triangles: "
            + name_rows(overlapping, noun="triangle")
            + ". An edge can have one triangle on each side.",
            msg("Correct them, or build the mesh again with `make_mesh`."),
        )
    unused = np.bincount(triangles.ravel(), minlength=n) == 0
    if unused.any():
        raise InputError(
            "The mesh has unused vertices, which belong to no triangle: "
            + name_rows(unused, noun="vertex")
            + ".",
            "Remove them and renumber the triangles.",
        )
    coincident = _shared(vertices[:, 0] + 1j * vertices[:, 1])
    if coincident.any():
        warn(
            "The mesh's "
            + name_rows(coincident, noun="vertex")
            + " share their coordinates with another, so the field is cut there.",
            "Merge them unless the cut is meant.",
        )


def _shared(values: np.ndarray) -> np.ndarray:
    """Whether each value occurs more than once."""
    ordered = np.sort(values)
    return np.isin(values, ordered[1:][ordered[1:] == ordered[:-1]])
