"""Where the cells of NetCDF files and xarray objects lie, by the CF conventions."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from pyfns.errors import InputError, abridged
from pyfns.geo.bands import Bands
from pyfns.geo.cf_values import Packing
from pyfns.geo.crs import as_crs
from pyfns.geo.degrees import LONLAT, axis_of
from pyfns.geo.rasters import Raster, flagged_classes
from pyfns.support.installing import optional

_AXES = dict.fromkeys(
    ["x", "easting", "lon", "rlon", "longitude", "grid_longitude", "projection_x_coordinate"], 0
)
_AXES |= dict.fromkeys(
    ["y", "northing", "lat", "rlat", "latitude", "grid_latitude", "projection_y_coordinate"], 1
)
_DEGREES = (re.compile(r"degrees?_?(east|E)"), re.compile(r"degrees?_?(north|N)"))
_METRES = {
    r"m|met(er|re)s?": 1.0,
    r"km|kilomet(er|re)s?": 1000.0,
    r"ft|foot|feet": 0.3048,
    r"us.survey.f(oo|ee)t": 1200 / 3937,
}
_GAP = 3.0  # a step this many times those beside it parts two regions


def open_netcdf(path: Path, name: str) -> Any:
    """The file as a lazy xarray Dataset; None if it is no NetCDF file with the coordinates of its cells."""
    if not path.is_file():
        return None
    with path.open("rb") as file:
        start = file.read(4)
    classic = start in (b"CDF\x01", b"CDF\x02")
    if not classic and (
        start != b"\x89HDF" or path.suffix.lower() not in (".nc", ".nc4", ".cdf", ".netcdf", ".grd")
    ):
        return None
    xarray = optional("xarray", "raster", "Reading NetCDF")
    for package in () if classic else ("h5netcdf", "h5py"):
        optional(package, "raster", "Reading NetCDF-4")
    options = {"engine": "scipy" if classic else "h5netcdf", "cache": False, "decode_timedelta": False}
    for decode_times in (True, False):  # xarray cannot read some units of time, which only a series needs
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", xarray.SerializationWarning)
                with xarray.open_dataset(path, decode_times=decode_times, **options) as dataset:
                    return dataset if any(map(_axes, dataset.data_vars.values())) else None
        except Exception as error:  # each library has its own errors for a damaged file
            cause = str(error).strip().partition("\n")[0].rstrip(".")
    raise InputError(f"Cannot read the raster of {name!r}: {cause}.", "Give a whole NetCDF file.")


def bands_of(whole: Any, name: str) -> Bands:
    """The variables of a Dataset that are maps, or the layers of a DataArray."""
    if not hasattr(whole, "data_vars"):
        layers = _layers(whole, whole, name)
        if isinstance(layers, Bands) and (
            whole.name is None or any(isinstance(each, str) for each in layers.names)
        ):
            return layers
        return Bands([whole.name], lambda _: layers, variables=True)
    grids = [key for key, values in whole.data_vars.items() if values.ndim > 1]
    maps = [key for key in grids if _axes(_with_coordinates(whole[key], whole))] or grids
    return Bands(
        maps, lambda k: _layers(_with_coordinates(whole[maps[k]], whole), whole, name), variables=True
    )


def _with_coordinates(array: Any, whole: Any) -> Any:
    """The array, with any variable of the `whole` that places its cells, although the file does not link it."""
    bare = [(dim,) for dim in array.dims if dim not in array.coords]
    return array.assign_coords(
        {key: each for key, each in whole.data_vars.items() if each.dims in bare and _axis(each) is not None}
    )


def _axis(coordinate: Any) -> int | None:
    """0 for a coordinate along x, and 1 for one along y."""
    attrs, name = coordinate.attrs, str(coordinate.name)
    for k, form in enumerate(_DEGREES):
        if form.fullmatch(str(attrs.get("units"))):
            return k
    words = (attrs.get("axis"), attrs.get("standard_name"), name, axis_of(name))
    return next((_AXES[str(word).lower()] for word in words if str(word).lower() in _AXES), None)


def _axes(array: Any) -> tuple[Any, Any] | None:
    """The coordinates along x and along y. A dimension's own comes before any other."""
    along = [each for each in array.coords.values() if each.ndim == 1 and each.dtype.kind in "iuf"]
    found = {_axis(each): each for each in sorted(along, key=lambda each: each.name in array.dims)}
    return (found[0], found[1]) if {0, 1} <= found.keys() and found[0].dims != found[1].dims else None


