"""Read R's serialisation format. Code is skipped, never run.

A workspace can only be read from start to end, so every type that R writes must be understood, wanted or not.
The rdata package stops at raw vectors, promises and base functions, all of which real workspaces hold.
"""

from __future__ import annotations

import lzma
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from pyfns.errors import InputError, require_memory
from pyfns.fmesher_io.rvalue import NA_INTEGER, RValue, Type
from pyfns.support.compression import decompressed, read_all, require_room

_PAIRS = {Type.PAIRLIST, Type.CLOSURE, Type.PROMISE, Type.CALL, Type.DOTS}
_CODE_PAIRS = {Type.PAIRLIST, Type.CALL, Type.CODE_PAIRLIST, Type.CODE_CALL, Type.CODE_DEFINITION}
_CONSTANTS = {
    Type.NULL,
    Type.MISSING,
    Type.UNBOUND,
    Type.BASE_ENVIRONMENT,
    Type.BASE_NAMESPACE,
    Type.EMPTY_ENVIRONMENT,
    Type.GLOBAL_ENVIRONMENT,
}
_TYPES = {int(code): code for code in Type}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1 = 1 << 9, 1 << 10, 1 << 14
_ESCAPES = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))
_LONGEST_SEQUENCE = 100_000
# The memory that reading takes, for each byte of a binary file and of a text file, and for each object.
_GROWTH, _TEXT_GROWTH, _PER_OBJECT = 3, 40, 300


def read_file(path: Path) -> RValue | dict[str, RValue]:
    """The one object of an `.rds` file, or a workspace's objects by name, whatever the file is called."""
    label = repr(str(path))
    try:
        with path.expanduser().open("rb") as file:
            data = read_all(file, label, _GROWTH)
    except OSError as error:
        raise InputError(f"Cannot open the mesh file {label}: {error.strerror}.", "Check the path.") from None
    return read_bytes(data, label)


def read_bytes(data: bytes, label: str) -> RValue | dict[str, RValue]:
    """The same from a file's content, or from what R's `serialize()` returns. Messages call it `label`."""
    try:
        data = decompressed(data, label, _GROWTH)
        header = re.match(rb"(RD[XAB][23]\r?\n)?([XAB])\r?\n", data)
        if header:
            if header[2] == b"A":
                require_room(len(data), label, _TEXT_GROWTH)
            body = data[header.end() :]
            source = _Text(body) if header[2] == b"A" else _Binary(body, ">" if header[2] == b"X" else "<")
            root = _Reader(source, label).read()
            return root.items() if header[1] else root
    except InputError:
        raise
    except RecursionError:
        raise InputError(
            f"{label} holds objects that are nested too deeply.", "Save the mesh alone, with `saveRDS()`."
        ) from None
    except (
        OSError,
        EOFError,
        ValueError,
        LookupError,
        TypeError,
        OverflowError,
        struct.error,
        zlib.error,
        lzma.LZMAError,
    ):
        raise InputError(f"{label} is damaged or cut short. Copy it again, or save it again in R.") from None
    raise InputError(f"{label} is not an R data file.", "Save the mesh in R with `saveRDS()` or `save()`.")


class _Binary:
    def __init__(self, data: bytes, order: str) -> None:
        self.data, self._order, self.position = data, order, 0
        self._integer = struct.Struct(f"{order}i")

    def integer(self) -> int:
        self.position += 4
        return self._integer.unpack_from(self.data, self.position - 4)[0]

    def array(self, dtype: str, count: int) -> np.ndarray:
        values = np.frombuffer(self.data, self._order + dtype, count, self.position)
        self.position += values.nbytes
        return values

    def text(self, count: int) -> bytes:
        return self.array("u1", count).tobytes()


class _Text:
    """What `ascii = TRUE` writes: a word for each value, with spaces in strings escaped."""

    def __init__(self, data: bytes) -> None:
        self.data, self.position = data.split(), 0

    def integer(self) -> int:
        word = self._take(1)[0]
        return NA_INTEGER if word == b"NA" else int(word)

    def array(self, dtype: str, count: int) -> np.ndarray:
        if dtype == "i4":
            return np.array([self.integer() for _ in range(count)], dtype)
        words = [word.decode().replace("NA", "nan") for word in self._take(count)]
        if dtype == "u1":
            return np.array([int(word, 16) for word in words], dtype)
        return np.array([float.fromhex(word) if "x" in word else float(word) for word in words], dtype)

    def text(self, count: int) -> bytes:
        def unescape(match: re.Match[bytes]) -> bytes:
            return bytes([int(match[1], 8) if match[1] else _ESCAPES.get(match[2][0], match[2][0])])

        return re.sub(rb"\\(?:([0-7]{3})|(.))", unescape, self._take(1)[0]) if count else b""

    def _take(self, count: int) -> list[bytes]:
        self.position += count
        if self.position > len(self.data):
            raise EOFError
        return self.data[self.position - count : self.position]


