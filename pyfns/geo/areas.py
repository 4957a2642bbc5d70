"""Areas, from the user's boundary or around the user's points."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyfns.errors import InputError, msg, phrase
from pyfns.geo import regions
from pyfns.geo.crs import to_crs
from pyfns.geo.frames import A_GEO_TABLE, is_geodata
from pyfns.geo.points import coordinates

_POLYGONS = phrase("shapely polygons", r="sf polygons")


def polygons(boundary: Any, crs: Any = None) -> shapely.Geometry:
    """One valid shapely area from a boundary, transformed to `crs` when both systems are known.

    `boundary` is a shapely geometry, a GeoSeries or GeoDataFrame, a GeoJSON geometry, the corners of a ring
    in two columns, or a list of these.
    """
    return regions.merge(_geometries(boundary, crs))


def outline(points: Any, loc: Any = None) -> shapely.Polygon:
    """A polygon that hugs the `points`: their convex hull less its wide bays, with a little room around it.

    `loc` names the two coordinate columns of a data frame that has others.
    """
    return regions.concave_outline(coordinates(points, loc))


def _geometries(boundary: Any, crs: Any) -> list[shapely.Geometry]:
    if is_geodata(boundary):
        return list(to_crs(boundary, crs))
    if isinstance(boundary, shapely.Geometry):
        return [boundary]
    if isinstance(boundary, dict) or hasattr(boundary, "__geo_interface__"):
        try:
            return [shapely.from_geojson(json.dumps(getattr(boundary, "__geo_interface__", boundary)))]
        except (TypeError, shapely.errors.ShapelyError) as error:
            raise InputError(
                msg("`boundary` is not valid GeoJSON ({}).", error), msg("Give {}.", _POLYGONS)
            ) from None
    if isinstance(boundary, str | os.PathLike) or not isinstance(boundary, Iterable):
        raise InputError(
            msg("`boundary` is {!r}.", str(boundary)[:60]),
            msg(
                "Give {}, the corners of a ring in two columns, or {} ({} reads one from a file).",
                _POLYGONS,
                A_GEO_TABLE,
                phrase("`geopandas.read_file`", r="`sf::st_read()`"),
            ),
        )
    if not isinstance(boundary, pd.DataFrame):
        boundary = list(boundary)
        is_corner = boundary and isinstance(boundary[0], Iterable) and all(map(np.isscalar, boundary[0]))
        if not is_corner or isinstance(boundary[0], pd.DataFrame | dict):
            return [geometry for member in boundary for geometry in _geometries(member, crs)]
    try:
        corners = coordinates(boundary)
    except InputError as error:
        raise InputError(
            msg("`boundary` must hold the corners of a ring, in two columns. {}", error)
        ) from None
    return [shapely.Polygon(corners)] if len(regions.distinct(corners)) > 2 else []
