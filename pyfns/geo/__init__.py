"""Points, boundaries and grids, to and from arrays, data frames and GeoDataFrames."""

from pyfns.geo.areas import outline, polygons
from pyfns.geo.crs import as_crs, crs_from_wkt, to_crs
from pyfns.geo.degrees import warn_if_degrees
from pyfns.geo.frames import crs_of, index_of, is_geodata, like, without_geometry
from pyfns.geo.grid import make_grid
from pyfns.geo.hints import describe_box, mismatch_hint
from pyfns.geo.placing import place
from pyfns.geo.points import coordinates, in_crs, loc_names, with_points

__all__ = [
    "as_crs",
    "coordinates",
    "crs_from_wkt",
    "crs_of",
    "describe_box",
    "in_crs",
    "index_of",
    "is_geodata",
    "like",
    "loc_names",
    "make_grid",
    "mismatch_hint",
    "outline",
    "place",
    "polygons",
    "to_crs",
    "warn_if_degrees",
    "with_points",
    "without_geometry",
]
