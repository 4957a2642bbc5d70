"""R's objects, as far as a mesh needs them."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)


class Type(IntEnum):
    """The codes of R's serialisation format, which the manual "R Internals" describes."""

    SYMBOL = 1
    PAIRLIST = 2
    CLOSURE = 3
    ENVIRONMENT = 4
    PROMISE = 5
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    CHARS = 9
    LOGICAL = 10
    INTEGER = 13
    REAL = 14
    COMPLEX = 15
    STRINGS = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTECODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW = 24
    S4 = 25
    ALTREP = 238
    CODE_PAIRLIST = 239
    CODE_CALL = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    CODE_REFERENCE = 243
    CODE_DEFINITION = 244
    PERSISTENT = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING = 251
    UNBOUND = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    REFERENCE = 255


_KINDS = {
    Type.NULL: "NULL",
    Type.CLOSURE: "a function",
    Type.ENVIRONMENT: "an environment",
    Type.LIST: "a list",
    Type.STRINGS: "text",
    Type.LOGICAL: "logical values",
    Type.INTEGER: "numbers",
    Type.REAL: "numbers",
}


@dataclass(slots=True, eq=False)
class RValue:
    """One R object. As in R, a part that is absent is NULL.

    `value` is a flat array for numbers, a list of `str` or None for text, a list of objects for a list,
    (name, object) pairs for a pairlist, and None for whatever is only skipped, such as code.
    """

    type: Type = Type.NULL
    value: Any = None
    attributes: dict[str, RValue] = field(default_factory=dict)

    @property
    def is_null(self) -> bool:
        return self.type == Type.NULL

    @property
    def classes(self) -> list[str]:
        return self.attribute("class").strings

    @property
    def kind(self) -> str:
        """What the object is, in words."""
        if self.classes:
            return f"an object of class {self.classes[0]!r}"
        return _KINDS.get(self.type, "another kind of R object")

    @property
    def strings(self) -> list[str]:
        """A character vector, with "" for NA. Empty for any other object."""
        return [text or "" for text in self.value] if self.type == Type.STRINGS else []

    @property
    def numbers(self) -> np.ndarray:
        """A numeric vector or matrix, with NaN for NA. Empty for any other object."""
        if self.type not in (Type.INTEGER, Type.REAL):
            return np.empty(0)
        missing = self.value == NA_INTEGER if self.type == Type.INTEGER else np.isnan(self.value)
        values = np.where(missing, np.nan, self.value)
        shape = self.attribute("dim").numbers
        fits = len(shape) and (shape >= 0).all() and shape.prod() == len(values)
        return values.reshape(shape.astype(int), order="F") if fits else values

    def attribute(self, name: str) -> RValue:
        return self.attributes.get(name, RValue())

    def items(self) -> dict[str, RValue]:
        """The named elements of a list or a pairlist. Empty for any other object."""
        if self.type == Type.LIST:
            pairs = list(zip(self.attribute("names").strings, self.value, strict=False))
        else:
            pairs = self.value if self.type == Type.PAIRLIST else []
        return {name: value for name, value in pairs if name}

    def __getitem__(self, name: str) -> RValue:
        return self.items().get(name, RValue())
