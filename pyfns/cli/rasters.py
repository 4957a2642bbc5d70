"""The flag --raster, which gives a covariate as NAME=FILE or NAME=FILE:BAND."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pyfns.errors import InputError


def given(args: Namespace, names: Collection[str] | None = None) -> dict[str, Any]:
    """What --raster gives, as the library takes it: all of it, or the part for some `names`."""
    found: dict[str, Any] = {}
    for name, text in args.raster:
        if name in found:
            raise InputError(f"--raster names {name!r} twice.", "Drop one.")
        file, _, band = text.rpartition(":")
        banded = not Path(text).expanduser().exists() and Path(file).expanduser().is_file()
        found[name] = (Path(file), int(band) if band.isdecimal() else band) if banded else Path(text)
    return {name: each for name, each in found.items() if names is None or name in names}


def files(args: Namespace) -> list[Path]:
    """Those that --raster reads."""
    found = given(args).values() if getattr(args, "raster", None) else ()
    return [each[0] if isinstance(each, tuple) else each for each in found]
