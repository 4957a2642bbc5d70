"""Coordinate reference systems. pyproj is imported only when there is one."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from pyfns.errors import InputError, msg


def as_crs(crs: Any) -> Any:
    """A `pyproj.CRS` from any description of one. None stays None."""
    if crs is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            msg("`crs` is {!r}, which is no known coordinate reference system.", str(crs)[:80]),
            "Give a code such as 'EPSG:32632', WKT or a PROJ string.",
        ) from None


def crs_from_wkt(wkt: str | None) -> Any:
    """A `pyproj.CRS` as a saved fit keeps it. None stays None."""
    if wkt is None:
        return None
    import pyproj

    return pyproj.CRS.from_wkt(wkt)


def name_of(crs: Any) -> str:
    """Its name, or for one that has none, its method's."""
    method = getattr(crs.coordinate_operation, "method_name", None)
    return f"{method} on {crs.ellipsoid.name}" if crs.name == "unknown" and method else crs.name


def in_metres(crs: Any) -> tuple[Any, float]:
    """A projection that no code names, in metres as a GIS expects it, and how many make one of its former units."""
    if not crs.is_projected or crs.is_bound or crs.to_authority(min_confidence=100):
        return crs, 1.0
    import pyproj

    metric = pyproj.crs.ProjectedCRS(crs.coordinate_operation, name_of(crs), geodetic_crs=crs.geodetic_crs)
    code = metric.to_epsg()
    return as_crs(code or metric.to_wkt()), crs.axis_info[0].unit_conversion_factor


def to_crs(data: Any, crs: Any) -> Any:
    """The geometry of a GeoDataFrame or GeoSeries, transformed when both reference systems are known."""
    geometry = data.geometry
    if crs is None or geometry.crs is None or geometry.crs == crs:
        return geometry
    import pyproj

    try:
        return geometry.to_crs(crs)
    except pyproj.exceptions.ProjError:
        raise _unrelated(geometry.crs, as_crs(crs)) from None


def transformed(points: np.ndarray, source: Any, target: Any) -> np.ndarray:
    """(n, 2) points in the `target` system, if both are known. One that it cannot show is infinite."""
    if source is None or target is None or source == target:
        return points
    return np.column_stack(_transformer(source, target).transform(*np.array(points.T)))


@lru_cache(maxsize=16)
def _transformer(source: Any, target: Any) -> Any:
    import pyproj

    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise _unrelated(source, target) from None


def _unrelated(source: Any, target: Any) -> InputError:
    return InputError(
        f"There is no transformation from {source.name!r} to {target.name!r}.",
        "Give both the same coordinate reference system.",
    )
