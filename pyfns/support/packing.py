"""Nested dicts, lists and arrays as strict JSON, which has no arrays, whole-number keys or infinities.

A matrix may be large, so it stays an array until `with_matrices` puts something in its place.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd


def with_matrices(packed: Any, change: Callable[[Any], Any]) -> Any:
    """A `packed` value, with the result of `change` in place of each of its matrices."""
    if isinstance(packed, list):
        return [with_matrices(item, change) for item in packed]
    if not isinstance(packed, dict):
        return packed
    return {
        key: change(item) if key == "matrix" else with_matrices(item, change) for key, item in packed.items()
    }


def pack(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[key, pack(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.ndim == 2:
        return {"matrix": value}
    if isinstance(value, np.ndarray | pd.Series):
        return {"array": pack(value.tolist())}
    if isinstance(value, list | tuple):
        return [pack(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return {"float": str(value)} if isinstance(value, float) and not np.isfinite(value) else value


def unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "matrix" in value:
        return np.asarray(value["matrix"], dtype=float)
    if "array" in value:
        return np.array(unpack(value["array"]), dtype=float)
    if "float" in value:
        return float(value["float"])
    return {key: unpack(item) for key, item in value["items"]}
