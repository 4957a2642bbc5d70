"""Labels of any type (factor levels, replicates, row names): their order, their matching and their JSON."""

from __future__ import annotations

import contextlib
import datetime as dt
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, name_rows, suggest, warn
from pyfns.variables.text import meanings, warn_of_twins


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
        return _spelt_once([plain(v) for v in values.cat.remove_unused_categories().cat.categories])
    labels: list[Any] = list(
        _spelt_once(sorted(_factorize(values, what)[1], key=lambda v: (type(v).__name__, spelling(v))))
    )
    with contextlib.suppress(TypeError):  # Labels of mixed types have no order of their own.
        labels = sorted(labels)
    if any(isinstance(label, str | dt.date) for label in labels):
        warn_of_twins([spelling(label) for label in labels], what)
    return tuple(labels)


def _spelt_once(labels: list[Any]) -> tuple[Hashable, ...]:
    """The first label of each spelling, so that 1 and "1" are one."""
    first: dict[str, Hashable] = {}
    for label in labels:
        first.setdefault(spelling(label), label)
    return tuple(first.values())


def near_match(new: Sequence[Hashable], known: Sequence[Hashable]) -> tuple[str, str] | None:
    """The spellings of a `new` label and of a `known` one that it may stand for, as 1 may for "001"."""
    if not new:
        return None
    by_meaning = {meaning: spelling(label) for label in known for meaning in meanings(spelling(label))}
    for label in map(spelling, new):
        for meaning in meanings(label) & by_meaning.keys():
            return label, by_meaning[meaning]
    return None


def codes_of(
    values: pd.Series, labels: Sequence[Hashable], what: str, noun: str, remedy: str = ""
) -> np.ndarray:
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
            suggest(spelling(seen[first]), spelled) + remedy,
        )
    _warn_if_merged(seen, labels, what)
    return found[codes]


def _warn_if_merged(seen: list[Any], labels: Sequence[Hashable], what: str) -> None:
    """Warn of a number that several labels spell, as "1.1" and "1.10" do: whatever read it has merged them."""
    numbers = {label for label in seen if isinstance(label, int | float)}
    first: dict[float, str] = {}
    for label in (label for label in labels if numbers and isinstance(label, str)):
        with contextlib.suppress(ValueError):
            if float(label) in numbers and first.setdefault(float(label), label) != label:
                warn(
                    what
                    + f" holds numbers, which cannot tell the labels {first[float(label)]!r} and {label!r} apart.",
                    "Read the column as text.",
                )
                return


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
