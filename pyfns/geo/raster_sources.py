"""From a file, an open rasterio data set or an xarray array to a `Raster`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from pyfns.errors import InputError, abridged, msg, phrase
from pyfns.geo.crs import as_crs
from pyfns.geo.degrees import LONLAT, axis_of
from pyfns.geo.rasters import Raster, Reader
from pyfns.support.installing import optional

_AXES = {"x": 0, "easting": 0, "lon": 0, "y": 1, "northing": 1, "lat": 1}
_A_RASTER = phrase(
    "a raster's file, an open rasterio data set or an xarray DataArray",
    shell="a raster's file",
    r="a raster's file or a terra SpatRaster",
)


def is_raster(given: Any) -> bool:
    """Whether this is a raster, a file's name, or either with a band."""
    if isinstance(given, tuple) and len(given) == 2:
        given = given[0]
    return (
        isinstance(given, Raster | str | os.PathLike)
        or hasattr(given, "dataset_mask")
        or (hasattr(given, "coords") and len(getattr(given, "dims", ())) > 1)
    )


def open_raster(given: Any, name: str) -> Raster:
    """The raster of the covariate `name`. Of several bands, that is the one of its name, or `(raster, band)` says."""
    if not is_raster(given):
        raise InputError(
            msg("{!r} is given as a {}.", name, type(given).__name__), msg("Give {}.", _A_RASTER)
        )
    source, band = given if isinstance(given, tuple) else (given, None)
    if isinstance(source, Raster):
        return source
    return _from_xarray(source, name, band) if hasattr(source, "coords") else _from_file(source, name, band)


def _band(names: list[Any], name: str, band: Any) -> int:
    """The place among the `names` of the `band`, which is a name or counts from 1."""
    if band is None and len(names) == 1:
        return 0
    if (name if band is None else band) in names:
        return names.index(name if band is None else band)
    if isinstance(band, int | np.integer) and 1 <= band <= len(names):
        return int(band) - 1
    shown = abridged(repr(each) if each else str(k + 1) for k, each in enumerate(names))
    how = phrase("`(raster, 1)`", shell=f"--raster {name}=FILE:1", r="`raster[[1]]`")
    raise InputError(
        f"The raster of {name!r} has the bands {shown}, and none is {name if band is None else band!r}.",
        msg("Choose one by its name or its number, as in {}.", how),
    )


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


def _from_file(source: Any, name: str, band: Any) -> Raster:
    if isinstance(source, str | os.PathLike):
        if not (path := Path(source).expanduser()).exists():
            raise InputError(f"The raster of {name!r}, {source}, does not exist.", "Check the file's name.")
        source = str(path.resolve())
    with _dataset(source, name) as dataset:
        inner = [] if dataset.count else dataset.subdatasets
    if inner:
        source, band = inner[_band([each.rpartition(":")[2] for each in inner], name, band)], None
    with _dataset(source, name) as dataset:
        number, affine, (rows, columns) = (
            _band(list(dataset.descriptions), name, band),
            dataset.transform,
            dataset.shape,
        )
        crs, tags = as_crs(dataset.crs.to_wkt()) if dataset.crs else None, dataset.tags()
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
    return Raster(name, crs, (rows, columns), corners, position, partial(_file_reader, source, name, number))


def _through(inverse: np.ndarray, origin: Any, x: np.ndarray, y: np.ndarray) -> Any:
    return tuple(inverse @ [x - origin[0], y - origin[1]])


@contextmanager
def _file_reader(source: Any, name: str, band: int) -> Iterator[Reader]:
    with _dataset(source, name) as dataset:

        def read(rows: slice, columns: slice) -> np.ndarray:
            window = (rows.start, rows.stop), (columns.start, columns.stop)
            values = dataset.read(band + 1, window=window, masked=True).astype(float).filled(np.nan)
            return values * dataset.scales[band] + dataset.offsets[band]

        yield read


