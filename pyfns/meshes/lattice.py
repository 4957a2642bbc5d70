"""The vertices of a graded mesh, from nested lattices of equilateral triangles.

Level k has the edge `2**k * edge`. Going down a level splits each edge whose two ends are near a zone that
asks for it. A triangle then has none, one or all of its edges split, so no angle falls below 30 degrees.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree

from pyfns.errors import msg, require_memory

Distance = Callable[[np.ndarray], np.ndarray]

CELL_AREA = 3**0.5 / 2  # per vertex, on a lattice with edges of 1
_BASIS = np.array([[1, 0], [0.5, CELL_AREA]])
_STEPS = np.array([[1, 0], [0, 1], [-1, 1]])
NEAR = 2.0  # in edges of the level: also the width of each band of the grading
NEAR_FINEST = 1.5  # the finest lattice then reaches at least one of its own edges beyond its zone
_BYTES_PER_VERTEX = 2000


@dataclass(frozen=True)
class Zone:
    """Where `distance` is zero, the lattice has this `level` or a finer one."""

    distance: Distance
    level: int


def distance_to(region: shapely.Geometry) -> Distance:
    """The distance to a polygon, or a little less: zero inside it."""
    step = region.length / 4000
    tree = KDTree(shapely.get_coordinates(shapely.segmentize(region, step)), compact_nodes=False)
    shapely.prepare(region)

    def distance(points: np.ndarray) -> np.ndarray:
        result = np.zeros(len(points))
        outside = ~shapely.intersects_xy(region, points[:, 0], points[:, 1])
        result[outside] = np.maximum(tree.query(points[outside])[0] - step / 2, 0)
        return result

    return distance


def edge_of(lattice: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The lattice's edge near any points."""
    tree = KDTree(lattice)
    spacing = tree.query(lattice, [2])[0][:, 0]
    return lambda points: spacing[tree.query(points)[1]]


def require_room(vertices: float) -> None:
    """Refuse a mesh that is too large to build."""
    require_memory(
        vertices * _BYTES_PER_VERTEX,
        f"A mesh of about {float(f'{vertices:.2g}'):,.0f} vertices",
        msg("Raise `max_edge` or lower `extend`. Both are in the units of the coordinates."),
    )


def graded_lattice(zones: list[Zone], edge: float, radius: float) -> np.ndarray:
    """Points that cover the zones, all of which lie within `radius` of the origin, and a rim around them."""
    top = max(int(np.ceil(np.log2(radius / edge))), *(zone.level for zone in zones))
    nodes = np.mgrid[-3:4, -3:4].reshape(2, -1).T.astype(np.int64)
    found = [nodes @ _BASIS * (edge * 2.0**top)]
    for level in range(top, 0, -1):
        spacing = edge * 2.0**level
        points = nodes @ _BASIS * spacing
        within = spacing * (NEAR if level > 1 else NEAR_FINEST)
        near = np.zeros(len(nodes), dtype=bool)
        for zone in zones:
            if zone.level < level:
                near[~near] = zone.distance(points[~near]) < within
        nodes = nodes[near]
        require_room(2 * len(nodes))
        keys = nodes @ [1 << 32, 1]
        middles = np.vstack([2 * nodes[np.isin(keys + step @ [1 << 32, 1], keys)] + step for step in _STEPS])
        found.append(middles @ _BASIS * (spacing / 2))
        nodes = np.vstack([2 * nodes, middles])
    return np.vstack(found)
