"""Files that may be compressed, and may be far larger than they look."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
from typing import Any

from pyfns.errors import InputError, memory_limit

_CHUNK = 1 << 22
_REMEDY = "Save only the part that you need, or use a machine with more memory."


def require_room(size: float, name: str, growth: float) -> None:
    """Refuse a file with `size` bytes of content, each of which takes `growth` bytes of memory to read."""
    limit = memory_limit()
    if size * growth > limit:
        raise InputError(
            f"{name} holds over {limit / growth / 1e6:,.0f} MB when unpacked, which is too much to read within "
            f"the limit of {limit / 1e9:,.1f} GB of memory.",
            _REMEDY,
        )


def read_all(stream: Any, name: str, growth: float) -> bytes:
    """All that is in a stream, unless `require_room` refuses it on the way."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        require_room(content.tell() + len(chunk), name, growth)
        content.write(chunk)
    return content.getvalue()


def decompressed(data: bytes, name: str, growth: float) -> bytes:
    """The content, going by the first bytes. Data that are not compressed come back as the same object."""
    stream: Any
    if data.startswith(b"\x1f\x8b"):
        stream = gzip.GzipFile(fileobj=io.BytesIO(data))
    elif re.match(rb"BZh\d1AY&SY", data):
        stream = bz2.BZ2File(io.BytesIO(data))
    elif data.startswith((b"\xfd7zXZ", b"]\0\0")):
        stream = lzma.LZMAFile(io.BytesIO(data))  # noqa: SIM115
    elif data.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        stream = pyarrow.input_stream(pyarrow.py_buffer(data), compression="zstd")
    else:
        return data
    with stream:
        return read_all(stream, name, growth)
