"""Labels of any type (factor levels, replicates, row names): their order, their matching and their JSON."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, name_rows, suggest
from pyfns.inputs.text import warn_of_twins


def plain(label: Any) -> Any:
    """`label` as a Python value, with whole numbers as integers: a missing value turns 1981 into 1981.0."""
    if isinstance(label, np.datetime64):
        return pd.Timestamp(label)
    if isinstance(label, np.timedelta64):
        return pd.Timedelta(label)
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, float) and label.is_integer() and abs(label) < 2**53:
        return int(label)
    if isinstance(label, tuple):
        return tuple(plain(part) for part in label)
    return label


def spelling(label: Any) -> str:
    """`label` as a file would hold it."""
    label = plain(label)
    if isinstance(label, dt.datetime) and label.tzinfo is None and label.time() == dt.time():
        label = label.date()
    return str(label)


def distinct(values: pd.Series, what: str) -> tuple[Hashable, ...]:
    """The labels in use, in an order that does not depend on the order of the rows."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return tuple(plain(v) for v in values.cat.remove_unused_categories().cat.categories)
    labels = sorted(_factorize(values, what)[1], key=lambda v: (type(v).__name__, spelling(v)))
    with contextlib.suppress(TypeError):  # Labels of mixed types have no order of their own.
        labels = sorted(labels)
    warn_of_twins([spelling(label) for label in labels if isinstance(label, str | dt.date)], what)
    return tuple(labels)


def codes_of(values: pd.Series, labels: Sequence[Hashable], what: str, noun: str) -> np.ndarray:
    """The position in `labels` of each value, none of which is missing.

    A value that equals no label may still be spelled like one, since files do not keep types.
    """
    codes, seen = _factorize(values, what)
    exact = {label: i for i, label in enumerate(labels)}
    spelled = {spelling(label): i for i, label in enumerate(labels)}
    found = np.array([exact.get(v, spelled.get(spelling(v), -1)) for v in seen], dtype=np.int64)
    if (found < 0).any():
        first = int(np.argmax(found < 0))
        others = int((found < 0).sum()) - 1
        raise InputError(
            what
            + f" has the {noun} {spelling(seen[first])!r} in "
            + name_rows(codes == first, values.index)
            + f"{f' (and {others:,} more unknown)' if others else ''}, which the model does not know.",
            suggest(spelling(seen[first]), spelled),
        )
    return found[codes]


def _factorize(values: pd.Series, what: str) -> tuple[np.ndarray, list[Any]]:
    try:
        codes, seen = pd.factorize(values)
    except TypeError:
        raise InputError(
            what + " holds lists or other values that cannot serve as labels.",
            "Convert them with astype(str).",
        ) from None
    return codes, [plain(v) for v in seen]


def to_json(label: Any) -> Any:
    """`label` in strict JSON. One of an unusual type is kept as its spelling, which `codes_of` matches."""
    label = plain(label)
    if label is None or label is pd.NA or label is pd.NaT:
        return None
    if isinstance(label, float) and not math.isfinite(label):
        return {"float": str(label)}
    if isinstance(label, bool | int | float | str):
        return label
    if isinstance(label, tuple):
        return [to_json(part) for part in label]
    if isinstance(label, dt.datetime):
        return {"time": label.isoformat()}
    if isinstance(label, dt.date):
        return {"date": label.isoformat()}
    return spelling(label)


def from_json(stored: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(stored, list):
        return tuple(from_json(part) for part in stored)
    if isinstance(stored, dict):
        ((kind, text),) = stored.items()
        readers: dict[str, Any] = {"float": float, "time": pd.Timestamp, "date": dt.date.fromisoformat}
        return readers[kind](text)
    return stored
