"""Several models of the same data on the same folds, in one table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, msg
from pyfns.inference.record import FitRecord
from pyfns.inference.report import Text
from pyfns.inference.scoring import pointwise
from pyfns.models.model import class_name
from pyfns.validation import score_differences
from pyfns.validation.cross_validation import score_rows, validate_all
from pyfns.validation.networks import Future
from pyfns.validation.schemes import Replicates, split
from pyfns.validation.verdict import verdict


def compare_fits(
    fits: Mapping[Any, FitRecord],
    folds: Any,
    refit: bool,
    seed: Any,
    executor: Any,
    score: str,
    progress: bool | None,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """The table of a comparison, and its other attributes by name."""
    _require_same_data(fits, isinstance(folds, Replicates))
    observations = max(
        (fit.observations for fit in fits.values()),
        key=lambda rows: (isinstance(folds, Future) and rows.extras.time is not None, len(rows.labels)),
    )
    plan = split(observations, folds, seed)
    validations = validate_all(fits, plan, refit, executor, progress)

    common = np.all([v.predictions["mean"].notna() for v in validations.values()], axis=0)
    if not common.any():
        raise InputError(
            "No row can be predicted by all the models.", "Use other folds, or merge rare levels."
        )
    frames = {name: v.predictions[common] for name, v in validations.items()}
    first = next(iter(validations.values()))
    pairs = score_differences.pairwise(
        {name: pointwise(*f[["observed", "mean", "sd_obs"]].to_numpy().T) for name, f in frames.items()},
        score_differences.groupings(observations, plan.units, first._rows[common]),
    )
    table, description = _table(fits, frames, pairs[pairs["score"] == score], score), first.description
    unconverged = [name for name, v in validations.items() if not v.folds["converged"].all()]
    if not common.all():
        description += f", on the {common.sum():,} rows that every model predicts"
    return table, {
        "verdict": Text(verdict(table, pairs, fits, score, plan.refits(refit), unconverged)),
        "score": score,
        "best": table[score].idxmin(),
        "differences": pairs,
        "validations": validations,
        "description": description,
    }


def _table(
    fits: Mapping[Any, FitRecord], frames: Mapping[Any, pd.DataFrame], pairs: pd.DataFrame, score: str
) -> pd.DataFrame:
    records = [
        {"class": class_name(fit.model), "parameters": fit.df} | score_rows(frames[name])
        for name, fit in fits.items()
    ]
    table = pd.DataFrame(records, pd.Index(list(fits), name="model"))
    to_best = pairs[pairs["against"] == table[score].idxmin()].set_index("model")
    for column in ("difference", "std_error", "margin"):
        table[column] = to_best[column].reindex(table.index, fill_value=0.0)
    table["clearly_worse"] = table.index.isin(pairs["model"][pairs["clear"] & (pairs["difference"] > 0)])
    return table


def _require_same_data(fits: Mapping[Any, FitRecord], same_replicates: bool) -> None:
    (first, a), *others = ((name, fit.observations) for name, fit in fits.items())
    for name, b in others:
        both = f"{first!r} and {name!r}"
        if len(a.y) != len(b.y):
            raise InputError(
                f"{both} were fitted to different data: {len(a.y):,} and {len(b.y):,} rows.",
                "Fit all the models to the same rows; if a covariate has missing values, drop those rows "
                "first.",
            )
        if np.abs(a.coords - b.coords).max() > 1e-9 * np.ptp(a.coords, axis=0).max():
            raise InputError(
                f"{both} were fitted to different data: their locations differ.",
                "Fit all the models to the same rows, in the same order and coordinates.",
            )
        if np.abs(a.y - b.y).max() > 1e-9 * np.ptp(a.y):
            raise InputError(
                f"{both} have different responses ({a.design.response} and {b.design.response}, with other "
                "values), so their scores cannot be compared.",
                "Fit the same response, with the same transform.",
            )
        if same_replicates and not np.array_equal(a.replicate, b.replicate):
            raise InputError(f"{both} have different replicates.", msg("Fit both with the same `repl`."))
