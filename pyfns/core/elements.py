"""Linear finite elements on triangles, as fixed linear maps from the triangles' coefficients to matrices."""

from __future__ import annotations

from copy import copy

import numpy as np
import scipy.sparse as sp

from .ad import Pattern
from .surface import PLANE, Surface

# The six distinct pairs of a triangle's corners.
_FIRST, _SECOND = [0, 1, 2, 0, 1, 2], [0, 1, 2, 1, 2, 0]
_AT_ONCE = 8192  # triangles, whose temporary arrays then stay in the processor's cache


def _columns(rows: np.ndarray, values: np.ndarray, height: int) -> sp.csc_array:
    """The sparse matrix whose column `k` has `values[k]` at `rows[k]`."""
    count, each = rows.shape
    index = np.int32 if max(rows.size, height) < 2**31 else np.int64
    where = rows.astype(index, copy=False).ravel(), np.arange(count + 1, dtype=index) * each
    return sp.csc_array((values.ravel(), *where), shape=(height, count))


class Nodes:
    """The `n` nodes of a sparse term, with the `pattern` of its matrices and the lumped `mass`."""

    n, pattern, mass = 1, Pattern(1, np.zeros(1, np.int64), np.zeros(1, np.int64)), np.ones(1)


POINT = Nodes()


class Elements(Nodes):
    """What depends on the mesh alone.

    `lump @ f` is the diagonal of `C_f`, which gives each vertex a third of `f * area` of its triangles.
    `stiffness @ concatenate([Hxx, Hxy, Hyy])` is `G_ij = sum area grad(phi_i)' H grad(phi_j)` on `pattern`.
    `white_noise` is `lump` for the white noise. On a sphere the areas in `lump` are those of the curved triangles, and
    `G` is that of the flat ones, as in fmesher; `corners` and `H` are then along each one's own east and north.
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray, surface: Surface = PLANE) -> None:
        self.n, self.triangles, self.surface = len(vertices), triangles, surface
        following = np.roll(triangles, -1, axis=1)
        self.pattern = Pattern.from_edges(self.n, triangles, following)
        self.entries = np.hstack([triangles, self.pattern.find(triangles, following)], dtype=np.int32)
        corners, self.centroids = surface.flat(vertices.take(triangles, axis=0))
        self.corners, self.shares = corners, np.ones(len(triangles))
        opposite_edges = corners.take([2, 0, 1], axis=1) - corners.take([1, 2, 0], axis=1)
        ex, ey = np.moveaxis(opposite_edges, 2, 0)
        area = np.abs(ex[:, :1] * ey[:, 1:2] - ey[:, :1] * ex[:, 1:2]) / 2
        true_area = area if surface == PLANE else np.abs(surface.areas(vertices[triangles]))[:, None]
        self.lump = self.white_noise = _columns(triangles, np.repeat(true_area / 3, 3, axis=1), self.n)
        self.mass = self.lump @ np.ones(len(triangles))
        # grad(phi) is the opposite edge, turned a quarter and divided by twice the area.
        forms = np.empty((3, len(triangles), 6))
        for start in range(0, len(triangles), _AT_ONCE):
            some = slice(start, start + _AT_ONCE)
            xi, xj, yi, yj = (e[some].take(ends, axis=1) for e in (ex, ey) for ends in (_FIRST, _SECOND))
            forms[:, some] = np.stack([yi * yj, -(xi * yj + yi * xj), xi * xj]) / (4 * area[some])
        self.stiffness = _columns(np.tile(self.entries, (3, 1)), forms, self.pattern.nnz)
        self.laplacian = self.stiffness @ np.repeat([1.0, 0.0, 1.0], len(triangles))

    def with_barrier(self, shares: np.ndarray) -> Elements:
        """These elements, with the range in each triangle times its share `f`: `H` and `tau^2` times `f^2`.

        The `corners` are then as far apart as the field finds them.
        """
        slowed, squares = copy(self), shares**2
        slowed.shares, slowed.corners = shares, self.corners / shares[:, None, None]
        slowed.white_noise = self.lump @ sp.diags_array(squares)
        slowed.stiffness = self.stiffness @ sp.diags_array(np.tile(squares, 3))
        slowed.laplacian = slowed.stiffness @ np.repeat([1.0, 0.0, 1.0], len(shares))
        return slowed


class Projector:
    """Points on a mesh, from each one's triangle and barycentric weights.

    `matrix` is `A`, and `pairs @ w` is `A' diag(w) A` on the mesh's pattern.
    """

    def __init__(self, elements: Elements, triangle: np.ndarray, weights: np.ndarray) -> None:
        self.n, self._pattern = len(triangle), elements.pattern
        self.triangle, self.weights = triangle, weights
        self.matrix = _columns(elements.triangles[triangle], weights, elements.n).T
        products = weights[:, _FIRST] * weights[:, _SECOND]
        self.pairs = _columns(elements.entries[triangle], products, elements.pattern.nnz)

    @classmethod
    def empty(cls, elements: Elements) -> Projector:
        return cls(elements, np.zeros(0, np.int64), np.zeros((0, 3)))

    @classmethod
    def at_vertices(cls, elements: Elements, vertices: np.ndarray) -> Projector:
        corner = np.empty(elements.n, np.int64)
        corner[elements.triangles.ravel()] = np.arange(elements.triangles.size)
        return cls(elements, corner[vertices] // 3, np.eye(3)[corner[vertices] % 3])

    def variance(self, covariance: np.ndarray) -> np.ndarray:
        """The diagonal of `A V A'`, from `V` on the pattern."""
        return self.pairs.T @ (self._pattern.multiplicity * covariance)
