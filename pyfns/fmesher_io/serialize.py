"""Write vectors, lists and S4 objects in R's serialisation format."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from pyfns.fmesher_io.rvalue import RValue, Type

_IS_OBJECT, _HAS_ATTRIBUTES, _HAS_TAG = 1 << 8, 1 << 9, 1 << 10
_UTF8, _IS_S4, _ASCII = 1 << 15, 1 << 16, 1 << 18
_VERSIONS = (2, 0x040000, 0x020300)  # of the format, of the writing R, and of the oldest R that can read it
_VECTORS = {"b": Type.LOGICAL, "i": Type.INTEGER, "f": Type.REAL}
_STORED = {Type.LOGICAL: ">i4", Type.INTEGER: ">i4", Type.REAL: ">f8", Type.RAW: "u1"}


def to_r(value: Any, **attributes: Any) -> RValue:
    """The R object for None, a dict or list (a list), a string or tuple of them (text), bytes, or an array."""
    if isinstance(value, RValue):
        item = RValue(value.type, value.value, dict(value.attributes))
    elif value is None:
        item = RValue()
    elif isinstance(value, dict):
        item = to_r(list(value.values()), names=tuple(value))
    elif isinstance(value, list):
        item = RValue(Type.LIST, [to_r(member) for member in value])
    elif isinstance(value, bytes):
        item = RValue(Type.RAW, np.frombuffer(value, np.uint8))
    elif isinstance(value, str | tuple):
        item = RValue(Type.STRINGS, [value] if isinstance(value, str) else list(value))
    else:
        array = np.asarray(value)
        item = RValue(_VECTORS[array.dtype.kind], array.ravel(order="F"))
        if array.ndim > 1:
            item.attributes["dim"] = to_r(np.array(array.shape))
    # `class_` stands for `class`, which Python reserves.
    item.attributes.update({name.rstrip("_"): to_r(member) for name, member in attributes.items()})
    return item


def serialize(item: RValue, workspace: bool = False) -> bytes:
    """The uncompressed content of an `.rds` file, or of a workspace with the elements of the list `item`."""
    body = _pairs(item.items()) if workspace else _item(item)
    return b"".join([b"RDX2\n" * workspace, b"X\n", _integers(*_VERSIONS), *body])


def _integers(*values: int) -> bytes:
    return struct.pack(f">{len(values)}i", *values)


def _item(item: RValue) -> Iterator[bytes]:
    yield _integers(
        item.type
        | _IS_OBJECT * ("class" in item.attributes)
        | _HAS_ATTRIBUTES * bool(item.attributes)
        | _IS_S4 * (item.type == Type.S4)
    )
    if item.value is not None:
        yield _integers(len(item.value))
        if item.type == Type.LIST:
            for member in item.value:
                yield from _item(member)
        elif item.type == Type.STRINGS:
            yield from map(_chars, item.value)
        else:
            yield item.value.astype(_STORED[item.type]).tobytes()
    if item.attributes:
        yield from _pairs(item.attributes)


def _chars(text: str | None) -> bytes:
    if text is None:
        return _integers(Type.CHARS, -1)
    data = text.encode()
    return _integers(Type.CHARS | (_ASCII if text.isascii() else _UTF8), len(data)) + data


def _pairs(items: dict[str, RValue]) -> Iterator[bytes]:
    for name, item in items.items():
        yield _integers(Type.PAIRLIST | _HAS_TAG, Type.SYMBOL) + _chars(name)
        yield from _item(item)
    yield _integers(Type.NULL)
