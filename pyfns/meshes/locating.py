"""Point location in a triangulation, through a balanced tree of bounding boxes.

The tree splits the triangles by count, not space by size, so a graded mesh costs no more than an even one.
"""

from __future__ import annotations

import numpy as np

from pyfns.support.compiling import kernel

_LEAF = 4


class Locator:
    """Finds the triangle that holds each point, and the point's barycentric weights in it.

    A point within rounding error of the mesh counts as inside.
    """

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        corners = vertices[triangles]
        self._slack = float(1e-10 * np.ptp(vertices, axis=0).max() + 4 * np.spacing(np.abs(vertices).max()))
        self._order, self._starts = _split(corners.mean(axis=1))
        self._corners = np.ascontiguousarray(corners[self._order])
        self._boxes = _boxes(self._corners, self._starts, self._slack)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The triangle (n,), which is -1 for a point outside, and the weights (n, 3)."""
        points = np.array(points, dtype=np.float64, order="C")
        found = np.full(len(points), -1, dtype=np.int64)
        weights = np.zeros((len(points), 3))
        stack = np.empty(64, dtype=np.int64)
        _search(points, self._corners, self._boxes, self._starts, self._slack, stack, found, weights)
        return np.where(found < 0, -1, self._order[found]), weights


def _split(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Halve the triangles along their wider side until few are left: their order, and each leaf's start."""
    count = len(centres)
    order = np.arange(count, dtype=np.int64)
    rank = np.argsort(np.argsort(centres, axis=0, kind="stable"), axis=0)
    groups = 1
    while True:
        starts = np.arange(groups + 1, dtype=np.int64) * count // groups
        if groups * _LEAF >= count:
            return order, starts
        placed = centres[order]
        widths = np.maximum.reduceat(placed, starts[:-1]) - np.minimum.reduceat(placed, starts[:-1])
        group = np.repeat(np.arange(groups), np.diff(starts))
        order = order[np.argsort(group * count + rank[order, widths.argmax(axis=1)[group]])]
        groups *= 2


def _boxes(corners: np.ndarray, starts: np.ndarray, slack: float) -> np.ndarray:
    """Rows (x0, y0, x1, y1) in heap order: the root is 1, and node i has the children 2i and 2i + 1."""
    low = np.minimum.reduceat(corners.min(axis=1), starts[:-1]) - slack
    high = np.maximum.reduceat(corners.max(axis=1), starts[:-1]) + slack
    levels = [np.hstack([low, high])]
    while len(low) > 1:
        low, high = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])
        levels.append(np.hstack([low, high]))
    return np.vstack([np.zeros((1, 4)), *levels[::-1]])


@kernel
def _search(
    points: np.ndarray,
    corners: np.ndarray,
    boxes: np.ndarray,
    starts: np.ndarray,
    slack: float,
    stack: np.ndarray,
    found: np.ndarray,
    weights: np.ndarray,
) -> None:
    leaves = len(starts) - 1
    for p in range(len(points)):
        x, y = points[p, 0], points[p, 1]
        nearest = slack  # how far outside its best triangle so far the point lies
        stack[0] = 1
        top = 1
        while top > 0 and nearest > 0:
            top -= 1
            node = stack[top]
            if node < leaves:
                for child in (2 * node + 1, 2 * node):
                    # No branch: which child holds the point cannot be predicted.
                    stack[top] = child
                    top += (
                        (boxes[child, 0] <= x)
                        & (boxes[child, 1] <= y)
                        & (x <= boxes[child, 2])
                        & (y <= boxes[child, 3])
                    )
                continue
            for t in range(starts[node - leaves], starts[node - leaves + 1]):
                # Differences come first, so that a far origin costs no digits.
                ax, ay = corners[t, 0, 0] - x, corners[t, 0, 1] - y
                bx, by = corners[t, 1, 0] - x, corners[t, 1, 1] - y
                cx, cy = corners[t, 2, 0] - x, corners[t, 2, 1] - y
                u, v, w = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
                sign = 1.0 if (bx - ax) * (cy - ay) > (by - ay) * (cx - ax) else -1.0
                u, v, w = sign * u, sign * v, sign * w
                if not min(u, v, w) >= -slack * (abs(bx - ax) + abs(by - ay) + abs(cx - ax) + abs(cy - ay)):
                    continue
                outside = max(
                    -u / np.hypot(cx - bx, cy - by),
                    -v / np.hypot(ax - cx, ay - cy),
                    -w / np.hypot(bx - ax, by - ay),
                )
                u, v, w = max(u, 0.0), max(v, 0.0), max(w, 0.0)
                total = u + v + w
                if outside < nearest and 0 < total < np.inf:
                    nearest = outside
                    found[p] = t
                    weights[p, 0], weights[p, 1], weights[p, 2] = u / total, v / total, w / total
                    if outside <= 0:
                        break
