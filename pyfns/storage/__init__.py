"""Saved fits: a zip file of JSON and numeric arrays, which docs/format.md describes."""

from pyfns.storage.archive import from_bytes, load, load_with_draws, save, to_bytes
from pyfns.storage.contents import VERSION

__all__ = ["VERSION", "from_bytes", "load", "load_with_draws", "save", "to_bytes"]
