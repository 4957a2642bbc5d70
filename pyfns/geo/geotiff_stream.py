"""A GeoTIFF that is written a strip at a time, so that memory does not grow with the number of its rows."""

from __future__ import annotations

import errno
import math
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pyfns.errors import InputError, msg, require_memory
from pyfns.geo.cells import Cells
from pyfns.support.atomic import atomic_path, require_writable
from pyfns.support.installing import optional

STRIP = 256  # rows, and the side of a tile
_CACHE = 32 << 20


def require_room(path: str | os.PathLike[str], cells: Cells, bands: int) -> None:
    """Raise unless a strip fits in memory, and the file on the disk even at a byte for each value."""
    rows, columns = cells.shape
    what = f"A raster of {columns:,} by {rows:,} cells"
    remedy = msg("Raise `spacing`, which is in the units of the fit, and in degrees on the sphere.")
    require_memory(12.0 * bands * min(STRIP, rows) * columns, what, remedy)
    target = require_writable(path)
    folder = tempfile.gettempdir() if target.exists() and not target.is_file() else target.parent
    if bands * cells.count > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"Cannot write {path}. {what} is too large for the {free / 1e9:.3g} GB that the disk has free.",
            remedy + " Or free some space.",
        )


def strips_of(
    cells: Cells, bands: int, pieces: Iterator[tuple[np.ndarray, np.ndarray]]
) -> Iterator[np.ndarray]:
    """Each strip's values (bands, rows, columns), from `pieces` of cells' rising numbers and values (bands, cells)."""
    rows, columns = cells.shape
    numbers, pending = np.zeros(0, int), np.zeros((bands, 0))
    for top in range(0, rows, STRIP):
        shape, start = (min(STRIP, rows - top), columns), top * columns
        values = np.full((bands, math.prod(shape)), np.nan, np.float32)
        while True:
            within = np.searchsorted(numbers, start + math.prod(shape))
            values[:, numbers[:within] - start] = pending[:, :within]
            numbers, pending = numbers[within:], pending[:, within:]
            if len(numbers) or (piece := next(pieces, None)) is None:
                break
            numbers, pending = piece
        yield values.reshape(bands, *shape)


def write_strips(
    path: str | os.PathLike[str],
    cells: Cells,
    names: Sequence[str],
    strips: Iterable[np.ndarray],
    notes: Mapping[str, str],
) -> None:
    """Write named bands in single precision, from the north to the south.

    GDAL may hide a write that fails, so the file is read back before it takes the place of `path`.
    """
    rasterio = optional("rasterio", "raster", "Writing a GeoTIFF")
    with atomic_path(path) as scratch, warnings.catch_warnings(), rasterio.Env(GDAL_CACHEMAX=_CACHE):
        warnings.simplefilter(
            "ignore", rasterio.errors.NotGeoreferencedWarning
        )  # of cells of side 1 at (0, 0)
        checksums, top = {}, 0
        try:
            with rasterio.open(scratch, "w", count=len(names), **_profile(cells, rasterio)) as dataset:
                dataset.update_tags(**notes)
                dataset.descriptions = names
                for strip in strips:
                    values = np.ascontiguousarray(strip, np.float32)
                    window = (top, top := top + values.shape[1]), (0, cells.shape[1])
                    dataset.write(values, window=window)
                    checksums[window] = zlib.crc32(values.data)
            with rasterio.open(scratch) as dataset:
                read = {window: zlib.crc32(dataset.read(window=window)) for window in checksums}
                whole, files = read == checksums and all(dataset.descriptions), dataset.files
        except rasterio.errors.RasterioIOError:
            whole = False
        if not whole:
            raise OSError(errno.EIO, "not all of it reached the disk")
        if len(files) > 1:  # GDAL has put the projection in a second file
            raise InputError(
                f"A GeoTIFF cannot hold the projection of {cells.crs.name}.", "Choose another system for it."
            )
    statistics = Path(f"{Path(path).expanduser()}.aux.xml")  # a GIS's, of the former file
    statistics.unlink(missing_ok=True)


def _profile(cells: Cells, rasterio: Any) -> dict[str, Any]:
    """Tiled and compressed without loss, with NaN for no data."""
    (west, north), side, (rows, columns) = cells.corner, cells.side, cells.shape
    code = cells.crs and cells.crs.to_authority(min_confidence=100)
    return {
        "crs": ":".join(code) if code else cells.crs and cells.crs.to_wkt(),
        "transform": rasterio.Affine(side, 0, west, 0, -side, north),
        **{"driver": "GTiff", "width": columns, "height": rows, "dtype": "float32", "nodata": np.nan},
        **{"tiled": True, "blockxsize": STRIP, "blockysize": STRIP, "interleave": "band"},
        **{"compress": "deflate", "predictor": 3, "zlevel": 1, "bigtiff": "if_safer"},
    }
