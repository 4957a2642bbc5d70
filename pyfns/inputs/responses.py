"""Refusing a response that its family cannot give, and arguments that the family has no use for."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from pyfns.core.families import FAMILIES, Response
from pyfns.errors import InputError, arg, listed, msg, name_rows, phrase
from pyfns.inputs.observations import Observations

COUNTS = ("binomial", "poisson", "nbinom2")
_LARGEST_COUNT = 1e9  # beyond it, rounding in the log density hides the steps of a fit
_TAKEN_BY = {
    "trials": ["binomial"],
    "censored": ["gaussian", "lognormal"],
    "noise_sd": [name for name, family in FAMILIES.items() if family.noise],
}


def require_possible(rows: Observations) -> None:
    """Raise unless the family can give every row."""
    given = {"trials": rows.extras.trials, "censored": rows.extras.censored, "noise_sd": rows.known_sd}
    for name, families in _TAKEN_BY.items():
        if given[name] is not None and rows.family not in families:
            raise InputError(
                msg("{} is given, and the family {!r} has no use for it.", arg(name), rows.family),
                msg("Leave it out, or set `family` to {}.", listed(list(map(repr, families)), "or")),
            )
    for bad, fault, remedy in _faults(rows):
        if bad.any():
            raise InputError(
                msg(
                    "The response {} is {} in {} (first {:.10g}), which the family {!r} cannot take.",
                    rows.design.response,
                    fault,
                    name_rows(bad, rows.index),
                    rows.y[bad][0],
                    rows.family,
                ),
                remedy,
            )
    if rows.extras.trials is not None and (huge := rows.extras.trials > _LARGEST_COUNT).any():
        raise InputError(
            msg("`trials` is above {:,.0f} in {}.", _LARGEST_COUNT, name_rows(huge, rows.index)),
            msg("So many trials make the share exact: fit the share, with `family='beta'`."),
        )


def _faults(rows: Observations) -> Iterator[tuple[np.ndarray, str, str]]:
    """Each way to be impossible: a mask of the rows, the fault in words, and the remedy."""
    y, family, trials = rows.y, rows.family, rows.extras.trials
    if family in ("gaussian", "student"):
        return
    yield y < 0, "negative", "Correct those values, or mark them as missing if they are codes."
    if family == "binomial":
        shares = msg(
            "Give the number of successes, with {}. For shares that come from no count, use `family='beta'`.",
            phrase("`trials`", shell="--trials", r="`trials` or as `cbind(successes, failures)`"),
        )
        yield y % 1 != 0, "not a whole number", shares
        if trials is None:
            yield y > 1, "above 1", msg("Name the column of `trials`, or fit presence, as in I(count > 0).")
        else:
            yield y > trials, "above its number of trials", "Correct the successes or the trials there."
    elif family in COUNTS:
        rates = msg(
            "Give counts, with any effort in the formula as offset(log(effort)). For amounts, use "
            "`family='tweedie'`."
        )
        yield y % 1 != 0, "not a whole number", rates
        exact = msg("Counts so large are as good as amounts: use `family='gamma'` or 'tweedie'.")
        yield y > _LARGEST_COUNT, f"above {_LARGEST_COUNT:,.0f}", exact
    elif family == "beta":
        yield y > 1, "above 1", "Give shares: divide percentages by 100."
        counted = msg(
            "For successes out of a number of trials, use `family='binomial'`. Otherwise move those values just "
            "inside, by half the step in which they were recorded."
        )
        yield (y == 0) | (y == 1), "exactly 0 or 1", counted
    elif family not in ("tweedie", "delta_gamma"):
        zeros = msg(
            "For true zeros, use `family='tweedie'` or 'delta_gamma'. For values below a detection limit, record "
            "the limit, and use 'lognormal' with `censored`."
        )
        yield y == 0, "0", zeros


def rough_predictor(rows: Observations) -> np.ndarray:
    """The response on the link's scale, less any offset."""
    family, trials = FAMILIES[rows.family], rows.extras.trials
    if family.link.name == "identity" and rows.extras.offset is None:
        return rows.y
    guess = family.guess(Response(rows.y, 1.0 if trials is None else trials))
    return family.link.forward(guess) - rows.extras.offset_or_zero


def open_sides(rows: Observations) -> np.ndarray:
    """-1 for a row that is the likelier the lower its predictor is, without end; 1 for the reverse; else 0."""
    if rows.extras.censored is not None:
        return rows.extras.censored
    if rows.family == "binomial":
        return 1.0 * (rows.y == (1 if rows.extras.trials is None else rows.extras.trials)) - (rows.y == 0)
    return -1.0 * (rows.y == 0) * (rows.family in (*COUNTS, "tweedie"))


def require_informative(rows: Observations) -> None:
    """Raise if no row gives the response a level."""
    sides, name = open_sides(rows), rows.design.response
    if rows.extras.censored is not None and sides.all():
        raise InputError(
            f"Every value of the response {name} is censored, so nothing gives its level and its spread.",
            msg("Check `censored`: it is 0 where a value was measured."),
        )
    if (sides == sides[0]).all() and sides[0]:
        what = "0" if sides[0] < 0 else "a success in every trial,"
        raise InputError(
            f"The response {name} is {what} in every row, so there is nothing to model.",
            "Check the column. If rows were filtered, keep both the presences and the absences.",
        )


def require_repeated_levels(rows: Observations) -> None:
    """Raise if a group has a level per row, where the family has a scatter of its own or cannot show one."""
    trials = rows.extras.trials
    if rows.family == "poisson" or (trials is not None and trials.max() > 1):
        return
    for name in (name for name, levels in rows.roles.groups.items() if len(levels) == len(rows.y)):
        raise InputError(
            f"The group {name!r} has a level for each of the {len(rows.y):,} rows, so its intercepts cannot be "
            f"told from the scatter of the family {rows.family!r}.",
            "Drop its term, or group by a column whose values repeat.",
        )
