"""Writing predictions as CSV or GeoPackage."""

from __future__ import annotations

import io
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.errors import InputError
from pyfns.support.atomic import atomic_path, require_writable, write_bytes

_DELIMITERS = {".csv": ",", ".txt": ",", "": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_CHUNK = 50_000


def check_output(path: str | os.PathLike[str]) -> None:
    """Raise now what `write_table` would raise about `path` after the work is done."""
    require_writable(path)
    if Path(path).suffix.lower() not in (*_DELIMITERS, ".gpkg"):
        raise InputError(f"Cannot write {path}: use a name that ends in .csv, .tsv or .gpkg.")


def write_table(frame: pd.DataFrame, target: str | os.PathLike[str] | TextIO) -> None:
    """Write `frame`, without its index, as CSV to a stream, or atomically to a .csv, .tsv or .gpkg file.

    CSV gets a geometry of points as the columns x and y.
    """
    if not isinstance(target, str | os.PathLike):
        if isinstance(target, io.TextIOWrapper) and target.encoding.lower() != "utf-8":
            target.reconfigure(encoding="utf-8")  # The locale's encoding may not hold the user's text.
        _write_text(frame, target, ",")
        return
    check_output(target)
    suffix = Path(target).suffix.lower()
    if suffix == ".gpkg":
        write_bytes(target, _geopackage(frame, Path(target).stem))
        return
    with atomic_path(target) as scratch, scratch.open("w", encoding="utf-8", newline="") as stream:
        _write_text(frame, stream, _DELIMITERS[suffix])


def _field(text: str) -> str:
    """Text as a CSV field. A leading apostrophe keeps a spreadsheet from running it as a formula."""
    if _FORMULA.match(text) and not _SIGNED_NUMBER.fullmatch(text):
        text = f"'{text}"
    if re.search(r'[",;|\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def _fields(values: pd.Series) -> list[str]:
    spell: Any = str if values.dtype.kind in "iufb" else lambda value: _field(str(value))
    if values.dtype.kind == "M":
        values = values.astype(str).where(values.notna())
    return ["" if gap else spell(v) for v, gap in zip(values.tolist(), values.isna().tolist(), strict=True)]


def _unused(name: str, taken: Sequence[Any]) -> str:
    lowered = {str(other).lower() for other in taken}
    options = (name if k == 1 else f"{name}_{k}" for k in range(1, len(lowered) + 2))
    return next(option for option in options if option.lower() not in lowered)


def _geometry_as_columns(frame: Any) -> pd.DataFrame:
    shapes, name, plain = frame.geometry, frame.active_geometry_name, geo.without_geometry(frame)
    if not (shapes.dropna().geom_type == "Point").all():
        plain[name] = shapes.to_wkt(rounding_precision=-1).to_numpy()
        return plain
    for axis, values in zip("xy", geo.coordinates(shapes, finite=False).T, strict=True):
        if axis not in plain or not np.array_equal(plain[axis], values):
            plain[_unused(axis, list(plain.columns))] = values
    return plain


def _write_text(frame: pd.DataFrame, stream: TextIO, delimiter: str) -> None:
    if geo.is_geodata(frame):
        frame = _geometry_as_columns(frame)
    stream.write(delimiter.join(_field(str(name)) for name in frame.columns) + "\n")
    for start in range(0, len(frame), _CHUNK):
        columns = [_fields(values) for _, values in frame.iloc[start : start + _CHUNK].items()]
        stream.writelines(delimiter.join(row) + "\n" for row in zip(*columns, strict=True))


def _geopackage(frame: Any, name: str) -> memoryview:
    import geopandas
    import pyogrio

    if not geo.is_geodata(frame):
        raise InputError("A GeoPackage needs coordinates, and this table has none.", "Write it as .csv.")
    shapes, plain = frame.geometry.array, geo.without_geometry(frame)
    # A GeoPackage ignores the case of names. Later columns, the results, have the first claim to theirs.
    names: list[str] = []
    for column in reversed(plain.columns):
        names.insert(0, _unused(str(column), names))
    geometry = _unused("geometry", names)
    layer = plain.set_axis(names, axis=1).reset_index(drop=True).assign(**{geometry: shapes})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.write_dataframe(
            geopandas.GeoDataFrame(layer, geometry=geometry),
            memory := io.BytesIO(),
            driver="GPKG",
            layer=re.sub(r"^gpkg|^sqlite_|\W", "_", name),
            layer_options={"FID": _unused("fid", names), "GEOMETRY_NAME": _unused("geom", names)},
        )
    return memory.getbuffer()
