"""Rows that sum up a table, such as its totals or means, and are no data."""

from __future__ import annotations

import re
import warnings

import numpy as np
import pandas as pd

TOTAL = re.compile(r"(grand |sub-? ?)?totals?|sum|summe|gesamt|mean|average", re.IGNORECASE)
_STATISTIC = re.compile(
    r"avg|median|s\.?[de]\.?|std?\.? ?(dev|err)\w*\.?|std|standard \w+|var(iance)?|m(in|ax)(imum)?\.?|range|n|count",
    re.IGNORECASE,
)
_TAIL = 12  # A block of statistics has at most this many rows.


def summary_rows(frame: pd.DataFrame) -> np.ndarray:
    """The mask of rows that are summaries, by their labels and their gaps or by their numbers.

    A label alone is not enough, since a station may be called Max, or lie in SD.
    """
    n, gaps = len(frame), frame.isna().to_numpy()
    lacking = gaps[:, gaps[: max(n - _TAIL, n // 2, 1)].mean(axis=0) <= 0.25].any(axis=1)
    found, named = np.zeros(n, bool), np.zeros(n, bool)
    for _, labels in frame.select_dtypes(["object", "string"]).items():
        counts = labels.value_counts()
        words = {label: str(label).rstrip(":") for label in counts.index[counts <= n / 3]}
        found |= lacking & labels.isin([k for k, word in words.items() if TOTAL.fullmatch(word)]).to_numpy()
        once = [k for k, word in words.items() if _STATISTIC.fullmatch(word) and counts[k] == 1]
        named |= labels.isin(once).to_numpy()
    numbers = frame.select_dtypes("number").to_numpy(float, na_value=np.nan)
    for start in range(max(n - _TAIL, 3), n):
        body = numbers[:start][~found[:start]]
        tail = (
            found[k]
            or (named[k] and lacking[k])
            or _sums_up(numbers[k], body, named[k] or lacking[k])
            or ((named[k] or (lacking[k] and k > start)) and _is_extreme(numbers[k], body))
            for k in reversed(range(start, n))
        )
        if all(tail):
            found[start:] = True
            break
    found[0] |= n > 3 and _sums_up(numbers[0], numbers[1:][~found[1:]], False)
    return found


def _sums_up(row: np.ndarray, body: np.ndarray, suspect: bool) -> bool:
    """Whether the numbers in `row` are the sums, means or SDs of the `body`. Less will do if it is `suspect`."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # of columns with no values
        sd = np.nanstd(body, axis=0, ddof=1)
        used = np.isfinite(row) & (sd > 0)
        if used.sum() < (2 if suspect else 3):
            return False
        row, body, sd = row[used], body[:, used], sd[used]
        statistics = [np.nansum(body, axis=0), np.nanmean(body, axis=0), sd]
    near = 0.02 * sd
    sums, means, sds = (bool((np.abs(row - value) <= near).all()) for value in statistics)
    return sums or (means and _is_rounded(row, statistics[1])) or (suspect and (means or sds))


def _is_extreme(row: np.ndarray, body: np.ndarray) -> bool:
    """Whether `row` has the lowest or the highest of three columns or more. So may the last row of a grid."""
    used = np.isfinite(row)
    ends = (np.fmin.reduce(body[:, used], initial=np.inf), np.fmax.reduce(body[:, used], initial=-np.inf))
    return used.sum() > 2 and any((row[used] == end).all() for end in ends)


def _is_rounded(row: np.ndarray, means: np.ndarray) -> bool:
    """Whether `row` is the `means`, each rounded to the places that it shows."""
    places = [len(np.format_float_positional(value, trim="-").partition(".")[2]) for value in row]
    return bool((np.abs(row - means) <= 0.51 * 10.0 ** -np.minimum(places, 9)).all()) and max(places) > 0
