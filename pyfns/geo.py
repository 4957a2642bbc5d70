"""Coordinates and their reference systems, from arrays, data frames and GeoDataFrames."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, name_rows, suggest, warn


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


def as_crs(crs: Any) -> Any:
    """A `pyproj.CRS` from any description of one. None stays None."""
    if crs is None:
        return None
    import pyproj

    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"`crs` is {str(crs)[:80]!r}, which is no known coordinate reference system. Give a code such "
            "as 'EPSG:32632', WKT or a PROJ string."
        ) from None


def crs_of(data: Any) -> Any:
    """The `pyproj.CRS` of a GeoDataFrame or GeoSeries, or None."""
    return data.crs if is_geodata(data) else None


def warn_if_geographic(crs: Any) -> None:
    """Warn when `crs` measures in degrees."""
    crs = as_crs(crs)
    if crs is not None and crs.is_geographic:
        warn(
            f"The coordinates are longitude and latitude ({crs.name}). Degrees distort the range and the "
            "anisotropy, because a degree of longitude shrinks towards the poles. Project the data first: "
            "`data.to_crs(data.estimate_utm_crs())` in Python, or `sf::st_transform()` in R."
        )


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
            f"There is no transformation from {geometry.crs.name!r} to {as_crs(crs).name!r}. Give both the "
            "same coordinate reference system."
        ) from None


def coordinates(
    data: Any,
    loc: Any = None,
    crs: Any = None,
    *,
    index: Iterable[object] | None = None,
    finite: bool = True,
) -> np.ndarray:
    """The (n, 2) coordinates in `data`.

    `data` is a data frame in which `loc` names two columns; a GeoDataFrame or GeoSeries of points, which is
    transformed to `crs` when both systems are known; or the coordinates themselves: two columns, one pair,
    or shapely points. Coordinates that are not finite are an error, unless `finite` is false. Errors name
    rows by `index`, or else by the data's own labels.
    """
    index = index_of(data) if index is None else index
    if loc is not None:
        xy = _from_columns(data, loc, index)
    elif is_geodata(data):
        xy = _from_points(to_crs(data, crs).to_numpy(), index)
    elif isinstance(data, pd.DataFrame):
        if data.shape[1] != 2:
            raise InputError(
                f"The data have {data.shape[1]} columns, and nothing says which are the coordinates. Name "
                "them, as in `loc=('x', 'y')`, or pass those two columns alone, or a GeoDataFrame."
            )
        xy = np.column_stack([_column(data.iloc[:, k], index) for k in (0, 1)])
    else:
        xy = _from_array(data, index)
    bad = ~np.isfinite(xy).all(axis=1)
    if finite and bad.any():
        moved = loc is None and crs is not None and crs_of(data) not in (None, crs)
        raise InputError(
            f"The coordinates are missing or not finite in {name_rows(bad, index)}. Correct them or leave "
            "those rows out." + (f" Check too that the data really are in {data.crs.name}." if moved else "")
        )
    return xy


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


def describe_box(points: np.ndarray) -> str:
    """The bounding box of points, in words, with enough digits to tell its sides apart."""
    low, high = points.min(axis=0) + 0.0, points.max(axis=0) + 0.0
    size, width = np.abs(points).max(), (high - low).max()
    digits = 7 if width == 0 else int(np.clip(4 + np.log10(size / width), 7, 15))
    return " and ".join(
        f"{a} {lo:.{digits}g} to {hi:.{digits}g}" for a, lo, hi in zip("xy", low, high, strict=True)
    )


def mismatch_hint(
    points: np.ndarray, region: np.ndarray, contains: Callable[[np.ndarray], np.ndarray], name: str
) -> str:
    """Why many `points` may miss a region, given its corners, its test and its name. Empty with no clue."""
    inside = contains(points).mean()
    if inside > 0.9:
        return ""

    def fits(candidate: np.ndarray) -> bool:
        return bool(contains(candidate).mean() > max(0.95, inside))

    def in_degrees(xy: np.ndarray) -> bool:
        return bool((np.abs(xy).max(axis=0) <= [360, 90]).all())

    if fits(points[:, ::-1]):
        return f"x and y look swapped: the other way round, they fit the {name}. Give x (east) first."
    width = np.ptp(region, axis=0).max()
    for factor in (1000.0, 0.001):
        # Shrinking brings anything into a region that holds the origin, so the sizes must match as well.
        if fits(points * factor) and 0.02 < np.ptp(points, axis=0).max() * factor / width:
            return (
                f"The units seem to differ, as metres and kilometres do: multiplied by {factor:g}, the "
                f"coordinates fit the {name}. Use the same units for both."
            )
    if inside > 0.5:
        return ""
    if in_degrees(points) and np.abs(region).max() > 1000:
        return f"They look like degrees, while the {name} looks projected. Project them in the same way."
    if in_degrees(region) and np.median(np.abs(points).max(axis=1)) > 1000:
        return f"The units seem to differ: the {name} may be in degrees. Use the same system for both."
    if inside == 0 or np.ptp(points, axis=0).max() > 3 * width:
        return (
            f"Check that they have the same units and coordinate system as the {name}. If so, leave those "
            f"rows out, or use a {name} that covers them."
        )
    return ""


def _from_columns(data: Any, loc: Any, index: Iterable[object] | None) -> np.ndarray:
    names = [] if isinstance(loc, str) or not isinstance(loc, Iterable) else list(loc)
    if len(names) != 2 or not all(np.isscalar(name) for name in names) or names[0] == names[1]:
        raise InputError(
            f"`loc` must name two different columns, as in `loc=('x', 'y')`. It is {str(loc)[:80]!r}."
        )
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"`loc` names columns, so the data must be a data frame, not {type(data).__name__}.")
    for name in names:
        if name not in data.columns:
            raise InputError(f"The data have no coordinate column {name!r}. {suggest(name, data.columns)}")
        if data[name].ndim > 1:
            raise InputError(f"The data have more than one column called {name!r}. Rename or drop one.")
    return np.column_stack([_column(data[name], index) for name in names])


def _column(values: pd.Series, index: Iterable[object] | None) -> np.ndarray:
    if values.dtype.kind in "bcmM":
        raise InputError(f"The coordinate column {values.name!r} holds {values.dtype}. It must hold numbers.")
    if values.dtype.kind not in "iuf":
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        text = (numbers.isna() & values.notna()).to_numpy()
        if text.any():
            raise InputError(
                f"The coordinate column {values.name!r} has text among its numbers, such as "
                f"{str(values[text].iloc[0])[:40]!r}, in {name_rows(text, index)}. Correct those values."
            )
        values = numbers
    return values.to_numpy(dtype=np.float64, na_value=np.nan)


def _from_points(geometries: np.ndarray, index: Iterable[object] | None) -> np.ndarray:
    import shapely

    present = ~(shapely.is_missing(geometries) | shapely.is_empty(geometries))
    # Some file formats store every point as a multi-point of one.
    single = np.isin(shapely.get_type_id(geometries), (0, 4)) & (shapely.get_num_coordinates(geometries) == 1)
    other = present & ~single
    if other.any():
        raise InputError(
            f"The geometry must be points, but is a {geometries[other][0].geom_type} or the like in "
            f"{name_rows(other, index)}. Use `.centroid` or `.representative_point()` to get points."
        )
    xy = np.full((len(geometries), 2), np.nan)
    xy[present] = shapely.get_coordinates(geometries[present])
    return xy


def _from_array(data: Any, index: Iterable[object] | None) -> np.ndarray:
    if hasattr(data, "geom_type") and not hasattr(data, "__len__"):
        data = list(getattr(data, "geoms", [data]))
    try:
        xy = np.array(np.ma.filled(data.astype(np.float64), np.nan) if np.ma.isMA(data) else data, np.float64)
    except (TypeError, ValueError):
        if isinstance(data, Iterable) and all(hasattr(item, "geom_type") for item in data):
            return _from_points(np.array(list(data), dtype=object), index)
        raise InputError(
            "Points must be numbers in two columns (x and y), or a GeoDataFrame of points. This "
            f"{type(data).__name__} holds something else."
        ) from None
    if xy.shape in ((2,), (0,)):
        xy = xy.reshape(-1, 2)
    if xy.ndim != 2 or xy.shape[1] != 2:
        turn = " Transpose it." if xy.ndim == 2 and len(xy) == 2 else ""
        raise InputError(f"Points need two columns, x and y, but the array has the shape {xy.shape}.{turn}")
    return np.ascontiguousarray(xy)
