"""Longitude and latitude: noticing them, and a projection that suits them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pyfns.errors import InputError, msg, name_rows, phrase, warn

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
    lon, lat = np.radians(lonlat).T
    unit = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = centre = (unit.min(axis=0) + unit.max(axis=0)) / 2
    lat_0, lon_0 = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)])
    cosine = (unit @ centre).min() / max(np.linalg.norm(centre), 1e-300)
    return f"+proj=stere +lat_0={lat_0:.1f} +lon_0={lon_0:.1f} +datum=WGS84 +units=km", float(cosine)


def require_degrees(coords: np.ndarray, crs: Any, index: Iterable[object] | None) -> None:
    """Refuse coordinates that lie beyond the globe, if `crs` measures in degrees."""
    if crs is not None and crs.is_geographic:
        beyond = (np.isfinite(coords) & (np.abs(coords) > [360, 90])).any(axis=1)
        if beyond.any():
            raise InputError(
                msg("The coordinates in {} cannot be degrees ({}).", name_rows(beyond, index), crs.name),
                msg(
                    "Check {}, and give the longitude before the latitude.", phrase("the CRS", shell="--crs")
                ),
            )


def warn_if_degrees(coords: np.ndarray, crs: Any, loc: Sequence[object] | None = None) -> None:
    """Warn of coordinates in degrees, as their `crs` or else the names in `loc` show them to be."""
    axes = [axis_of(name) for name in loc or ()]
    lonlat = coords[:, ::-1] if crs is None and axes == ["lat", "lon"] else coords
    if crs is not None and crs.is_geographic:
        cause, flags = f"The coordinates are longitude and latitude ({crs.name}).", "Add --project auto."
    elif loc and crs is None and set(axes) == set(_AXES) and (np.abs(lonlat) <= [360, 90]).all():
        cause = f"{loc[0]!r} and {loc[1]!r} look like degrees."
        flags = "To fit in km, add --crs EPSG:4326 --project auto, with the longitude first in --loc."
    else:
        return
    cause += " Degrees distort the range and the anisotropy, because a degree of longitude shrinks towards the poles."
    if np.diff(np.sort(lonlat[:, 0])).max(initial=0) > 180:
        cause += " These also jump by 360 within the data, which tears neighbours apart."
    lead, projection = "Project the data to km first, with ", stereographic(lonlat)[0]
    python, r = (
        f"{lead}geopandas' `to_crs({projection!r})`.",
        f'{lead}`sf::st_transform(points, "{projection}")`.',
    )
    warn(cause, phrase(python, flags, r))
