"""What the stored values of an xarray array mean, by the CF conventions.

xarray unpacks a file's values and moves the attributes that say how into `encoding`. It leaves `valid_range` alone. An
array that was read raw keeps them all in `attrs`, and goes on keeping them after it is unpacked by hand.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyfns.errors import warn
from pyfns.geo.rasters import Reader

_SAMPLE = 100  # cells along each side, from which an array's state is judged
_FILL_KEYS = ("_FillValue", "missing_value", "nodata")
# What NetCDF writes in the cells that were never given a value.
_DEFAULT_FILLS = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
}


@dataclass(frozen=True, eq=False)
class Packing:
    """A value is `scale * stored + offset`, unless that is one of the `fills` or lies outside the `valid` range.

    Negative stored values count up from `wrap`, where the array is unsigned. Values within `step / 4` are equal.
    """

    scale: float
    offset: float
    wrap: float
    fills: np.ndarray
    valid: tuple[float, float]
    step: float

    @classmethod
    def of(cls, array: Any, name: str) -> Packing:
        attrs, both = array.attrs, array.encoding | array.attrs
        scale = float(np.squeeze(both.get("scale_factor", 1)))
        offset = float(np.squeeze(both.get("add_offset", 0)))
        kept = np.dtype(array.encoding.get("dtype", array.dtype))  # the type in the file
        unsigned = str(both.get("_Unsigned")).lower() == "true" and kept.kind == "i"
        wrap = 2.0 ** (8 * kept.itemsize) * unsigned

        def unpacked(stored: Any) -> np.ndarray:
            stored = np.asarray(stored, float)
            return scale * np.where(stored < 0, stored + wrap, stored) + offset

        codes = [np.ravel(attrs[key]) for key in _FILL_KEYS if attrs.get(key) is not None]
        declared = any(both.get(key) is not None for key in _FILL_KEYS[:2])
        if "dtype" in array.encoding and not declared and not unsigned and kept.str[1:] in _DEFAULT_FILLS:
            codes.append(np.array([_DEFAULT_FILLS[kept.str[1:]]]))
        fills = np.concatenate([[], *(code.astype(kept) if kept.kind == "f" else code for code in codes)])
        ends = np.ravel(
            attrs.get("valid_range", [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)])
        )
        given = [np.asarray(attrs[key]) for key in ("valid_range", "valid_min", "valid_max") if key in attrs]
        in_true_units = kept.kind in "iu" and any(each.dtype.kind == "f" for each in given)
        ends = (
            ends
            if in_true_units
            else np.sort(np.where(np.isinf(ends), ends * np.sign(scale), unpacked(ends)))
        )
        step = (
            abs(scale)
            * (kept.kind in "iu" or (scale, offset) != (1, 0))
            * ("dtype" not in array.encoding or kept.kind != "f")
        )
        packing = cls(
            scale, offset, wrap * (array.dtype.kind == "i"), unpacked(fills), (ends[0], ends[-1]), step
        )
        if not ({"scale_factor", "add_offset"} & attrs.keys() and packing._is_packed(array, name)):
            packing = replace(packing, scale=1.0, offset=0.0, fills=np.union1d(packing.fills, fills))
        return packing._with_sound_range(array, name)

    def _is_packed(self, array: Any, name: str) -> bool:
        """Whether an array with the attributes of packing is as the file had it. Packed values are whole numbers."""
        as_read = "dtype" in array.encoding and np.dtype(array.encoding["dtype"]) == array.dtype
        if array.dtype.kind != "f" or as_read or (self.scale, self.offset) == (1, 0):
            return True
        values = _sample(array)
        values = values[np.isfinite(values)]
        if not (values % 1).any():
            return True
        steps = (values - self.offset) / self.scale
        if np.abs(steps - np.round(steps)).max() > 0.1:  # they are not what unpacking gives, either
            warn(
                f"The raster of {name!r} has a scale_factor or an add_offset, but its values are not whole numbers, as "
                "packed ones are. They are used as they stand.",
                "If they are still packed, scale them. Either way, drop those attributes.",
            )
        return False

    def _with_sound_range(self, array: Any, name: str) -> Packing:
        """Without a valid range that most of the values have left, as after a change of units."""
        unbounded = replace(self, valid=(-np.inf, np.inf))
        if self.valid == unbounded.valid:
            return self
        stored = np.unique(_sample(array))
        known, valid = (np.isfinite(each(stored)).sum() for each in (unbounded, self))
        if known < 10 or valid > known / 2:
            return self
        warn(
            f"Most values of the raster of {name!r} lie outside its valid range, {self.valid[0]:g} to "
            f"{self.valid[1]:g}, which is therefore ignored.",
            "If they were converted to another unit, drop the attributes valid_range, valid_min and valid_max.",
        )
        return unbounded

    def __call__(self, stored: np.ndarray) -> np.ndarray:
        """The true values, with NaN for no data."""
        values = stored.astype(float)
        values = self.scale * np.where(values < 0, values + self.wrap, values) + self.offset
        low, high = self.valid
        slack = self.step / 4 or 1e-7 * np.abs(values)
        lacking = (values < low - slack) | (values > high + slack)
        for fill in self.fills:
            lacking |= np.abs(values - fill) <= self.step / 4
        return np.where(lacking, np.nan, values)

    @contextmanager
    def reader(self, array: Any) -> Iterator[Reader]:
        yield lambda rows, columns: self(np.asarray(array[rows, columns]))


def _sample(array: Any) -> np.ndarray:
    rows, columns = (slice(None, None, max(size // _SAMPLE, 1)) for size in array.shape)
    return np.asarray(array[rows, columns]).ravel()
