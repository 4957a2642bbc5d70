"""Land, which a field goes round: its coast as a mesh can follow it, and data that lie on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np
import shapely

from pyfns.errors import msg, name_rows, warn
from pyfns.geo.regions import parts
from pyfns.meshes.borders import segments

_TOLERANCE = 1 / 6  # of an edge


def followed(
    land: shapely.Geometry, within: shapely.Geometry, size: Callable[[np.ndarray], np.ndarray], edge: float
) -> tuple[shapely.Geometry, np.ndarray]:
    """The land without detail that is too small for the mesh, and the sides (k, 2, 2) that edges should follow.

    `size` gives the mesh's edge at any points, and `edge` is the typical one near the data. Far from those, only
    long sides are followed.
    """
    near = shapely.get_coordinates(shapely.segmentize(land.boundary & within, edge)) if land else []
    if not len(near):
        return land, np.zeros((0, 2, 2))
    edge = min(edge, float(np.quantile(size(np.asarray(near)), 0.1)))
    tolerance = _TOLERANCE * edge
    kept = [part for part in parts(land.simplify(tolerance / 8)) if part.length > 4 * tolerance]
    # Polygons that were digitised apart leave hairline gaps, which nobody means as straits.
    grown = shapely.MultiPolygon(kept).buffer(tolerance / 4, join_style="mitre")
    land = grown.buffer(-tolerance / 4, join_style="mitre")
    # A spit that is narrower than the tolerance would shrink to a point at one end, and let the field through.
    thin = parts(land - land.buffer(-tolerance / 2).buffer(tolerance))
    spits = [spit.simplify(spit.area / spit.length / 2) for spit in thin if spit.length > 3 * edge]
    land = shapely.union_all(shapely.make_valid([land.simplify(tolerance), *spits]))
    land = shapely.MultiPolygon(parts(land.simplify(tolerance / 64)))
    sides = shapely.get_parts(shapely.intersection(shapely.linestrings(segments(land)), within))
    sides = sides[shapely.length(sides) > tolerance / 16]
    ends = np.stack([shapely.get_coordinates(shapely.get_point(sides, k)) for k in (0, -1)], axis=1)
    local = size(ends.reshape(-1, 2)).reshape(-1, 2).min(axis=1, initial=np.inf)
    return land, ends[(local < 3 * edge) | (shapely.length(sides) > local / 4)]


def warn_of_land(ashore: np.ndarray, index: Iterable[object] | None) -> None:
    """Warn of the rows that lie on land."""
    if ashore.any():
        warn(
            msg(
                "{:,} of the {:,} points {} on land, inside the barrier: {}. They tell little about the water "
                "around them.",
                ashore.sum(),
                len(ashore),
                "lies" if ashore.sum() == 1 else "lie",
                name_rows(ashore, index),
            ),
            msg("Check that `barrier` holds the land, and not the water.")
            if ashore.mean() > 0.5
            else "Correct their coordinates or leave them out, or use a truer coast or a finer mesh there.",
        )
