"""Coordinates, from whatever form the user has them in."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyfns.errors import InputError, msg, name_rows, phrase, suggest
from pyfns.geo.crs import to_crs
from pyfns.geo.degrees import SEXAGESIMAL, require_degrees
from pyfns.geo.frames import A_GEO_TABLE, crs_of, index_of, is_geodata
from pyfns.support.arguments import floats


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
        if data.crs is not None and data.crs.is_geographic:
            require_degrees(_from_points(data.geometry.to_numpy(), index), data.crs, index)
        xy = _from_points(to_crs(data, crs).to_numpy(), index)
    elif isinstance(data, pd.DataFrame):
        if data.shape[1] != 2:
            raise InputError(
                f"The data have {data.shape[1]} columns, and nothing says which are the coordinates.",
                msg(
                    "Name them, as in `loc=('x', 'y')`, or pass those two columns alone, or {}.", A_GEO_TABLE
                ),
            )
        xy = np.column_stack([_column(data.iloc[:, k], index) for k in (0, 1)])
    else:
        xy = _from_array(data, index)
    bad = ~np.isfinite(xy).all(axis=1)
    if finite and bad.any():
        moved = loc is None and crs is not None and crs_of(data) not in (None, crs)
        plain = isinstance(data, pd.DataFrame) and (loc is not None or not is_geodata(data))
        names = (loc_names(loc) if loc is not None else data.columns) if plain else ()
        faulty = [
            repr(name) for name, sound in zip(names, np.isfinite(xy).all(axis=0), strict=False) if not sound
        ]
        columns = f" The fault is in {' and '.join(faulty)}." if faulty else ""
        raise InputError(
            msg("The coordinates are missing or not finite in {}.{}", name_rows(bad, index), columns),
            "Correct them or leave those rows out."
            + (f" Check too that the data really are in {data.crs.name}." if moved else ""),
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


def in_crs(shapes: Any, crs: Any) -> Any:
    """An (n, 2) array of points, or one shapely geometry, as a GeoSeries that names its `crs`, if there is one."""
    if crs is None or shapes is None:
        return shapes
    import geopandas

    return geopandas.GeoSeries(
        [shapes] if isinstance(shapes, shapely.Geometry) else shapely.points(shapes), crs=crs
    )


def loc_names(loc: Any) -> list[Any]:
    """The argument `loc`, checked."""
    names = [] if isinstance(loc, str) or not isinstance(loc, Iterable) else list(loc)
    if len(names) != 2 or not all(np.isscalar(name) for name in names) or names[0] == names[1]:
        raise InputError(
            msg("`loc` must name two different columns, as in `loc=('x', 'y')`. It is {!r}.", str(loc)[:80])
        )
    return names


def _from_columns(data: Any, loc: Any, index: Iterable[object] | None) -> np.ndarray:
    names = loc_names(loc)
    if not isinstance(data, pd.DataFrame):
        raise InputError(
            msg("`loc` names columns, so the data must be a data frame, not {}.", type(data).__name__)
        )
    for name in names:
        if name not in data.columns:
            raise InputError(f"The data have no coordinate column {name!r}.", suggest(name, data.columns))
        if data[name].ndim > 1:
            raise InputError(f"The data have more than one column called {name!r}.", "Rename or drop one.")
    return np.column_stack([_column(data[name], index) for name in names])


def _column(values: pd.Series, index: Iterable[object] | None) -> np.ndarray:
    if values.dtype.kind in "bcmM":
        raise InputError(f"The coordinate column {values.name!r} holds {values.dtype}. It must hold numbers.")
    if values.dtype.kind not in "iuf":
        numbers = pd.to_numeric(values.astype(object), errors="coerce")
        text = (numbers.isna() & values.notna()).to_numpy()
        if text.any() and SEXAGESIMAL.fullmatch(example := str(values[text].iloc[0]).strip()):
            raise InputError(
                f"The coordinate column {values.name!r} has degrees written with minutes, signs or compass "
                f"letters, such as {example[:40]}, in " + name_rows(text, index) + ".",
                "Convert them to decimal degrees: degrees + minutes / 60 + seconds / 3600, negative to the "
                "south and the west.",
            )
        if text.any():
            raise InputError(
                f"The coordinate column {values.name!r} has text among its numbers, such as "
                f"{str(values[text].iloc[0])[:40]!r}, in " + name_rows(text, index) + ".",
                "Correct those values.",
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
            + name_rows(other, index)
            + ".",
            "Use "
            + phrase(
                "`.centroid` or `.representative_point()`",
                r="`sf::st_centroid()` or `sf::st_point_on_surface()`",
            )
            + " to get points.",
        )
    xy = np.full((len(geometries), 2), np.nan)
    xy[present] = shapely.get_coordinates(geometries[present])
    return xy


def _from_array(data: Any, index: Iterable[object] | None) -> np.ndarray:
    if hasattr(data, "geom_type") and not hasattr(data, "__len__"):
        data = list(getattr(data, "geoms", [data]))
    try:
        xy = floats(data, "The array of points")
    except InputError:
        raise
    except (TypeError, ValueError):
        if isinstance(data, Iterable) and all(hasattr(item, "geom_type") for item in data):
            return _from_points(np.array(list(data), dtype=object), index)
        raise InputError(
            "Points must be numbers in two columns (x and y), or "
            + A_GEO_TABLE
            + f" of points. This {type(data).__name__} holds something else."
        ) from None
    if xy.shape in ((2,), (0,)):
        xy = xy.reshape(-1, 2)
    if xy.ndim != 2 or xy.shape[1] != 2:
        turn = " Transpose it." if xy.ndim == 2 and len(xy) == 2 else ""
        raise InputError(f"Points need two columns, x and y, but the array has the shape {xy.shape}.{turn}")
    return np.ascontiguousarray(xy)
