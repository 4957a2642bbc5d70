"""Points, boundaries and grids, to and from arrays, data frames and GeoDataFrames."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyfns import regions
from pyfns.errors import InputError, name_rows, require_memory, suggest, warn

_GRID_SIZE = 150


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


def crs_from_wkt(wkt: str | None) -> Any:
    """A `pyproj.CRS` as a saved fit keeps it. None stays None."""
    if wkt is None:
        return None
    import pyproj

    return pyproj.CRS.from_wkt(wkt)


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


def with_points(frame: pd.DataFrame, loc: Any, crs: Any) -> pd.DataFrame:
    """A plain `frame` as a GeoDataFrame, whose points are the columns `loc`, in `crs`."""
    import geopandas

    points = geopandas.points_from_xy(*coordinates(frame, loc, finite=False).T, crs=crs)
    name = "geometry"
    while name in frame.columns:
        name += "_"
    return geopandas.GeoDataFrame(frame.assign(**{name: points}), geometry=name)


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


def polygons(boundary: Any, crs: Any = None) -> shapely.Geometry:
    """One valid shapely area from a boundary, transformed to `crs` when both systems are known.

    `boundary` is a shapely geometry, a GeoSeries or GeoDataFrame, a GeoJSON geometry, the corners of a ring
    in two columns, or a list of these.
    """
    return regions.merge(_geometries(boundary, crs))


def outline(points: Any, loc: Any = None) -> shapely.Polygon:
    """A polygon that hugs the points: their convex hull less its wide bays, with a little room around it."""
    return regions.concave_outline(coordinates(points, loc))


def make_grid(
    where: Any,
    *,
    size: int | None = None,
    spacing: float | None = None,
    loc: tuple[str, str] | None = None,
    mesh: Any = None,
    crs: Any = None,
) -> pd.DataFrame:
    """Regular points at which to predict, inside the outline of the data or inside a boundary.

    Parameters
    ----------
    where : the data's locations (two columns, a data frame with `loc`, or a GeoDataFrame); a boundary
        (polygons, or the corners of a ring whose last row repeats its first); or a `Mesh`.
    size : the number of cells along the longer side. 150 by default.
    spacing : the side of a cell, in the units of the coordinates, in place of `size`.
    loc : the names of the two coordinate columns, in `where` if it is a data frame and in the result. By
        default, those of a frame of two columns, or else "x" and "y".
    mesh : keep only the points on this mesh, and use its CRS.
    crs : the reference system of the grid. Geodata are transformed to it; other input is taken to be in it.

    Returns the centres of the square cells, with x running fastest: a GeoDataFrame when a CRS is known, and
    otherwise a DataFrame. Its `attrs["spacing"]` is the side of a cell.
    """
    if mesh is not None and not hasattr(mesh, "triangles"):
        raise InputError(f"`mesh` is a {type(mesh).__name__}. Give a `Mesh`, such as `fit.mesh`.")
    if hasattr(where, "triangles"):
        crs = where.crs or as_crs(crs)
    else:
        crs = as_crs(crs) or getattr(mesh, "crs", None) or crs_of(where)
    plain = isinstance(where, pd.DataFrame) and not is_geodata(where)
    names = (
        _two_names(loc) if loc is not None else list(where) if plain and where.shape[1] == 2 else ["x", "y"]
    )
    corners, contains = _grid_region(where, loc if plain else None, crs)

    low, high = corners.min(axis=0), corners.max(axis=0)
    spacing = _grid_spacing(size, spacing, float((high - low).max()))
    counts = np.maximum(np.ceil((high - low) / spacing - 1e-6), 1)
    require_memory(
        counts.prod() * (100 if crs is None else 400),
        f"A grid of {counts[0]:,.0f} by {counts[1]:,.0f} points",
        "Lower `size`, or raise `spacing`, which is in the units of the coordinates.",
    )
    axes = [(low[k] + high[k]) / 2 + spacing * (np.arange(counts[k]) - (counts[k] - 1) / 2) for k in (0, 1)]
    xy = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    xy = xy[contains(xy)]
    if not len(xy):
        raise InputError(f"No point of a grid with a spacing of {spacing:g} is inside. Use a finer grid.")
    frame = pd.DataFrame(xy, columns=names)
    if crs is not None:
        import geopandas

        frame = geopandas.GeoDataFrame(frame, geometry=shapely.points(xy), crs=crs)
    if mesh is not None:
        frame = frame[mesh.contains(frame)].reset_index(drop=True)
        if frame.empty:
            raise InputError(
                f"No point of the grid is on `mesh`. The grid spans {describe_box(xy)}; the mesh spans "
                f"{describe_box(mesh.vertices)}. Use the same coordinates for both."
            )
    frame.attrs["spacing"] = spacing
    return frame


def length(value: Any, name: str, zero: bool = False) -> float:
    """The argument `name` as a positive, finite number; or zero, if that is allowed."""
    array = np.asarray(value)
    number = float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else np.nan
    if not (np.isfinite(number) and (number > 0 or (zero and number == 0))):
        raise InputError(
            f"`{name}` is {value!r}. Give a {'length of zero or more' if zero else 'positive length'}, in "
            "the units of the coordinates."
        )
    return number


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
        if fits(points * factor) and np.ptp(points, axis=0).max() * factor > 0.02 * width:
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


def _grid_spacing(size: Any, spacing: Any, extent: float) -> float:
    if spacing is not None:
        if size is not None:
            raise InputError("Both `size` and `spacing` are given. Give one of them.")
        return length(spacing, "spacing")
    size = _GRID_SIZE if size is None else size
    if isinstance(size, bool) or not isinstance(size, Real) or not float(size) >= 1 or float(size) % 1:
        raise InputError(f"`size` is {size!r}. Give the number of cells along the longer side, such as 150.")
    return extent / float(size)


def _grid_region(where: Any, loc: Any, crs: Any) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """The corners of the region that `where` stands for, and the test of whether points are in it."""
    if hasattr(where, "triangles"):
        return where.vertices, where.contains
    if is_geodata(where):
        sample = next(iter(where.geometry.dropna()), None)
    else:
        is_list = isinstance(where, list | tuple | np.ndarray) and np.iterable(where) and len(where)
        sample = where[0] if is_list else where
    if isinstance(sample, dict) or (isinstance(sample, shapely.Geometry) and shapely.get_dimensions(sample)):
        area = polygons(where, crs)
    else:
        xy = coordinates(where, loc, crs)
        area = polygons(xy) if regions.is_ring(xy) else regions.concave_outline(xy)
    shapely.prepare(area)
    return shapely.get_coordinates(area), lambda xy: shapely.intersects_xy(area, xy[:, 0], xy[:, 1])


def _geometries(boundary: Any, crs: Any) -> list[shapely.Geometry]:
    if is_geodata(boundary):
        return list(to_crs(boundary, crs))
    if isinstance(boundary, shapely.Geometry):
        return [boundary]
    if isinstance(boundary, dict) or hasattr(boundary, "__geo_interface__"):
        try:
            return [shapely.from_geojson(json.dumps(getattr(boundary, "__geo_interface__", boundary)))]
        except (TypeError, shapely.errors.ShapelyError) as error:
            raise InputError(f"`boundary` is not valid GeoJSON ({error}). Give shapely polygons.") from None
    if isinstance(boundary, str | os.PathLike) or not isinstance(boundary, Iterable):
        raise InputError(
            f"`boundary` is {str(boundary)[:60]!r}. Give shapely polygons, the corners of a ring in two "
            "columns, or a GeoDataFrame (`geopandas.read_file` reads one from a file)."
        )
    if not isinstance(boundary, pd.DataFrame):
        boundary = list(boundary)
        is_corner = boundary and isinstance(boundary[0], Iterable) and all(map(np.isscalar, boundary[0]))
        if not is_corner or isinstance(boundary[0], pd.DataFrame | dict):
            return [geometry for member in boundary for geometry in _geometries(member, crs)]
    try:
        corners = coordinates(boundary)
    except InputError as error:
        raise InputError(f"`boundary` must hold the corners of a ring, in two columns. {error}") from None
    return [shapely.Polygon(corners)] if len(regions.distinct(corners)) > 2 else []


def _two_names(loc: Any) -> list[Any]:
    names = [] if isinstance(loc, str) or not isinstance(loc, Iterable) else list(loc)
    if len(names) != 2 or not all(np.isscalar(name) for name in names) or names[0] == names[1]:
        raise InputError(
            f"`loc` must name two different columns, as in `loc=('x', 'y')`. It is {str(loc)[:80]!r}."
        )
    return names


def _from_columns(data: Any, loc: Any, index: Iterable[object] | None) -> np.ndarray:
    names = _two_names(loc)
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
