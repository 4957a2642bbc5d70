"""The error and the warning that pyfns raises, and the phrases that their messages share."""

from __future__ import annotations

import difflib
import os
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import psutil

_FIRST_POSITION: ContextVar[int] = ContextVar("first_position", default=0)
_SHOWN = 8


class InputError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class PyfnsWarning(UserWarning):
    """Doubtful input, or a result that needs a second look."""


def warn(message: str) -> None:
    """Issue a `PyfnsWarning`."""
    warnings.warn(message, PyfnsWarning, stacklevel=3)


@contextmanager
def counting_from(first: int) -> Iterator[None]:
    """Count positions in messages from `first`: R users count from 1."""
    token = _FIRST_POSITION.set(first)
    try:
        yield
    finally:
        _FIRST_POSITION.reset(token)


def listed(words: Iterable[object], last_word: str = "and") -> str:
    """As in "a, b and c"."""
    *first, last = map(str, words)
    return f"{', '.join(first)} {last_word} {last}" if first else last


def abridged(words: Iterable[str], most: int = _SHOWN) -> str:
    """As in "a, b, ...", where there are more than `most`."""
    words = list(words)
    return ", ".join(words[:most] + ["..."] * (len(words) > most))


def name_rows(which: np.ndarray, index: Iterable[object] | None = None, noun: str = "row") -> str:
    """Spell out rows, as in "rows 3, 7 and 9".

    `which` is a mask or an array of positions. With the `index` of a data frame, rows go by their labels,
    which are called lines if the frame was read from a file.
    """
    which = np.asarray(which)
    positions = np.flatnonzero(which) if which.dtype == bool else which
    shown = positions[:_SHOWN]
    if index is None:
        names = [str(int(i) + _FIRST_POSITION.get()) for i in shown]
    else:
        labels = list(index)
        noun = "line" if getattr(index, "name", None) == "line" else noun
        names = [str(labels[i]) for i in shown]
    if len(positions) > _SHOWN:
        names.append(f"{len(positions) - _SHOWN:,} more")
    if len(names) == 1:
        return f"{noun} {names[0]}"
    plural = "vertices" if noun == "vertex" else f"{noun}s"
    return f"{plural} {listed(names)}"


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the `known` names, or lists them."""
    names = [str(k) for k in known]
    lowered = {k.lower(): k for k in names}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {lowered[close[0]]!r}?"
    return f"The choices are {abridged(map(repr, names), 12)}."


def memory_limit() -> float:
    """The bytes that work may take: `PYFNS_MEMORY_GB`, or else most of the machine's."""
    setting = os.environ.get("PYFNS_MEMORY_GB")
    try:
        return float(setting) * 1e9 if setting else 0.8 * psutil.virtual_memory().total
    except ValueError:
        raise InputError(f"PYFNS_MEMORY_GB is {setting!r}. Set it to a number of gigabytes.") from None


def require_memory(nbytes: float, what: str, remedy: str) -> None:
    """Refuse work that needs more than `memory_limit`."""
    limit = memory_limit()
    if nbytes > limit:
        raise InputError(
            f"{what} would need about {nbytes / 1e9:,.1f} GB of memory, and the limit is "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )
