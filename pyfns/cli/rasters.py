"""The flag --raster, which gives a covariate as NAME=FILE or NAME=FILE:BAND, or several as a stack or a folder."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Collection
from pathlib import Path
from typing import Any

from pyfns.errors import InputError
from pyfns.geo.raster_sources import file_of, files_in, stacked
from pyfns.inputs.rasters import Usage


def given(args: Namespace, wanted: Collection[str]) -> dict[str, Any]:
    """What --raster gives, as the library takes it: all that it names, and what its stacks have of the `wanted`."""
    found, stacks = named(args), _stacks(args)
    return (stacked(stacks, list(wanted)) if stacks else {}) | found


def for_model(args: Namespace) -> dict[str, Any]:
    """`given`, for the formula and the covariance that are to be fitted."""
    return given(args, [*Usage.in_formula(args.formula).known, *(name for _, name in args.covariate)])


def named(args: Namespace) -> dict[str, Any]:
    """The rasters that are given as NAME=FILE."""
    found: dict[str, Any] = {}
    for name, _, text in (each.partition("=") for each in args.raster if not _is_stack(each)):
        if name.strip() in found:
            raise InputError(f"--raster names {name.strip()!r} twice.", "Drop one.")
        if not name.strip() or not text.strip():
            raise InputError(
                f"--raster is '{name}={text}'.", "Give NAME=FILE, a stack of named bands, or a folder."
            )
        found[name.strip()] = _with_bands(text.strip())
    return found


def _is_stack(text: str) -> bool:
    return "=" not in text or Path(text).expanduser().exists()


def _stacks(args: Namespace) -> list[Path]:
    return [Path(each) for each in args.raster if _is_stack(each)]


def _with_bands(text: str) -> Any:
    """FILE, FILE:BAND or FILE:VARIABLE:LAYER. The name of a file may have colons too."""
    pieces = text.split(":")
    for count in range(len(pieces), 0, -1):
        if file_of(file := ":".join(pieces[:count]))[0].is_file():
            bands = ":".join(pieces[count:]).split(":", 1) if pieces[count:] else []
            return (
                (file, *(int(band) if band.isdecimal() else band for band in bands))
                if bands
                else (file, None)
            )
    return text, None


def files(args: Namespace) -> list[Path]:
    """Those that --raster reads."""
    if not getattr(args, "raster", None):
        return []
    stacks = [path.expanduser() for path in _stacks(args)]
    within = [file for path in stacks if path.is_dir() for file in files_in(path)]
    return [*(file_of(each[0])[0] for each in named(args).values()), *stacks, *within]
