"""Files that may be compressed."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re


def decompressed(data: bytes) -> bytes:
    """The content, going by the first bytes. Data that are not compressed come back as the same object."""
    if data.startswith(b"\x1f\x8b"):
        return gzip.decompress(data)
    if re.match(rb"BZh\d1AY&SY", data):
        return bz2.decompress(data)
    if data.startswith((b"\xfd7zXZ", b"]\0\0")):
        return lzma.decompress(data)
    if data.startswith(b"\x28\xb5\x2f\xfd"):
        import pyarrow

        return pyarrow.input_stream(pyarrow.py_buffer(data), compression="zstd").read()
    return data
