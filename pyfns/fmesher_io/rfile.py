"""A read-only view of the objects in an R file. Only the parts that are asked for are converted."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pyfns.errors import InputError

_KINDS = {
    "NILVALUE": "NULL",
    "CLO": "a function",
    "ENV": "an environment",
    "VEC": "a list",
    "STR": "text",
    "LGL": "logical values",
    "INT": "numbers",
    "REAL": "numbers",
}


class RValue:
    """One R object, as rdata parsed it. As in R, a part that is absent is NULL."""

    def __init__(self, node: Any = None) -> None:
        self._node = node.referenced_object if node is not None and node.referenced_object else node
        self._type = "NILVALUE" if node is None else self._node.info.type.name

    @property
    def is_null(self) -> bool:
        return self._type in ("NIL", "NILVALUE")

    @property
    def classes(self) -> list[str]:
        return self.attribute("class").strings

    @property
    def kind(self) -> str:
        """What the object is, in words."""
        if self.classes:
            return f"an object of class {self.classes[0]!r}"
        return _KINDS.get(self._type, "another kind of R object")

    @property
    def strings(self) -> list[str]:
        """A character vector, with "" for NA. Empty for any other object."""
        return [_text(item) for item in self._node.value] if self._type == "STR" else []

    @property
    def numbers(self) -> np.ndarray:
        """A numeric vector or matrix, with NaN for NA. Empty for any other object."""
        if self._type not in ("INT", "REAL"):
            return np.empty(0)
        values = np.ma.filled(np.ma.array(self._node.value, dtype=np.float64), np.nan)
        shape = self.attribute("dim").numbers.astype(int)
        return values.reshape(shape, order="F") if len(shape) and shape.prod() == len(values) else values

    def attribute(self, name: str) -> RValue:
        attributes = None if self._node is None else self._node.attributes
        return dict(_pairs(attributes)).get(name, RValue())

    def items(self) -> dict[str, RValue]:
        """The named elements of a list. Empty for any other object."""
        return self._items

    @cached_property
    def _items(self) -> dict[str, RValue]:
        if self._type != "VEC":
            return {}
        names = self.attribute("names").strings
        return {name: RValue(node) for name, node in zip(names, self._node.value, strict=False) if name}

    def __getitem__(self, name: str) -> RValue:
        return self._items.get(name, RValue())


def read_objects(path: Path) -> RValue | dict[str, RValue]:
    """The one object of an `.rds` file, or a workspace's objects by name, whatever the file is called."""
    from rdata.parser import parse_data

    try:
        data = path.expanduser().read_bytes()
    except OSError as error:
        raise InputError(
            f"Cannot open the mesh file {str(path)!r}: {error.strerror}. Check the path."
        ) from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        root = parse_data(data).object
    return dict(_pairs(root)) if root.info.type.name == "LIST" else RValue(root)


def _text(node: Any) -> str:
    latin1 = node.info.gp & 4
    return (node.value or b"").decode("latin-1" if latin1 else "utf-8", errors="replace")


def _pairs(node: Any) -> Iterator[tuple[str, RValue]]:
    while node is not None and node.info.type.name == "LIST":
        if node.tag is not None:
            yield _text((node.tag.referenced_object or node.tag).value), RValue(node.value[0])
        node = node.value[1]