def _layers(array: Any, whole: Any, name: str) -> Bands | Raster:
    if not (axes := _axes(array)):
        curved = any(each.ndim == 2 and _axis(each) is not None for each in array.coords.values())
        raise InputError(
            f"The raster of {name!r} has the dimensions {abridged(map(repr, array.dims))}, and not two "
            "with the coordinates of its cells.",
            "Its grid is curvilinear: resample it to a regular one, as with gdalwarp."
            if curved
            else "Call those 'x' and 'y', or 'lon' and 'lat', and give each its values.",
        )
    spatial = (axes[1].dims[0], axes[0].dims[0])
    array = array.squeeze([dim for dim in array.dims if dim not in spatial and array.sizes[dim] == 1])
    if not (others := [dim for dim in array.dims if dim not in spatial]):
        return _raster(array.transpose(*spatial), *axes, whole, name)
    dim = others[0]
    values = array[dim].values if dim in array.coords else None
    names: list[Any] = [None] * array.sizes[dim] if values is None else values.tolist()
    if values is not None and values.dtype.kind == "M":
        names = list(np.datetime_as_string(values, "auto").astype(object))
    described = array.attrs.get("long_name")  # where rioxarray keeps the names of bands
    if isinstance(described, list | tuple) and len(described) == len(names):
        names, values = list(described), None
    numbered = dim == "band" and values is not None and values.dtype.kind in "iu"
    times = (
        None if values is None or numbered or all(isinstance(each, str) for each in values) else list(values)
    )
    return Bands(names, lambda k: _layers(array.isel({dim: k}), whole, name), times, str(dim))


def _raster(array: Any, x: Any, y: Any, whole: Any, name: str) -> Raster:
    """`array` has only the dimensions of its coordinates `y` and `x`."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"The raster of {name!r} holds {array.dtype}.", "Give numbers, or codes for labels.")
    mapping = _grid_mapping(array, whole, x.name)
    crs = _crs_of(mapping, whole.attrs | array.attrs, x, y)
    centres = [each.values.astype(float) * _in_units_of(crs, each, mapping) for each in (x, y)]
    if crs is not None and crs.is_geographic and (order := _eastwards(centres[0])) is not None:
        array, centres[0] = array.isel({x.dims[0]: order}), np.unwrap(centres[0][order] % 360, period=360)
    columns, rows = (_Ruler.of(values, each.name, name) for values, each in zip(centres, (x, y), strict=True))
    return Raster(
        name,
        crs,
        array.shape,
        np.column_stack([columns.ends, rows.ends]),
        partial(_along, columns, rows),
        partial(Packing.of(array, name).reader, array),
        flagged_classes(array.attrs),
    )


def _eastwards(longitudes: np.ndarray) -> np.ndarray | None:
    """The order of a region's columns from its western edge, where the seam of the longitudes cuts it in two."""
    order = np.argsort(longitudes)
    steps = np.diff(longitudes[order])
    if len(steps) and steps.max() > _GAP * max(np.sort(steps)[len(steps) // 2 - 1], 0):
        around = 360 - np.ptp(longitudes)
        if 0 < around < steps.max():
            return np.roll(order, -1 - int(np.argmax(steps)))
    return None


@dataclass(frozen=True, eq=False)
class _Ruler:
    """Takes a coordinate to a position along cells that need not be even. It is NaN within one of the `gaps`."""

    position: Any
    ends: np.ndarray
    gaps: np.ndarray

    @classmethod
    def of(cls, centres: np.ndarray, dim: Any, name: str) -> _Ruler:
        steps = np.diff(centres)
        if not len(steps) or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"In the raster of {name!r}, {dim!r} does not rise or fall over two cells or more.",
                f"Put it in order, as with `.sortby({dim!r})`.",
            )
        order = np.argsort(centres)
        rising, sizes = centres[order], np.diff(centres[order])
        k = 1 + np.flatnonzero(sizes[1:-1] > _GAP * np.maximum(sizes[:-2], sizes[2:]))
        gaps = np.column_stack([rising[k] + sizes[k - 1] / 2, rising[k + 1] - sizes[k + 1] / 2])
        ends = centres[[0, -1]] + steps[[0, -1]] * [-0.5, 0.5]
        return cls(scipy.interpolate.make_interp_spline(rising, order + 0.5, k=1), ends, gaps.ravel())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.searchsorted(self.gaps, values) % 2, np.nan, self.position(values))


