"""Tables that may have a geometry."""

from __future__ import annotations

import sys
from typing import Any

import pandas as pd

from pyfns.errors import phrase

A_GEO_TABLE = phrase("a GeoDataFrame", r="an sf object")


def is_geodata(data: Any) -> bool:
    """Whether `data` is a GeoSeries, or a GeoDataFrame with a geometry. This never imports geopandas."""
    geopandas = sys.modules.get("geopandas")
    if geopandas is None:
        return False
    if isinstance(data, geopandas.GeoDataFrame):
        return data.active_geometry_name in data.columns
    return isinstance(data, geopandas.GeoSeries)


def index_of(data: Any) -> pd.Index | None:
    """The row labels of `data`, if it has any."""
    return data.index if isinstance(data, pd.DataFrame) or is_geodata(data) else None


def crs_of(data: Any) -> Any:
    """The `pyproj.CRS` of a GeoDataFrame or GeoSeries, or None."""
    return data.crs if is_geodata(data) else None


def like(frame: pd.DataFrame, source: Any) -> pd.DataFrame:
    """`frame` with the geometry of `source`, row by row, if `source` has one."""
    if not is_geodata(source):
        return frame
    import geopandas

    name = source.active_geometry_name if isinstance(source, pd.DataFrame) else "geometry"
    name = "geometry" if name in frame.columns else name
    result = frame.copy()
    result[name] = source.geometry.array.copy()
    return geopandas.GeoDataFrame(result, geometry=name, crs=source.crs)


def without_geometry(frame: Any) -> pd.DataFrame:
    """`frame` as a plain data frame, less any geometry."""
    return pd.DataFrame(frame.drop(columns=frame.active_geometry_name)) if is_geodata(frame) else frame
