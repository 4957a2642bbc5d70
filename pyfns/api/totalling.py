"""`Fit.total`'s arguments: from the user's table to cells with areas and groups."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pyfns import geo
from pyfns.errors import InputError, arg, msg, name_rows, warn
from pyfns.inference import reliability
from pyfns.inference.delta import AnyRecord, parts_of
from pyfns.inference.posterior.mixtures import Held, mixed_totals
from pyfns.inference.totals import COLUMNS, cell_weights, totals
from pyfns.inputs.preparing import per_row
from pyfns.support import arguments
from pyfns.variables.columns import as_frame, as_numbers, column, missing


def _areas(table: pd.DataFrame, area: Any) -> np.ndarray:
    if not isinstance(area, str) and not pd.api.types.is_list_like(area):
        return np.full(len(table), arguments.number(area, "area"))
    areas = as_numbers(per_row(table, area, "area")[0], arg("area"))
    if (bad := ~(areas >= 0)).any():
        raise InputError(
            msg("`area` is missing or negative in {}.", name_rows(bad, table.index)),
            "Give each cell an area of zero or more.",
        )
    return areas


def _groups(table: pd.DataFrame, by: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct values of the columns `by`, in order, and each row's place among them."""
    names = [] if by is None else list(dict.fromkeys(by)) if pd.api.types.is_list_like(by) else [by]
    if not names:
        return pd.DataFrame(index=[0]), np.zeros(len(table), int)
    keys = pd.DataFrame({name: column(table, name, arg("by")).array for name in names})
    for name, values in keys.items():
        if name in COLUMNS:
            raise InputError(msg("`by` names {!r}, which the result has too.", name), "Rename that column.")
        if missing(values).any():
            raise InputError(
                msg("{!r} is missing in {}.", name, name_rows(missing(values), table.index)),
                "Give each cell a group, or drop those cells.",
            )
    codes = keys.groupby(names, observed=True).ngroup().to_numpy()
    return keys.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True), codes


def total(
    fit: AnyRecord, newdata: Any, area: Any, by: Any, average: Any, level: Any, held: Held | None = None
) -> pd.DataFrame:
    """See `Fit.total`. A posterior gives the fits that are `held` at its draws."""
    average, level = arguments.flag(average, "average"), arguments.number(level, "level", below=1)
    cells = replace(fit.observations, noise_sd=None).new_data(newdata)
    fit.observations.warn_without_trials(cells)
    if not len(cells.index):
        raise InputError(msg("`newdata` has no rows."), "Give the cells to add up.")
    bare = isinstance(newdata, np.ndarray | list | tuple | pd.Series)
    table = pd.DataFrame(index=cells.index) if bare else geo.without_geometry(as_frame(newdata, "newdata"))
    areas, (keys, codes) = _areas(table, area), _groups(table, by)
    if (empty := (np.bincount(codes, areas) == 0)[codes]).any():
        raise InputError(
            msg("`area` is zero in a whole group: {}.", name_rows(empty, table.index)), "Drop those cells."
        )
    if not average:
        reliability.warn_of_double_counting(fit.observations, cells, areas, codes)
    shares = cell_weights(areas, codes, average) / fit.observations.unit(cells)
    found = totals(fit, cells, shares, codes)
    table = found.table(level)
    if held is not None:
        table = table.assign(**mixed_totals([totals(each, cells, shares, codes) for each in held], level))
    elif not all(part.estimate.converged for part in parts_of(fit)):
        table[["std_error", "conf_low", "conf_high"]] = np.nan
        warn(
            "The fit did not converge, so its totals have no standard errors.",
            msg("Run `check()`, and fit again."),
        )
    last = parts_of(fit)[-1]
    if not reliability.warn_of_extrapolation(last.spec, last.coef, cells, found.predictor):
        reliability.warn_of_extrapolated_share(parts_of(fit)[0], cells, found.amounts, codes)
        reliability.warn_of_total_in_tail(fit.observations, cells, shares, codes, table)
    reliability.warn_of_biased_means(last)
    if found.empty.any():
        warn(
            msg(
                "Every observation is 0 in the level of a factor that {} belong to. ",
                name_rows(found.empty, cells.index),
            )
            + "Their estimate is near 0, and their upper limit is the level at which so many zeros become improbable.",
            "Report that limit, and not the estimate alone.",
        )
    return pd.concat([keys, table], axis=1)
