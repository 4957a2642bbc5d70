"""Values in cells, as an xarray Dataset that follows the CF conventions, and as a GeoTIFF."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyfns.errors import InputError
from pyfns.geo.cells import Cells
from pyfns.geo.geotiff_stream import STRIP, write_strips
from pyfns.support.atomic import require_writable
from pyfns.support.installing import optional

ENDINGS = (".tif", ".tiff")
MOST_BANDS = 65_535
_NO_FILL = {"_FillValue": None}  # CF allows a coordinate none


def require_geotiff(path: str | os.PathLike[str]) -> None:
    """Raise unless a GeoTIFF can be written there. Call it before long work."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in ENDINGS:
        raise InputError(f"Cannot write a GeoTIFF to {path}.", "Use a name that ends in .tif.")
    require_writable(path)
    optional("rasterio", "raster", "Writing a GeoTIFF")


def as_dataset(
    cells: Cells, values: Mapping[str, np.ndarray], layers: Mapping[str, Any], notes: Mapping[str, str]
) -> Any:
    """Each of the `values` has an axis for each of the `layers`, and then the cells' rows and columns."""
    xarray = optional("xarray", "raster", "A raster")
    (west, north), side, (rows, columns) = cells.corner.tolist(), cells.side, cells.shape
    about = {} if cells.crs is None else {each.get("axis"): each for each in cells.crs.cs_to_cf()}
    coords = {
        **layers,
        "y": ("y", north - side * (np.arange(rows) + 0.5), about.get("Y", {}), _NO_FILL),
        "x": ("x", west + side * (np.arange(columns) + 0.5), about.get("X", {}), _NO_FILL),
    }
    own, whole = {}, {"Conventions": "CF-1.8", **notes}
    if cells.crs is not None:
        wkt = whole["crs"] = cells.crs.to_wkt()
        held = _grid_mapping(cells.crs) | {
            "crs_wkt": wkt,
            "spatial_ref": wkt,
            "GeoTransform": f"{west} {side} 0 {north} 0 {-side}",
        }
        coords["spatial_ref"], own = ((), 0, held), {"grid_mapping": "spatial_ref"}
    dims = (*layers, "y", "x")
    return xarray.Dataset({name: (dims, each, own) for name, each in values.items()}, coords, whole)


def _grid_mapping(crs: Any) -> dict[str, Any]:
    """The projection in CF's own attributes, where CF has a name for it."""
    if getattr(crs.coordinate_operation, "method_name", "").endswith("Pseudo Mercator"):
        attrs = {"grid_mapping_name": "mercator", "earth_radius": crs.ellipsoid.semi_major_metre}
        attrs |= {
            "longitude_of_projection_origin": crs.coordinate_operation.params[1].value,
            "standard_parallel": 0.0,
        }
        return attrs | {"false_easting": 0.0, "false_northing": 0.0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the parameters that only the WKT can hold
        return crs.to_cf()


def write_geotiff(
    path: str | os.PathLike[str],
    cells: Cells,
    bands: Sequence[tuple[str, np.ndarray]],
    notes: Mapping[str, str],
) -> None:
    """Write named bands that are whole in memory."""
    names, arrays = zip(*bands, strict=True)
    strips = (
        np.array([each[top : top + STRIP] for each in arrays]) for top in range(0, cells.shape[0], STRIP)
    )
    write_strips(path, cells, names, strips, notes)
