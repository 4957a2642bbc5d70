"""Messages for R: with its names and syntax in place of Python's, and rows counted from 1."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyfns.errors import Argument, Part, Phrase, Value

_NAMES = {
    "Model": "fns_model",
    "Priors": "fns_priors",
    "Params": "params",
    "Blocks": "fns_blocks",
    "Replicates": "fns_replicates",
    "Stations": "fns_stations",
    "Future": "fns_future",
    "make_mesh": "fns_mesh",
    "make_grid": "fns_grid",
    "cross_validate": "fns_cv",
    "compare": "fns_compare",
    "check()": "fns_check()",
    **{f"fit.{name}()": f"fns_{name}()" for name in ("effects", "importance", "applicability", "variogram")},
}


def in_r(part: Part) -> str:
    """R's spelling of a part."""
    match part:
        case Argument(name, owner, (value,)):
            setting = f"{'points, ' * (owner == 'make_mesh')}{name} = {_typed(value)}"
            return f"`{_NAMES.get(owner, owner)}({setting})`" if owner else f"`{setting}`"
        case Argument(name, owner):
            return f"`{owner.lower()}${name}`" if owner else f"`{_NAMES.get(name, name)}`"
        case Value(value):
            return _typed(value)
        case Phrase(r=words):
            return words
    return part.counted_from(1)


def _typed(value: Any) -> str:
    if isinstance(value, dict):
        return f"list({', '.join(f'{name} = {_typed(v)}' for name, v in value.items())})"
    if isinstance(value, tuple | np.ndarray):
        return f"c({', '.join(map(_typed, np.ravel(value).tolist()))})"
    words = {"True": "TRUE", "False": "FALSE", "None": "NULL", "nan": "NA", "Ellipsis": "..."}
    return words.get(repr(value), repr(value))