def _from_xarray(whole: Any, name: str, band: Any) -> Raster:
    array = whole
    if hasattr(whole, "data_vars"):
        maps = [key for key, values in whole.data_vars.items() if values.ndim > 1]
        array, band = whole[maps[_band(maps, name, band)]], None
    axes = {_axis(array, dim): dim for dim in array.dims}
    if 0 not in axes or 1 not in axes:
        raise InputError(
            f"The raster of {name!r} has the dimensions {abridged(map(repr, array.dims))}, and not two "
            "with the coordinates of its cells.",
            "Call those 'x' and 'y', or 'lon' and 'lat', and give each its values.",
        )
    x, y = axes[0], axes[1]
    if band is not None and array.ndim == 3:
        other = next(dim for dim in array.dims if dim not in (x, y))
        array = array.isel({other: _band(array[other].values.tolist(), name, band)})
    for dim in (dim for dim in array.dims if dim not in (x, y) and array.sizes[dim] > 1):
        raise InputError(
            f"The raster of {name!r} has {array.sizes[dim]} layers along {dim!r}.",
            f"Choose one, as with `.isel({{{dim!r}: 0}})`. For one that changes in time, map each time by itself.",
        )
    array = array.squeeze([dim for dim in array.dims if dim not in (x, y)]).transpose(y, x)
    if array.dtype.kind not in "biuf":
        raise InputError(f"The raster of {name!r} holds {array.dtype}.", "Give numbers, or codes for labels.")
    (columns, ends_x), (rows, ends_y) = (_ruler(array[dim].values, dim, name) for dim in (x, y))
    crs = _crs_in(array, whole) or (as_crs(LONLAT) if (axis_of(x), axis_of(y)) == ("lon", "lat") else None)
    corners, position = np.column_stack([ends_x, ends_y]), partial(_along, columns, rows)
    return Raster(name, crs, array.shape, corners, position, partial(_array_reader, array))


def _axis(array: Any, dim: Any) -> int | None:
    if dim not in array.coords:
        return None
    return _AXES.get(str(array[dim].attrs.get("axis") or axis_of(dim) or dim).lower())


def _ruler(centres: np.ndarray, dim: Any, name: str) -> tuple[Any, np.ndarray]:
    """What takes a coordinate to a position along cells that need not be even, and their outer edges."""
    steps = np.diff(centres := centres.astype(float))
    if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"In the raster of {name!r}, {dim!r} does not rise or fall over two cells or more.",
            f"Put it in order, as with `.sortby({dim!r})`.",
        )
    order = np.argsort(centres)
    ends = centres[[0, -1]] + steps[[0, -1]] * [-0.5, 0.5]
    return scipy.interpolate.make_interp_spline(centres[order], order + 0.5, k=1), ends


def _along(columns: Any, rows: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return columns(x), rows(y)


def _crs_in(array: Any, whole: Any) -> Any:
    """As the CF conventions and rioxarray keep it, or from the attribute "crs"."""
    mapping = array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref"
    held = whole[mapping].attrs if mapping in getattr(whole, "variables", whole.coords) else {}
    if "grid_mapping_name" in held and not held.keys() & {"crs_wkt", "spatial_ref"}:
        import pyproj

        return pyproj.CRS.from_cf(held)
    return as_crs(held.get("crs_wkt") or held.get("spatial_ref") or (whole.attrs | array.attrs).get("crs"))


@contextmanager
def _array_reader(array: Any) -> Iterator[Reader]:
    yield partial(_sliced, array)


def _sliced(array: Any, rows: slice, columns: slice) -> np.ndarray:
    stored, attrs = np.asarray(array[rows, columns]), array.attrs
    codes = [
        np.ravel(attrs[key])
        for key in ("_FillValue", "missing_value", "nodata")
        if attrs.get(key) is not None
    ]
    codes = [code.astype(stored.dtype) if stored.dtype.kind == "f" else code for code in codes]
    values = np.where(np.isin(stored, np.concatenate([[], *codes])), np.nan, stored.astype(float))
    return values * attrs.get("scale_factor", 1) + attrs.get("add_offset", 0)
