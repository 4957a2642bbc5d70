"""From what a user gives as a raster to a `Raster`: a file, an open data set, an array, a stack or a folder."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from pyfns.errors import InputError, abridged, msg, phrase
from pyfns.geo import cf_rasters, gdal_rasters
from pyfns.geo.bands import Bands, RasterSeries
from pyfns.geo.rasters import Raster

ENDINGS = (".tif", ".tiff", ".nc", ".nc4", ".img", ".vrt", ".asc", ".grd", ".bil", ".jp2", ".sdat")
_SUBDATASET = re.compile(r'netcdf:(?:"(.+)"|(.+)):([^:]+)', re.IGNORECASE)
_A_RASTER = phrase(
    "a raster's file, an open rasterio data set or an xarray DataArray",
    shell="a raster's file",
    r="a raster's file or a terra SpatRaster",
)


def is_raster(given: Any) -> bool:
    """Whether this is a raster or a file's name, alone or with what chooses a band."""
    if isinstance(given, tuple) and len(given) in (2, 3):
        given = given[0]
    return (
        isinstance(given, Raster | RasterSeries | str | os.PathLike)
        or hasattr(given, "dataset_mask")
        or (hasattr(given, "coords") and len(getattr(given, "dims", ())) > 1)
    )


def names_a_file(text: str) -> bool:
    """Whether some text is meant as a raster's file, and not as a label."""
    known = Path(text).suffix.lower() in ENDINGS or _SUBDATASET.fullmatch(text)
    return bool(known) or os.path.isfile(os.path.expanduser(text))


def file_of(text: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """The file that this names, with the variable of a name such as `NETCDF:"sst.nc":sst`."""
    if (inner := _SUBDATASET.fullmatch(os.fspath(text))) and not os.path.exists(text):
        return Path(inner[1] or inner[2]).expanduser(), inner[3]
    return Path(text).expanduser(), None


def open_layered(given: Any, name: str) -> Raster | RasterSeries:
    """The raster of the covariate `name`, which may have a layer for each time.

    Of several bands or variables, that is the one of its name. `(raster, band)` chooses another, and
    `(raster, variable, layer)` both. A mapping has a raster for each time.
    """
    if isinstance(given, Mapping) and not hasattr(given, "coords") and given:
        layers = [open_raster(each, name) for each in given.values()]
        return RasterSeries(name, list(given), layers.__getitem__)
    if not is_raster(given):
        raise InputError(
            msg("{!r} is given as a {}.", name, type(given).__name__), msg("Give {}.", _A_RASTER)
        )
    source, *chosen = given if isinstance(given, tuple) else (given,)
    if isinstance(source, Raster | RasterSeries):
        return source
    return _bands_of(source, name).choose(name, [each for each in chosen if each is not None])


def open_raster(given: Any, name: str) -> Raster:
    """`open_layered`, where one layer must serve all times."""
    found = open_layered(given, name)
    if isinstance(found, RasterSeries):
        raise found.too_many()
    return found


def _bands_of(source: Any, name: str) -> Bands:
    """NetCDF is read as xarray reads it, however it is given, since GDAL takes every axis to be even."""
    if hasattr(source, "coords"):
        return cf_rasters.bands_of(source, name)
    if not isinstance(source, str | os.PathLike):
        if source.driver != "netCDF" or not file_of(source.name)[0].is_file():
            return gdal_rasters.bands_of(source, name)
        source = source.name
    path, variable = file_of(source)
    if not path.exists():
        raise InputError(f"The raster of {name!r}, {source}, does not exist.", "Check the file's name.")
    if (dataset := cf_rasters.open_netcdf(path.resolve(), name)) is not None:
        bands = cf_rasters.bands_of(dataset, name)
    else:
        bands = gdal_rasters.bands_of(str(path.resolve()), name)
    return bands if variable is None else bands.only(variable, name)


def by_name(given: Any) -> dict[str, dict[str, Any]]:
    """The rasters of each name, by their source, in some stacks of named bands or in folders of rasters.

    A file of one band goes by its own name too.
    """
    found: dict[str, dict[str, Any]] = {}
    for source in given if isinstance(given, list | tuple) else [given]:
        if not is_raster(source) or isinstance(source, tuple):
            example = phrase("{'depth': 'depth.tif'}", r='list(depth = "depth.tif")')
            raise InputError(
                msg(
                    "`covariates` must map names to rasters, as in {}, or be a stack or a folder of them.",
                    example,
                )
            )
        folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
        for each in files_in(source) if folder else [source]:
            for name, raster in _named_in(each).items():
                found.setdefault(name, {})[_called(each)] = raster
    return found


def one_name_each(given: Any, known: Collection[str] = ()) -> list[str]:
    """A name for each raster, among those that it has `by_name`.

    The named bands of a stack go by their own. A file of one band goes by the file's, unless the band's is `known`.
    """
    bands: dict[str, list[str]] = {}
    stems: dict[str, str] = {}
    for name, sources in by_name(given).items():
        for source, raster in sources.items():
            own = bands.setdefault(source, [])
            if isinstance(raster, tuple):
                own.append(name)
            else:
                stems[source] = name
    folded, names = {name.casefold() for name in known}, []
    for source, own in bands.items():
        by_band = len(own) > 1 or source not in stems or any(name.casefold() in folded for name in own)
        names += own if by_band else [stems[source]]
    return list(dict.fromkeys(names))


def stacked(given: Any, wanted: Collection[str]) -> dict[str, Any]:
    """The raster of each `wanted` name. What is not wanted is passed over, but something must be."""
    found = by_name(given)
    rasters: dict[str, Any] = {}
    for name in wanted:
        alike = [own for label, own in found.items() if label.casefold() == name.casefold()]
        sources = found.get(name) or {label: raster for own in alike for label, raster in own.items()}
        if len(sources) > 1:
            raise InputError(
                f"Several rasters are called {name!r}: {abridged(sources)}.", "Rename or remove all but one."
            )
        if sources:
            (rasters[name],) = sources.values()
    if wanted and not rasters:
        has = f"have the names {abridged(map(repr, found))}" if found else "have no names"
        raise InputError(
            f"The rasters {has}, and the formula uses {abridged(map(repr, wanted))}.",
            "Name each band, or each file of a folder, after its covariate.",
        )
    return rasters


def files_in(folder: str | os.PathLike[str]) -> list[Path]:
    """The rasters' files in a folder."""
    paths = sorted(Path(folder).expanduser().iterdir())
    return [path for path in paths if path.suffix.lower() in ENDINGS and not path.name.startswith(".")]


def _called(source: Any) -> str:
    return (
        os.fspath(source)
        if isinstance(source, str | os.PathLike)
        else f"a {type(source).__name__} ({id(source)})"
    )


def _named_in(source: Any) -> dict[str, Any]:
    """What `open_layered` takes, for each name that the source has."""
    bands = _bands_of(source, _called(source))
    named: dict[str, Any] = {
        str(label): (source, label) for label in bands.names if isinstance(label, str) and label
    }
    if isinstance(source, str | os.PathLike):
        named.setdefault(Path(source).stem, source)
    return named
