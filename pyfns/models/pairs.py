"""Arguments of a family that has two parts, which are given for each or for both."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

from pyfns.errors import InputError, arg, msg
from pyfns.models.model import Model
from pyfns.models.params import Params
from pyfns.models.priors import Priors

OF_AMOUNT = ("phi", "noise", "noise_coefs", "dispersion")  # fields of `Params` that the presence lacks


def for_part(given: Any, part: int, name: str = "") -> Any:
    """The argument `name` for the presence (0) or the amount (1). Of one for both, the dispersion is the amount's."""
    if isinstance(given, tuple | list):
        if len(given) != 2:
            raise InputError(
                msg("{} has {} entries.", arg(name), len(given)),
                "Give one for both parts, or a pair: the presence's, then the amount's.",
            )
        return given[part]
    if part == 0 and isinstance(given, Mapping):
        return {key: value for key, value in given.items() if str(key).partition(":")[0] not in OF_AMOUNT}
    if part == 0 and isinstance(given, Params | Priors):
        lacking: dict[str, Any] = dict.fromkeys(vars(given).keys() & OF_AMOUNT)
        return replace(cast(Any, given), **lacking)
    if part == 0 and isinstance(given, Model) and "noise" in given.varying:
        rest = tuple(each for each in given.varying if each != "noise")
        return (
            replace(given, varying=rest) if rest else replace(given, varying=Model.varying, nonstationary=0)
        )
    return given
