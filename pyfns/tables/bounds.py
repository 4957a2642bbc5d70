"""Cells such as `<0.1` and `>5`, which say only that a value lies beyond a bound."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from pyfns.errors import InputError
from pyfns.tables.options import ReadOptions
from pyfns.variables.text import CENSORED

_MARKED = re.compile(r"([<>\u2264\u2265])=?\s*([-+\u2212.,\d].*)")


def sides_of(name: str) -> str:
    """The name of the column that holds the marks which were taken from the column `name`."""
    return f"{name} (censored)"


def split_marks(
    name: str, cells: Sequence[Any], index: pd.Index, options: ReadOptions
) -> tuple[list[Any], list[int]]:
    """The cells without their marks, and for each -1 for `<`, 1 for `>` and otherwise 0."""
    bare, sides = list(cells), [0] * len(cells)
    for row, cell in enumerate(cells):
        if not isinstance(cell, str) or cell in options.missing:
            continue
        if (marked := _MARKED.fullmatch(cell)) is None and CENSORED.fullmatch(cell):
            raise InputError(
                f"In {options.source}, the column {name!r} has {cell!r} in {index.name} {index[row]}, which gives "
                "no detection limit. Leaving such rows out would bias the fit upwards.",
                "Write the limit, as in <0.1. If the value is truly missing, give that spelling with --missing.",
            )
        if marked:
            bare[row], sides[row] = marked[2], -1 if marked[1] in "<\u2264" else 1
    return bare, sides
