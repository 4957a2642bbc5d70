"""Predicting each fold from the rest, and scoring the predictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pyfns.errors import InputError, abridged, msg, name_rows, warn
from pyfns.inference.record import FitRecord
from pyfns.inference.scoring import scores
from pyfns.inputs import labels
from pyfns.support.parallel import run_all
from pyfns.validation import holdout
from pyfns.validation.schemes import Split


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    scores : as `pyfns.scores` gives them, over all the held-out rows, with the noise in the variance.
    predictions : `observed`, `mean`, `sd`, `sd_obs` and `fold`, with the index and order of the rows used.
        Under `Replicates` it has the scored rows once for each count, which is in the column `given`.
    folds : for each fold, its `rows`, whether its fit `converged`, its `evaluations` and its estimates.
    by_given : under `Replicates`, the scores for each count of given points. Otherwise None.
    description : the scheme, in words.
    """

    scores: dict[str, float]
    predictions: pd.DataFrame
    folds: pd.DataFrame
    by_given: pd.DataFrame | None
    description: str
    _rows: np.ndarray = field(repr=False)

    def __repr__(self) -> str:
        table = pd.DataFrame([self.scores], [""]) if self.by_given is None else self.by_given
        lines = [f"Cross-validation: {self.description}", table.to_string(float_format="{:.4g}".format)]
        if failed := int((~self.folds["converged"]).sum()):
            lines.append(f"The fit did not converge in {failed} of the {len(self.folds)} folds.")
        if lacking := int(self.predictions["mean"].isna().sum()):
            lines.append(f"Rows that could not be predicted, and are not scored: {lacking:,}.")
        return "\n".join(lines)


def validate_all(
    fits: Mapping[Any, FitRecord], plan: Split, refit: bool, executor: Any, progress: bool | None
) -> dict[Any, CrossValidation]:
    """Fits of the same rows on the same folds, as one batch of tasks."""
    refit = plan.refits(refit)
    tasks = [
        holdout.Task(fit, fold, refit, executor is not None) for fit in fits.values() for fold in plan.folds
    ]
    for task in tasks if refit else ():
        holdout.require_refittable(task.fit.observations, task.fold)
    outcomes, size = dict(run_all(holdout.run, tasks, executor, progress)), len(plan.folds)
    return {
        name: _gather(fit, name, plan, refit, [outcomes[i * size + k] for k in range(size)])
        for i, (name, fit) in enumerate(fits.items())
    }


def score_rows(predictions: pd.DataFrame) -> dict[str, float]:
    """The scores of the rows that have a prediction."""
    rows = predictions[predictions["mean"].notna().to_numpy()]
    return scores(rows["observed"], rows["mean"], rows["sd_obs"])


def _gather(
    fit: FitRecord, name: Any, plan: Split, refit: bool, outcomes: list[holdout.Outcome]
) -> CrossValidation:
    observations, whose = fit.observations, f" of {name!r}" if name != "" else ""
    names = pd.Index([fold.label for fold in plan.folds], name="fold", tupleize_cols=False)
    frame = pd.concat([outcome.predictions.assign(fold=k) for k, outcome in enumerate(outcomes)])
    frame = frame.sort_values(["given", "row"])
    rows, by_given = frame["row"].to_numpy(), None
    frame = frame.assign(observed=observations.y[rows], fold=names[frame["fold"].to_numpy()])
    frame = frame[["observed", "mean", "sd", "sd_obs", "fold", "given"]].set_axis(observations.index[rows])

    lacking = np.unique(rows[frame["mean"].isna()])
    cause = "the other folds lack their factor level, or do not determine their fixed effects"
    if frame["mean"].isna().all():
        raise InputError(f"No row{whose} can be predicted: {cause}.", "Use other folds, or drop that term.")
    if lacking.size:
        warn(
            msg("The scores{} leave out {}: {}.", whose, name_rows(lacking, observations.index), cause),
            "Merge rare levels, or use other folds.",
        )
    if frame["given"].any():
        predicted = frame[frame["mean"].notna().to_numpy()]
        counts = {count: score_rows(part) for count, part in predicted.groupby(predicted["given"].to_numpy())}
        by_given = pd.DataFrame.from_dict(counts, orient="index").rename_axis("given")
    else:
        frame = frame.drop(columns="given")

    troubles = {
        labels.spelling(label): o.trouble for label, o in zip(names, outcomes, strict=True) if o.trouble
    }
    if troubles:
        warn(
            f"The fit{whose} did not converge in {len(troubles)} of the {len(names)} folds "
            f"({abridged(troubles)}): {next(iter(troubles.values()))}. They are scored where it stopped.",
            "Try a simpler model or stronger priors.",
        )
    table = [
        {"rows": len(fold.held), "converged": o.trouble is None, "evaluations": o.evaluations} | o.estimates
        for fold, o in zip(plan.folds, outcomes, strict=True)
    ]
    description = f"{plan.description}, {'refitted' if refit else 'not refitted'}"
    return CrossValidation(score_rows(frame), frame, pd.DataFrame(table, names), by_given, description, rows)
