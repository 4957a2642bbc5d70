"""Finding codes for no data, such as -9999, by how they stand apart from the other values."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable

import numpy as np

from pyfns.errors import PyfnsWarning, msg, name_rows, phrase, warn

_MOST = 3  # codes at either end of the values


class NoDataWarning(PyfnsWarning):
    """Some values look like a code for no data."""


def find_codes(values: np.ndarray) -> np.ndarray:
    """The lowest and highest distinct values that stand apart from the rest, as codes do."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    n, usual = len(distinct), np.median(counts) if len(counts) else 0
    for low, high in sorted(itertools.product(range(_MOST + 1), repeat=2), key=sum, reverse=True):
        ends = [*range(low), *range(n - high, n)]
        rest = distinct[low : n - high]
        if low + high < n and all(_stands_apart(distinct[k], counts[k], usual, rest) for k in ends):
            return distinct[ends]
    return distinct[:0]


def _stands_apart(value: float, count: int, usual: float, rest: np.ndarray) -> bool:
    """Whether a value is too far from the sorted `rest`. The less likely by chance, the smaller the gap need be.

    A long tail leaves wide gaps too, but does not repeat its last value, nor end on a row of nines.
    """
    gap, span = max(rest[0] - value, value - rest[-1]), rest[-1] - rest[0]
    whole = f"{abs(value):.7g}"
    nines = abs(value) >= 99 and re.fullmatch(r"9+0*|9+\.9+|9{3,}\d", whole)
    if nines and value < 0 <= rest[0]:
        return True
    largest = abs(value) > 3e4 and np.abs(abs(value) - 2.0 ** np.array([15, 16, 31, 32])).min() <= 1
    if (nines and whole.count("9") > 2) or largest or re.fullmatch(r"(\d)\1{3,}", whole):
        return gap > span / 4
    if abs(value) >= 1e20 and gap > 1e6 * np.abs(rest).max():
        return True
    if len(rest) > 1 and (nines or value in (-1, -9, 255) or re.fullmatch(r"(\d)\1\1", whole)):
        return gap > span * (1.5 if count > 1 else 10)
    if len(rest) >= 20 and count >= 2 * usual:
        return gap > 3 * span
    long_tail = value > rest[-1] and rest[len(rest) // 2] - rest[0] < span / 5
    return len(rest) >= 10 and gap > span * (1000 if long_tail else 50)


def warn_of_codes(
    values: np.ndarray,
    what: str,
    index: Iterable[object] | None = None,
    noun: str = "row",
    fitted: np.ndarray | None = None,
) -> np.ndarray:
    """Warn of any codes in `values`, and return the mask of them. New values are judged with the `fitted` ones."""
    if fitted is None:
        codes = find_codes(values)
    else:
        codes = find_codes(np.concatenate([fitted, values]))
        codes = codes[(codes < fitted.min()) | (codes > fitted.max())]
        codes = codes[~np.isin(codes, [0, 1])]  # a reference value, such as an effort of 1
    coded = np.isin(values, codes)
    if coded.any():
        texts = [repr(code).removesuffix(".0") for code in codes.tolist()]
        flags = " ".join(f"--missing={text}" for text in texts)
        warn(
            msg("{} has {} in {}, ", what, " and ".join(texts), name_rows(coded, index, noun))
            + "apart from its other values. That is used as a number.",
            "If it is a code for no data, "
            + phrase("replace it with NaN.", shell=f"give {flags}.", r="replace it with NA."),
            NoDataWarning,
        )
    return coded
