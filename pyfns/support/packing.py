"""Nested dicts, lists and arrays as strict JSON, which has no arrays, whole-number keys or infinities."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def pack(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[key, pack(item)] for key, item in value.items()]}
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
    if "array" in value:
        return np.array(unpack(value["array"]), dtype=float)
    if "float" in value:
        return float(value["float"])
    return {key: unpack(item) for key, item in value["items"]}
