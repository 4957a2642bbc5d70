"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import io
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyfns.errors import InputError

PICTURES = (".png", ".pdf", ".svg")


class WriteError(OSError):
    """A file could not be written, as on a full disk."""

    def __str__(self) -> str:
        return (
            f"Cannot write {self.filename}: {str(self.strerror).rstrip('.')}. Any earlier file of that name is as it "
            "was. Free some space, or choose another place."
        )


def require_writable(path: str | os.PathLike[str]) -> Path:
    """`path`, once it is known that a file can be put there. Call it before long work."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder.", "Give the name of a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise InputError(f"Cannot write {path}: it is read-only.", "Choose another name.")
    if _is_stream(target):
        return target
    target = target.resolve()
    if not target.parent.is_dir():
        raise InputError(
            f"Cannot write {path}: the folder {target.parent} does not exist.", "Create it first."
        )
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: the folder {target.parent} is read-only.", "Choose another.")
    return target


def make_folder(path: str | os.PathLike[str]) -> Path:
    """`path`, made if it is missing."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {path}: {error.strerror}.", "Choose another name."
        ) from None
    return folder


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a scratch path with the same file name, which takes the place of `path` when the block ends.

    After an error or Ctrl-C, `path` is as it was and the scratch file is gone. A link is followed, and an
    existing file keeps its permissions. A pipe or a device gets a copy, so the scratch file can always be read back.
    """
    target = require_writable(path)
    if _is_stream(target):
        with tempfile.TemporaryDirectory(prefix="pyfns-") as folder:
            yield (scratch := Path(folder) / target.name)
            with scratch.open("rb") as written, target.open("wb") as stream:
                shutil.copyfileobj(written, stream)
        return
    try:
        with tempfile.TemporaryDirectory(prefix=".pyfns-", dir=target.parent) as folder:
            scratch = Path(folder) / Path(path).name
            yield scratch
            with scratch.open("rb+") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), os.fspath(path)) from error


def write_bytes(path: str | os.PathLike[str], contents: bytes | memoryview) -> None:
    """Write a whole file. Libraries make theirs in memory, since some hide a write that fails, as GDAL does."""
    with atomic_path(path) as scratch:
        scratch.write_bytes(contents)


def write_picture(figure: Any, path: str | os.PathLike[str], dpi: int = 150) -> None:
    """Save a matplotlib figure, trimmed, in the format that the name's ending gives."""
    figure.savefig(memory := io.BytesIO(), format=Path(path).suffix[1:].lower(), dpi=dpi, bbox_inches="tight")
    write_bytes(path, memory.getbuffer())


def _is_stream(path: Path) -> bool:
    return str(path).startswith(("/dev/std", "/dev/fd/")) or (path.exists() and not path.is_file())
