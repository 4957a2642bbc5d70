"""Tables whose rows are polygons: their geometry, checked, and in the system of a fit."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from pyfns.errors import InputError, msg, name_rows
from pyfns.geo import regions
from pyfns.geo.charts import unwrapped
from pyfns.geo.crs import to_crs
from pyfns.geo.degrees import require_degrees
from pyfns.geo.frames import is_geodata

_STEPS = 200  # of a border that is transformed


def as_table(data: Any) -> Any:
    """A GeoSeries, a shapely polygon or a list of those as a GeoDataFrame. Anything else stays as it is."""
    shapes = data if isinstance(data, list | tuple) else [data]
    if len(shapes) and all(isinstance(shape, shapely.Polygon | shapely.MultiPolygon) for shape in shapes):
        import geopandas

        data = geopandas.GeoSeries(shapes)
    return data.to_frame("geometry") if is_geodata(data) and data.ndim == 1 else data


def has_polygons(data: Any) -> bool:
    return is_geodata(data) and bool((shapely.get_dimensions(data.geometry.to_numpy()) == 2).any())


def checked(data: Any, crs: Any) -> np.ndarray:
    """A valid shape with an area for each row of a GeoDataFrame, in `crs` if both systems are known.

    Its sides are straight in the system that it came in.
    """
    shapes, index = shapely.force_2d(data.geometry.to_numpy()), data.index
    if (other := shapely.get_dimensions(shapes) != 2).any() or (other := shapely.is_empty(shapes)).any():
        raise InputError(
            msg(
                "The geometry is missing, empty or no polygon in {}, among polygons.", name_rows(other, index)
            ),
            "Drop those rows, or give points in a table of their own.",
        )
    _require_finite(shapes, index, "Correct them.")
    if data.crs is not None and data.crs.is_geographic:
        require_degrees(np.abs(shapely.bounds(shapes)).reshape(-1, 2, 2).max(axis=1), data.crs, index)
    shapes = _valid(_without_jumps(shapes, data.crs), index)
    if crs is None or data.crs is None:
        return _without_jumps(shapes, crs)
    if crs != data.crs:
        dense = shapely.segmentize(shapes, shapely.length(shapely.convex_hull(shapes)) / _STEPS)
        shapes = to_crs(type(data.geometry)(dense, crs=data.crs), crs).to_numpy()
        _require_finite(shapes, index, f"Check that the polygons really are in {data.crs.name}.")
        shapes = _valid(_without_jumps(shapes, crs), index)
    return shapes


def _require_finite(shapes: np.ndarray, index: Any, remedy: str) -> None:
    corners, which = shapely.get_coordinates(shapes, return_index=True)
    if len(bad := np.unique(which[~np.isfinite(corners).all(axis=1)])):
        raise InputError(msg("A corner is missing or not finite in {}.", name_rows(bad, index)), remedy)


def _without_jumps(shapes: np.ndarray, crs: Any) -> np.ndarray:
    """Shapes in degrees may jump at the 180th meridian."""
    if crs is not None and crs.is_geographic:
        shapes, (west, _, east, _) = shapes.copy(), shapely.bounds(shapes).T
        for k in np.flatnonzero(east - west > 180):
            shapes[k] = shapely.MultiPolygon(regions.parts(unwrapped(shapes[k])))
    return shapes


def _valid(shapes: np.ndarray, index: Any) -> np.ndarray:
    mended, sound = regions.mended(shapes)
    if not (sound := sound & (shapely.area(mended) > 0)).all():
        raise InputError(
            msg(
                "The polygon is not valid in {} ({}).",
                name_rows(~sound, index),
                shapely.is_valid_reason(shapes[~sound][0]),
            ),
            regions.MENDING,
        )
    return mended
