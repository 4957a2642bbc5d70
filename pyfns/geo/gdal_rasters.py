"""Rasters that GDAL reads, such as GeoTIFF, as a file or as an open rasterio data set."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from pyfns.errors import InputError
from pyfns.geo.bands import Bands
from pyfns.geo.crs import as_crs
from pyfns.geo.degrees import LONLAT
from pyfns.geo.rasters import Raster, Reader, flagged_classes
from pyfns.support.installing import optional

# GDAL's codes for the columns of a raster attribute table.
_TEXT = "2"
_NAME, _LOWER_END, _VALUE = "2", "3", "5"


@contextmanager
def _dataset(source: Any, name: str) -> Iterator[Any]:
    rasterio = optional("rasterio", "raster", "Reading a raster")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            reopened = isinstance(source, str) or source.closed
            dataset = rasterio.open(getattr(source, "name", source)) if reopened else nullcontext(source)
        with rasterio.Env(GDAL_CACHEMAX=128 << 20), dataset as opened:
            yield opened
    except rasterio.errors.RasterioIOError as error:
        raise InputError(
            f"Cannot read the raster of {name!r}: {str(error.__cause__ or error).rstrip('.')}.",
            "Give a whole file in a format that GDAL reads, such as GeoTIFF.",
        ) from None


def bands_of(source: Any, name: str) -> Bands:
    """The bands of a data set, or the data sets within it."""
    with _dataset(source, name) as dataset:
        inner, names = [] if dataset.count else dataset.subdatasets, list(dataset.descriptions)
    if inner:
        return Bands(
            [each.rpartition(":")[2] for each in inner], lambda k: bands_of(inner[k], name), variables=True
        )
    return Bands(names, partial(_raster, source, name))


def _raster(source: Any, name: str, band: int) -> Raster:
    with _dataset(source, name) as dataset:
        affine, (rows, columns), classes = dataset.transform, dataset.shape, _classes(dataset, band)
        crs, tags = as_crs(dataset.crs.to_wkt()) if dataset.crs else None, dataset.tags()
        palette = dataset.colorinterp[band].name == "palette"
    if affine.is_identity or affine.is_degenerate:
        raise InputError(
            f"The raster of {name!r} has no CRS and no coordinates: it is a plain picture.",
            "Give one that is georeferenced, such as a GeoTIFF.",
        )
    if crs is None and {"degrees_east", "degrees_north"} <= set(tags.values()):  # NetCDF's way to say so
        crs = as_crs(LONLAT)
    a, b, c, d, e, f = affine[:6]
    corners = np.array([[0, 0], [columns, 0], [columns, rows], [0, rows]]) @ [[a, d], [b, e]] + [c, f]
    position = partial(_through, np.linalg.inv([[a, b], [d, e]]), (c, f))
    return Raster(
        name, crs, (rows, columns), corners, position, partial(_reader, source, name, band), classes, palette
    )


def _through(inverse: np.ndarray, origin: Any, x: np.ndarray, y: np.ndarray) -> Any:
    return tuple(inverse @ [x - origin[0], y - origin[1]])


@contextmanager
def _reader(source: Any, name: str, band: int) -> Iterator[Reader]:
    with _dataset(source, name) as dataset:

        def read(rows: slice, columns: slice) -> np.ndarray:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            values = dataset.read(band + 1, window=window, masked=True).astype(float).filled(np.nan)
            return values * dataset.scales[band] + dataset.offsets[band]

        yield read


def _classes(dataset: Any, band: int) -> dict[float, str]:
    """The names of a band's codes: its category names, its attribute table, CF's flags or ArcGIS's table."""
    described = _described(dataset).findall("VRTRasterBand")[band]
    names = {float(code): each.text for code, each in enumerate(described.iter("Category")) if each.text}
    table = described.find("GDALRasterAttributeTable")
    return (
        names
        or ({} if table is None else _from_attribute_table(table))
        or flagged_classes(dataset.tags(band + 1))
        or _from_arcgis(Path(f"{dataset.name}.vat.dbf"))
    )


def _described(dataset: Any) -> ElementTree.Element:
    """The data set as GDAL's VRT describes it, which has what rasterio does not offer. No cell is read."""
    import rasterio.shutil

    with rasterio.MemoryFile(ext=".vrt") as memory:
        rasterio.shutil.copy(dataset, memory.name, driver="VRT")
        return ElementTree.fromstring(memory.read().decode(errors="replace"))


def _from_attribute_table(table: ElementTree.Element) -> dict[float, str]:
    fields = [{part.tag: part.text or "" for part in field} for field in table.iter("FieldDefn")]
    usages, titles = [field["Usage"] for field in fields], [field["Name"].lower() for field in fields]
    texts = [k for k, field in enumerate(fields) if field["Type"] == _TEXT]
    if not texts or _LOWER_END in usages:  # rows for ranges of values only colour a quantity
        return {}
    label = next((k for k in texts if usages[k] == _NAME), texts[0])
    code = next((k for k in range(len(fields)) if usages[k] == _VALUE or titles[k] in ("value", "id")), None)
    rows = [[cell.text or "" for cell in row] for row in table.iter("Row")]
    return {
        float(k if code is None else row[code]): row[label]
        for k, row in enumerate(rows)
        if row[label].strip()
    }


def _from_arcgis(path: Path) -> dict[float, str]:
    if not path.is_file():
        return {}
    import pyogrio

    table = pyogrio.read_dataframe(path, read_geometry=False).rename(columns=str.lower)
    texts = table.select_dtypes(exclude="number")
    if "value" not in table or texts.empty:
        return {}
    return {
        float(code): label
        for code, label in zip(table["value"], texts.iloc[:, 0], strict=True)
        if isinstance(label, str)
    }
