"""R's values as Python's, and back. `NA` of any type is missing, and rows are labelled from 1."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely

from pyfns import geo
from pyfns.errors import InputError, arg
from pyfns.fmesher_io.reading import to_mesh
from pyfns.fmesher_io.rvalue import NA_INTEGER, RValue, Type
from pyfns.fmesher_io.serialize import to_r
from pyfns.fmesher_io.writing import from_mesh
from pyfns.meshes.mesh import Mesh
from pyfns.variables import labels

_NA_REAL = np.array(0x7FF8_0000_0000_07A2).view(np.float64)  # the one NaN that R calls NA
_ATOMIC = (Type.LOGICAL, Type.INTEGER, Type.REAL, Type.STRINGS)


def row_numbers(count: int) -> pd.Index:
    return pd.RangeIndex(1, count + 1)


def decode(value: Any) -> Any:
    """An R value in Python.

    A named list is a dict, and a vector of length 1 a scalar, whole numbers being integers.

    R wraps a mesh in the class `fns_wrapped_mesh`, and gives geometry as `fns_geometry`.
    """
    if value.is_null:
        return None
    if "fns_wrapped_mesh" in value.classes:
        return to_mesh(value.value[0], arg("mesh"))
    if "fns_geometry" in value.classes:
        return _geometry(value)
    if "data.frame" in value.classes:
        columns = [pd.Series(_vector(column)) for column in value.value]
        frame = pd.concat(columns, axis=1, keys=value.attribute("names").strings)
        return frame.set_axis(row_numbers(len(frame)))
    if value.type == Type.LIST:
        if value.attribute("names").is_null:
            return [decode(member) for member in value.value]
        return {name: decode(member) for name, member in value.items().items()}
    if value.type == Type.RAW:
        return value.value.tobytes()
    vector = _vector(value)
    return labels.plain(vector[0]) if vector.shape == (1,) else vector


def _vector(value: RValue) -> Any:
    if value.type not in _ATOMIC:
        raise InputError(f"An argument is {value.kind}, where numbers or text belong.", "See the help page.")
    if "factor" in value.classes:
        codes = np.where(value.value == NA_INTEGER, 0, value.value) - 1
        return pd.Categorical.from_codes(codes, pd.Index(value.attribute("levels").strings))
    if value.type == Type.STRINGS:
        return np.array([np.nan if text is None else text for text in value.value], object)
    if value.type == Type.LOGICAL:
        truth, absent = value.value != 0, value.value == NA_INTEGER
        return np.where(absent, np.nan, truth.astype(object)) if absent.any() else truth
    return np.asarray(value.numbers, np.float64, order="C")


def _geometry(value: RValue) -> Any:
    """The features that `wkb` holds end to end. `ends` says where each one stops."""
    import geopandas

    wkb, ends = value["wkb"].value.tobytes(), [0, *value["ends"].numbers.astype(int)]
    features = [wkb[start:end] for start, end in pairwise(ends)]
    try:
        shapes = shapely.from_wkb(features)
    except (NotImplementedError, shapely.errors.ShapelyError) as error:
        raise InputError(
            f"The geometry cannot be read ({error}).", "Give points or plain polygons."
        ) from None
    return geopandas.GeoSeries(shapes, row_numbers(len(shapes)), crs=geo.as_crs(decode(value["crs"])))


def encode(value: Any) -> RValue:
    """A Python value for R. A tuple is a vector, NaN is `NA`, and a data frame loses its index."""
    if isinstance(value, Mesh):
        mesh = from_mesh(value)
        return to_r(mesh, class_=("fns_mesh", *mesh.classes))
    if isinstance(value, pd.DataFrame):
        numbered = {"row.names": np.array([NA_INTEGER, -len(value)])}
        return to_r(encode({str(name): value[name] for name in value}), class_="data.frame", **numbered)
    if isinstance(value, Mapping):
        return to_r({str(name): encode(member) for name, member in value.items()})
    if value is None or isinstance(value, RValue | str | bytes):
        return to_r(value)
    if isinstance(value, tuple | pd.Series):
        value = pd.Series(value).infer_objects()
        if value.dtype.kind not in "biuf":
            return to_r(tuple(None if pd.isna(label) else labels.spelling(label) for label in value))
    array = np.asarray(value)
    if array.dtype.kind in "iu" and np.abs(array).max(initial=0) >= -NA_INTEGER:
        array = array.astype(float)
    return to_r(np.where(np.isnan(array), _NA_REAL, array) if array.dtype.kind == "f" else array)