class _Reader:
    def __init__(self, source: _Binary | _Text, label: str) -> None:
        self._source, self._label = source, label
        self._seen: list[RValue] = []
        self._spent = self._checked = 0
        self._tails: dict[int, tuple[Any, dict[str, RValue]]] = {}

    def _spend(self, nbytes: int) -> None:
        """A few bytes of a file can stand for a large object."""
        self._spent += nbytes
        if self._spent > self._checked + 1e7:
            self._checked = self._spent
            require_memory(
                2.0 * self._spent, f"The objects in {self._label}", "Save the mesh alone, with `saveRDS()`."
            )

    def read(self) -> RValue:
        version, _, _ = self._source.array("i4", 3)
        if version not in (2, 3):
            raise ValueError("unknown version")
        if version == 3:
            self._source.text(self._length())  # the writer's own encoding
        return self._item()

    def _item(self, flags: int | None = None) -> RValue:
        flags = self._source.integer() if flags is None else flags
        kind = _TYPES[flags & 255]
        self._spend(_PER_OBJECT)
        if kind == Type.REFERENCE:
            return self._seen[(flags >> 8 or self._source.integer()) - 1]
        if kind in _CONSTANTS:
            return RValue(kind)
        if kind in _PAIRS:
            return self._pairs(flags)
        if kind == Type.ALTREP:
            return self._expanded(self._item(), self._item(), self._item())
        item = RValue(kind)
        self._fill(item, flags)
        if flags & _HAS_ATTRIBUTES:
            item.attributes = self._matrix_attributes(item) if kind == Type.INTEGER else self._item().items()
        return item

    def _matrix_attributes(self, item: RValue) -> dict[str, RValue]:
        """A mesh has a small matrix for each vertex. Those of one size repeat their attributes to the byte."""
        source, start, seen = self._source, self._source.position, len(self._seen)
        tail, attributes = self._tails.get(len(item.value), ((), {}))
        if source.data[start : start + len(tail)] == tail:
            source.position += len(tail)
            return attributes
        attributes = self._item().items()
        if len(self._seen) == seen:
            self._tails[len(item.value)] = source.data[start : source.position], attributes
        return attributes

    def _fill(self, item: RValue, flags: int) -> None:
        source = self._source
        match item.type:
            case Type.LOGICAL | Type.INTEGER:
                item.value = source.array("i4", self._length())
            case Type.REAL:
                item.value = source.array("f8", self._length())
            case Type.COMPLEX:
                source.array("f8", 2 * self._length())
            case Type.RAW:
                item.value = source.array("u1", self._length())
            case Type.CHARS | Type.SPECIAL | Type.BUILTIN:
                if (count := source.integer()) >= 0:
                    item.value = source.text(count).decode(
                        "latin-1" if flags & _LATIN1 else "utf-8", "replace"
                    )
            case Type.STRINGS:
                item.value = [self._chars() for _ in range(self._length())]
            case Type.LIST | Type.EXPRESSION:
                item.value = [self._item() for _ in range(self._length())]
            case Type.SYMBOL:
                item.value = self._chars()
                self._seen.append(item)
            case Type.PERSISTENT | Type.PACKAGE | Type.NAMESPACE:
                source.integer()
                self._skip(self._length())
                self._seen.append(item)
            case Type.ENVIRONMENT:
                source.integer()
                self._seen.append(item)
                self._skip(4)  # enclosure, frame, hash table, attributes
            case Type.POINTER | Type.WEAK_REFERENCE:
                self._seen.append(item)
                self._skip(2 if item.type == Type.POINTER else 0)
            case Type.BYTECODE:
                source.integer()
                self._skip_bytecode()
            case Type.S4:
                pass  # its slots are its attributes
            case _:
                raise ValueError("misplaced type")

    def _length(self) -> int:
        count = self._source.integer()
        if count == -1:
            count = (self._source.integer() << 32) + self._source.integer() % 2**32
        if count < 0:
            raise ValueError("negative length")
        return count

    def _chars(self) -> str | None:
        item = self._item()
        if item.type != Type.CHARS:
            raise ValueError("not a string")
        return item.value

    def _pairs(self, flags: int) -> RValue:
        """A chain of cells, read in a loop: it is as long as the workspace has objects."""
        chain = RValue(_TYPES[flags & 255], [])
        while flags & 255 in _PAIRS:
            attributes = self._item().items() if flags & _HAS_ATTRIBUTES else {}
            chain.attributes = chain.attributes or attributes
            tag = self._item() if flags & _HAS_TAG else RValue()
            chain.value.append((tag.value if tag.type == Type.SYMBOL else None, self._item()))
            flags = self._source.integer()
        self._item(flags)
        return chain

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self._item()

    def _skip_bytecode(self) -> None:
        self._skip(1)
        for _ in range(self._length()):
            code = self._source.integer()
            if code == Type.BYTECODE:
                self._skip_bytecode()
            else:
                self._skip_code(code)

    def _skip_code(self, code: int) -> None:
        while code in _CODE_PAIRS:
            if code == Type.CODE_DEFINITION:
                _, code = self._source.integer(), self._source.integer()
            self._skip(2 if code in (Type.CODE_PAIRLIST, Type.CODE_CALL) else 1)  # attributes, tag
            self._skip_code(self._source.integer())
            code = self._source.integer()
        if code == Type.CODE_REFERENCE:
            self._source.integer()
        else:
            self._skip(1)

    def _expanded(self, info: RValue, state: RValue, attributes: RValue) -> RValue:
        """The plain vector behind a compact one, where that can be part of a mesh or a name."""
        name, item = str(info.value[0][1].value), RValue(Type.ALTREP)
        if name.startswith("wrap_"):
            inner = state.value[0][1] if state.type == Type.PAIRLIST else state.value[0]
            item = RValue(inner.type, inner.value)
        elif name in ("compact_intseq", "compact_realseq") and state.value[0] <= _LONGEST_SEQUENCE:
            count, start, step = state.value
            self._spend(8 * int(count))
            item = RValue(Type.REAL, start + step * np.arange(count))
        elif name == "deferred_string":
            self._spend(80 * state.value[0][1].numbers.size)
            item = RValue(Type.STRINGS, [f"{number:.15g}" for number in state.value[0][1].numbers.ravel()])
        item.attributes = attributes.items()
        return item
