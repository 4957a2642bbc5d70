"""Coordinate reference systems. pyproj is imported only when there is one."""

from __future__ import annotations

from typing import Any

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


def to_crs(data: Any, crs: Any) -> Any:
    """The geometry of a GeoDataFrame or GeoSeries, transformed when both reference systems are known."""
    geometry = data.geometry
    if crs is None or geometry.crs is None or geometry.crs == crs:
        return geometry
    import pyproj

    try:
        return geometry.to_crs(crs)
    except pyproj.exceptions.ProjError:
        raise InputError(
            f"There is no transformation from {geometry.crs.name!r} to {as_crs(crs).name!r}.",
            "Give both the same coordinate reference system.",
        ) from None
