"""Longitude and latitude: noticing them, and a projection that suits them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyfns.core.surface import cap
from pyfns.errors import InputError, arg, msg, name_rows, phrase, warn

LONLAT = "EPSG:4326"
FLAT_ENOUGH = 0.7  # the cosine of the widest angle from a map's centre, which is then 5,000 km away
_AXES = {"lon": r"lon|long|lng|longitud[eo]?", "lat": r"lat|latitud[eo]?"}
SEXAGESIMAL = re.compile(
    r"[-+NSEW]?\s*\d[\d.,]*\s*([\u00b0\u00ba\u02dad:].*|[NSEWO]|( \d[\d.,]*){1,2}\s*[NSEWO]?)", re.IGNORECASE
)


def axis_of(name: object) -> str | None:
    """Whether a column's name says "lon" or "lat", as "Lat", "start_lon" and "decimalLongitude" do."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    return next((axis for axis, form in _AXES.items() for word in words if re.fullmatch(form, word)), None)


def stereographic(lonlat: np.ndarray) -> tuple[str, float]:
    """A projection in km, centred on the points, and the cosine of the widest angle from its centre to one.

    It keeps shapes, and holds across the 180th meridian and at a pole.
    """
    (lon, lat), widest = cap(lonlat)
    projection = f"+proj=stere +lat_0={lat:.1f} +lon_0={lon:.1f} +datum=WGS84 +units=km"
    return projection, float(np.cos(np.radians(widest)))


def require_longitude_first(names: Iterable[object]) -> None:
    """Refuse two columns of degrees whose names show that they are swapped."""
    names = [str(name) for name in names]
    if [axis_of(name) for name in names] == ["lat", "lon"]:
        raise InputError(
            f"The coordinates are swapped: {names[0]!r} comes before {names[1]!r}, and the longitude must be first.",
            msg("Give {}.", arg("loc", tuple(names[::-1]))),
        )


def require_degrees(coords: np.ndarray, crs: Any, index: Iterable[object] | None) -> None:
    """Refuse coordinates that lie beyond the globe, if `crs` measures in degrees."""
    if crs is None or not crs.is_geographic:
        return
    size = np.where(np.isfinite(coords), np.abs(coords), 0)
    beyond = (size[:, 0] > 360) | (size[:, 1] > 90)
    if not beyond.any():
        return
    lon, lat = coords[beyond][0]
    fault = (
        f"a latitude of {lat:g} is beyond 90" if abs(lat) > 90 else f"a longitude of {lon:g} is beyond 360"
    )
    if (size <= [90, 360]).all() and beyond.mean() > 0.05:
        remedy = "Longitude and latitude look swapped: give the longitude before the latitude."
    else:
        remedy = msg(
            "Correct them, and give the longitude before the latitude. If they are projected, name their system in {}.",
            phrase("`crs`", shell="--crs"),
        )
    raise InputError(
        msg("The coordinates in {} cannot be degrees ({}): {}.", name_rows(beyond, index), crs.name, fault),
        remedy,
    )


def warn_if_degrees(coords: np.ndarray, crs: Any, loc: Sequence[object] | None = None) -> None:
    """Warn of coordinates in degrees, as their `crs` or else the names in `loc` show them to be."""
    axes = [axis_of(name) for name in loc or ()]
    lonlat = coords[:, ::-1] if axes == ["lat", "lon"] else coords
    named = set(axes) == set(_AXES) and (np.abs(lonlat) <= [360, 90]).all()
    if crs is not None and crs.is_geographic:
        cause = f"The coordinates are longitude and latitude ({crs.name})."
    elif loc and named:
        cause = f"{loc[0]!r} and {loc[1]!r} look like degrees."
    else:
        return
    first = msg(", with the longitude first in `loc`") if axes == ["lat", "lon"] else ""
    remedy = msg("Add {}{}.", arg("project", "auto"), first)
    if crs is not None and not crs.is_geographic:
        warn(cause + " They are taken to be projected, as the mesh or the CRS is.", remedy)
        return
    cause += " Degrees distort the range and the anisotropy, because a degree of longitude shrinks towards the poles."
    if np.diff(np.sort(lonlat[:, 0])).max(initial=0) > 180:
        cause += " These also jump by 360 within the data, which tears neighbours apart."
    lead, projection = " Or project the data first, with ", stereographic(lonlat)[0]
    by_hand = phrase(
        f"{lead}geopandas' `to_crs({projection!r})`.",
        "",
        f'{lead}`sf::st_transform(points, "{projection}")`.',
    )
    warn(cause, remedy + msg(" For much of the globe, use {}.", arg("project", "sphere")) + by_hand)
