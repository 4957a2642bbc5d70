"""Example data. `README.md` in this folder gives the source and the licence."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["rainfall"]

_RAINFALL_CRS = "+proj=lcc +lat_1=30 +lat_2=50 +lat_0=40 +lon_0=-96 +datum=WGS84 +units=km"


def rainfall() -> pd.DataFrame:
    """Mean summer rainfall, 1950 to 2010, at 1,720 stations in North America.

    The columns are `lon` and `lat` (degrees), `x` and `y` (km), `elevation` (m), `precip` (the total for
    June, July and August, in mm) and its standard error `precip_se` (mm).

    `x` and `y` are in a Lambert conformal conic projection with standard parallels 30 N and 50 N and its
    origin at 96 W, 40 N. The frame's `attrs["crs"]` holds it as a PROJ string.

    These are NOAA's GHCN records, as prepared for the R package fields (GPL 2 or later).
    """
    with resources.files(__name__).joinpath("rainfall.csv").open("rb") as file:
        data = pd.read_csv(file, dtype=float)
    data.attrs["crs"] = _RAINFALL_CRS
    return data