def _along(columns: _Ruler, rows: _Ruler, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return columns(x), rows(y)


def _grid_mapping(array: Any, whole: Any, x: str) -> dict[str, Any]:
    """The attributes that describe the array's projection. Of several, as in "a: x y b: lat lon", those for `x`."""
    text = str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref")
    listed = dict(re.findall(r"(\S+):\s*((?:\S+(?<!:)(?:\s+|$))*)", text))
    key = next((key for key, axes in listed.items() if x in axes.split()), next(iter(listed), text.strip()))
    if key in getattr(whole, "variables", whole.coords):
        return dict(whole[key].attrs)
    if "grid_mapping" not in array.attrs | array.encoding or not (source := _file_behind(array)):
        return {}
    dataset = open_netcdf(
        Path(source), str(array.name)
    )  # an array that is taken from its Dataset leaves that behind
    return dict(dataset[key].attrs) if dataset is not None and key in dataset.variables else {}


def _file_behind(array: Any) -> Any:
    """The file that an array came from. Where xarray does not record it, the wrappers of a lazy array lead to it."""
    if source := array.encoding.get("source"):
        return source
    data: Any = getattr(array.variable, "_data", None)
    while hasattr(data, "array"):
        data = data.array
    opened_with = getattr(getattr(getattr(data, "datastore", None), "_manager", None), "_args", ())
    return next((each for each in opened_with if isinstance(each, str | Path)), None)


def _crs_of(mapping: dict[str, Any], attrs: dict[str, Any], x: Any, y: Any) -> Any:
    """As the CF conventions and rioxarray keep it, from the attribute "crs", or else from the axes."""
    if wkt := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return as_crs(wkt)
    if "grid_mapping_name" in mapping:
        import pyproj

        metres = _metres(x) or 1.0  # CF gives the false origin in the unit of the coordinates
        origin = {
            key: float(mapping[key]) * metres for key in ("false_easting", "false_northing") if key in mapping
        }
        try:
            return pyproj.CRS.from_cf(mapping | origin)
        except (pyproj.exceptions.CRSError, KeyError, ValueError) as error:
            raise InputError(
                f"The raster's grid mapping {mapping['grid_mapping_name']!r} cannot be read ({error}).",
                "Give it the attribute 'crs_wkt'.",
            ) from None
    if attrs.get("crs") is not None:
        return as_crs(attrs["crs"])
    in_degrees = [
        form.fullmatch(str(each.attrs.get("units")))
        or each.attrs.get("standard_name") == long
        or (axis_of(each.name) == short and not str(each.attrs.get("standard_name")).startswith("grid_"))
        for each, form, short, long in zip(
            (x, y), _DEGREES, ("lon", "lat"), ("longitude", "latitude"), strict=True
        )
    ]
    return as_crs(LONLAT) if all(in_degrees) else None


def _metres(coordinate: Any) -> float | None:
    """The length of its unit, which may be written as in "km" or "1000 metre"."""
    number, _, unit = str(coordinate.attrs.get("units", "")).strip().rpartition(" ")
    for form, metres in _METRES.items():
        if re.fullmatch(form, unit, re.IGNORECASE):
            with suppress(ValueError):
                return metres * float(number or 1)
    return None


def _in_units_of(crs: Any, coordinate: Any, mapping: dict[str, Any]) -> float:
    """The factor that takes a coordinate to the unit of the `crs`."""
    if crs is None or not crs.is_projected:
        return 1.0
    scanning = str(coordinate.attrs.get("units")).startswith("rad")  # a geostationary satellite's angles
    metres = mapping.get("perspective_point_height") if scanning else _metres(coordinate)
    factor = 1.0 if metres is None else float(metres) / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(factor - 1) < 1e-5 else factor  # the two feet are often confused
