"""Checks of single arguments."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

import numpy as np

from pyfns.errors import InputError, arg, msg, phrase, shown, suggest

T = TypeVar("T")


def require_no_unit(value: Any, what: str) -> None:
    """Refuse a quantity of Pint or Astropy, whose unit NumPy would drop."""
    for number, unit in (("magnitude", "units"), ("value", "unit")):
        if hasattr(value, number) and hasattr(value, unit) and hasattr(value, "to"):
            raise InputError(
                what + f" is in {getattr(value, unit)}, and pyfns does not convert units.",
                f"Convert it to the unit that the data have, and give its `.{number}`.",
            )


def floats(value: Any, what: str) -> np.ndarray:
    """A new array of floats, with NaN for what is masked."""
    require_no_unit(value, what)
    return np.array(np.ma.filled(value.astype(float), np.nan) if np.ma.isMA(value) else value, float)


def _scalar(value: Any, name: str) -> np.ndarray:
    """`value` with no dimensions, or else an array of None."""
    require_no_unit(value, arg(name))
    odd = isinstance(value, list | tuple) or np.ndim(value) or np.ma.is_masked(value)
    return np.asarray(None if odd else value)


def number(value: Any, name: str, above: float = 0.0, below: float = np.inf) -> float:
    """A number strictly between `above` and `below`."""
    array = _scalar(value, name)
    if array.dtype.kind not in "iuf" or not above < array < below:
        limits = f" above {above:g}" * (above > -np.inf) + f" and below {below:g}" * (below < np.inf)
        raise InputError(msg("{} is {}.", arg(name), shown(value)), f"Give a finite number{limits}.")
    return float(array)


def whole(value: Any, name: str, least: int = 1, most: float = np.inf) -> int:
    """A whole number from `least` to `most`."""
    array = _scalar(value, name)
    if array.dtype.kind not in "iuf" or not np.isfinite(array) or array % 1 or not least <= array <= most:
        limits = f"from {least} to {most}" if np.isfinite(most) else f"of at least {least}"
        raise InputError(msg("{} is {}.", arg(name), shown(value)), f"Give a whole number {limits}.")
    return int(array)


def length(value: Any, name: str, zero: bool = False) -> float:
    """The argument `name` as a positive, finite number; or zero, if that is allowed."""
    require_no_unit(value, arg(name))
    array = np.asarray(None if np.ma.is_masked(value) else value)
    number = float(array.item()) if array.size == 1 and array.dtype.kind in "iuf" else np.nan
    if not (np.isfinite(number) and (number > 0 or (zero and number == 0))):
        raise InputError(
            msg("{} is {}.", arg(name), shown(value)),
            f"Give a {'length of zero or more' if zero else 'positive length'}, in the units of the "
            "coordinates.",
        )
    return number


def numbers(value: Any, name: str, shape: tuple[int, ...]) -> np.ndarray:
    """A finite array of this shape."""
    try:
        array = floats(value, arg(name))
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            msg("{} is {}.", arg(name), shown(value)), f"Give numbers, in the shape {shape}."
        ) from None
    if array.shape != shape:
        raise InputError(arg(name) + f" has the shape {array.shape}.", f"Give it the shape {shape}.")
    if not np.isfinite(array).all():
        raise InputError(arg(name) + " has missing or infinite values.", "Give finite numbers.")
    return array


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(
            msg("{} is {}.", arg(name), shown(value)),
            msg("Give {}.", phrase("True or False", r="TRUE or FALSE")),
        )
    return bool(value)


def choice(value: Any, name: str, known: Collection[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise InputError(msg("{} cannot be {}.", arg(name), shown(value)), suggest(value, known))
    return value


def instance(value: Any, name: str, kind: type[T], hint: str = "") -> T:
    if not isinstance(value, kind):
        raise InputError(arg(name) + f" must be a pyfns.{kind.__name__}, not {type(value).__name__}.", hint)
    return value


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            msg("`seed` is {}.", shown(seed)), msg("Give a whole number of at least 0, or {}.", shown(None))
        ) from None
