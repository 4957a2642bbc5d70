"""Delta and hurdle models: whether there is anything, and how much where there is, as two fits that share nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pyfns.core.predictive import OnePart, Predictive
from pyfns.core.predictive.hurdle import Hurdle
from pyfns.errors import InputError, msg, phrase
from pyfns.inference import report, residuals
from pyfns.inference.prediction import expected_given, sample_at
from pyfns.inference.record import Call, FitRecord
from pyfns.inference.response import distribution
from pyfns.inputs.delta import OF_AMOUNT, PARTS, joined, split
from pyfns.inputs.observations import NewData, Observations
from pyfns.support import arguments


@dataclass(frozen=True, eq=False)
class DeltaRecord:
    """`offset` is that of all the rows, since the amount has only the positive ones, and the presence none."""

    presence: FitRecord
    amount: FitRecord
    offset: np.ndarray | None

    @cached_property
    def observations(self) -> Observations:
        return joined(self.presence.observations, self.amount.observations, self.offset)

    @property
    def nobs(self) -> int:
        return self.presence.nobs

    @property
    def df(self) -> int:
        return self.presence.df + self.amount.df


AnyRecord = FitRecord | DeltaRecord
_Record = TypeVar("_Record", bound=AnyRecord)


def parts_of(fit: AnyRecord) -> list[FitRecord]:
    """The fit itself, or the presence and then the amount."""
    return [fit.presence, fit.amount] if isinstance(fit, DeltaRecord) else [fit]


def with_rows(fit: _Record, rows: Observations) -> _Record:
    """The fit, with the same `rows` under other names."""
    if isinstance(fit, FitRecord):
        return replace(fit, spec=replace(fit.spec, observations=rows))
    presence, amount = map(with_rows, parts_of(fit), split(rows))
    return replace(fit, presence=presence, amount=amount)


def with_call(fit: _Record, call: Call | None) -> _Record:
    """The fit, with all that it has computed, as made by `call`."""
    if not isinstance(fit, FitRecord):
        return replace(fit, presence=with_call(fit.presence, call), amount=with_call(fit.amount, call))
    called = replace(fit)
    vars(called).update(vars(fit), call=call)
    return called


def two_parts(what: str) -> InputError:
    """The refusal of `what`, which only one part can give."""
    parts = phrase(
        "`fit.presence` or `fit.amount`",
        shell="one part, with --part presence or --part amount",
        r="`fit$presence` or `fit$amount`",
    )
    return InputError(
        msg("{} belongs to one part, and a delta or hurdle fit has two.", what), msg("Ask {}.", parts)
    )


def each_part(new_data: NewData, count: int) -> list[NewData]:
    """The rows as each of `count` parts sees them. An offset belongs to the amount, and not to the presence."""
    return [*[replace(new_data, extras=replace(new_data.extras, offset=None))] * (count - 1), new_data]


def combined(parts: Sequence[OnePart]) -> Predictive:
    return parts[0] if len(parts) == 1 else Hurdle(*parts)


def quantile_residuals(fit: AnyRecord, rng: np.random.Generator) -> np.ndarray:
    """`residuals.quantile`, which for a delta fit takes both parts together."""
    if isinstance(fit, FitRecord):
        return residuals.quantile(fit, rng)
    rows = fit.observations
    # The place of a zero does not depend on the amount.
    amounts = residuals.leave_one_out(fit.amount).set_axis(np.flatnonzero(rows.y))
    links = residuals.leave_one_out(fit.presence), amounts.reindex(range(fit.nobs), fill_value=0.0)
    found = [
        distribution(part.spec, part.posterior, rows.as_new_data(), link)
        for part, link in zip(parts_of(fit), links, strict=True)
    ]
    return combined(found).residuals(rows.y, rng)


def sample(fit: AnyRecord, new_data: NewData, n: int, seed: Any, noise: bool) -> np.ndarray:
    """Draws of the predictor, or for two parts of the expected response; or with `noise` of new observations."""
    if isinstance(fit, FitRecord):
        return sample_at(fit.spec, fit.posterior, new_data, n, seed, noise)
    rng, draws = arguments.generator(seed), np.ones(1)
    for part, rows in zip(parts_of(fit), each_part(new_data, 2), strict=True):
        values = sample_at(part.spec, part.posterior, rows, n, rng, noise)
        draws = draws * (values if noise else expected_given(part.spec, part.posterior, rows, values))
    return draws


def tidy(fit: DeltaRecord, level: float, profile: Any) -> pd.DataFrame:
    """Both parts' tables, with a column `part`. Only the amount has a phi or a noise to `profile`."""
    asked = [profile] if isinstance(profile, str) else profile
    without_phi = (
        [name for name in asked if name not in OF_AMOUNT] if pd.api.types.is_list_like(asked) else asked
    )
    tables = [
        report.tidy(part, level, each) for part, each in zip(parts_of(fit), [without_phi, asked], strict=True)
    ]
    return pd.concat(
        [table.assign(part=name) for name, table in zip(PARTS, tables, strict=True)], ignore_index=True
    )


def summary(fit: AnyRecord, table: pd.DataFrame) -> report.Text:
    """`report.summary`, which for a delta fit has both parts'. `table` is `tidy`'s."""
    if isinstance(fit, FitRecord):
        return report.summary(fit, table)
    lines = [
        f"{fit.observations.family} fit of {fit.amount.observations.design.formula}",
        f"{fit.amount.nobs:,} of the {fit.nobs:,} observations are positive; the parts' log-likelihoods sum to "
        f"{fit.presence.loglik + fit.amount.loglik:.2f}",
    ]
    for name, part in zip(PARTS, parts_of(fit), strict=True):
        own = table[table["part"] == name].drop(columns="part")
        lines += ["", name.title(), "-" * len(name), report.summary(part, own)]
    return report.Text("\n".join(lines))
