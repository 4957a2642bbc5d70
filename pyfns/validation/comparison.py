"""`compare`: several models of the same data on the same folds, in one table."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyfns import arguments
from pyfns.errors import InputError
from pyfns.model import class_name
from pyfns.report import Text
from pyfns.result import Fit
from pyfns.scoring import TITLES, pointwise
from pyfns.validation import differences
from pyfns.validation.crossing import CrossValidation, score_rows, validate_all
from pyfns.validation.schemes import Replicates, split
from pyfns.validation.verdict import verdict

_OPTIONS = ("folds", "refit", "seed", "executor", "score", "progress")


class Comparison(pd.DataFrame):
    """What `compare` returns: a data frame with a row per model. What is derived from it is a plain one.

    The columns are the model's `class` and number of `parameters`; its held-out scores; the `difference` of
    the deciding score from the best model's, with its `std_error` and the `margin` that a clear difference
    must exceed; and whether it is `clearly_worse` than some other model.

    Attributes
    ----------
    verdict : the outcome, in words.
    score : the name of the deciding score.
    best : the name of the model where that is lowest.
    differences : for each `score`, `model` and model to set it `against`: the `difference`, `std_error` and
        `margin`, and whether it is `clear`.
    validations : each model's `CrossValidation`, by name.
    description : the scheme, in words.
    """

    _metadata = ["verdict", "score", "best", "differences", "validations", "description"]  # noqa: RUF012
    verdict: Text
    score: str
    best: Any
    differences: pd.DataFrame
    validations: dict[Any, CrossValidation]
    description: str

    @property
    def table(self) -> pd.DataFrame:
        """The table alone."""
        return pd.DataFrame(self, copy=True)

    def plot(self, **options: Any) -> Any:
        """A Matplotlib figure of the differences. `table.plot` is pandas' own."""
        from pyfns import plotting

        return plotting.comparison(self, **options)

    def __repr__(self) -> str:
        shown = self.table.drop(columns=["mae", "interval_score", "margin"], errors="ignore")
        body = shown.rename_axis(None).to_string(float_format="{:.4g}".format)
        verdict = textwrap.fill(self.verdict, 100, break_on_hyphens=False)
        return f"Held-out scores: {self.description}\n\n{body}\n\n{verdict}"

    def _repr_html_(self) -> str:
        return f"{self.table.to_html(float_format='{:.4g}'.format)}<p>{html.escape(self.verdict)}</p>"


def compare(
    fits: Mapping[Any, Fit] | None = None,
    *unnamed: Any,
    folds: Any = 5,
    refit: bool = True,
    seed: Any = None,
    executor: Any = None,
    score: str = "crps",
    progress: bool | None = None,
    **named: Fit,
) -> Comparison:
    """Cross-validate fits of the same data on the same folds, and say which predicts best.

    Give the fits by keyword, as in `compare(simple=a, flexible=b)`, or in a dict. `score` decides the
    verdict: "crps", "log_score", "rmse", "mae" or "interval_score". The other arguments are those of
    `cross_validate`.

    Errors at nearby points, or in one replicate, go together. A standard error is therefore the largest of
    those from grouping the rows by themselves, by area, by replicate, and by block or label.
    """
    fits, score = _checked(unnamed or fits, named), arguments.choice(score, "score", TITLES)
    _require_same_data(fits, isinstance(folds, Replicates))
    observations = max(
        (fit._setting.observations for fit in fits.values()), key=lambda rows: len(rows.labels)
    )
    plan = split(observations, folds, seed)
    validations = validate_all(fits, plan, refit, executor, progress)

    common = np.all([v.predictions["mean"].notna() for v in validations.values()], axis=0)
    if not common.any():
        raise InputError("No row can be predicted by all the models. Use other folds, or merge rare levels.")
    frames = {name: v.predictions[common] for name, v in validations.items()}
    first = next(iter(validations.values()))
    pairs = differences.pairwise(
        {name: pointwise(*f[["observed", "mean", "sd_obs"]].to_numpy().T) for name, f in frames.items()},
        differences.groupings(observations, plan.units, first._rows[common]),
    )
    result = Comparison(_table(fits, frames, pairs[pairs["score"] == score], score))
    unconverged = [name for name, v in validations.items() if not v.folds["converged"].all()]
    result.verdict = Text(verdict(result, fits, score, refit, unconverged))
    result.score, result.best, result.differences = score, result[score].idxmin(), pairs
    result.validations = validations
    result.description = first.description
    if not common.all():
        result.description += f", on the {common.sum():,} rows that every model predicts"
    return result


def _table(
    fits: Mapping[Any, Fit], frames: Mapping[Any, pd.DataFrame], pairs: pd.DataFrame, score: str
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


def _checked(fits: Any, named: dict[str, Any]) -> dict[Any, Fit]:
    if fits is not None and not isinstance(fits, Mapping):
        raise InputError(
            "Name the fits, as in compare(simple=a, flexible=b) or compare({'NF-S': a, 'F-S': b})."
        )
    for name in named.keys() & (fits or {}).keys():
        raise InputError(f"Two fits have the name {name!r}. Rename one.")
    fits = {**(fits or {}), **named}
    for name, fit in fits.items():
        if not isinstance(name, str | int | float):
            raise InputError(f"A fit has the name {name!r}. Name each with a string or a number.")
        arguments.instance(
            fit, str(name), Fit, f"The other arguments of `compare` are {', '.join(_OPTIONS)}."
        )
    if len(fits) < 2:
        raise InputError(
            f"`compare` needs two fits or more, and has {len(fits)}. For one, use `cross_validate`."
        )
    return fits


def _require_same_data(fits: Mapping[Any, Fit], same_replicates: bool) -> None:
    (first, a), *others = ((name, fit._setting.observations) for name, fit in fits.items())
    for name, b in others:
        both = f"{first!r} and {name!r}"
        if len(a.y) != len(b.y):
            raise InputError(
                f"{both} were fitted to different data: {len(a.y):,} and {len(b.y):,} rows. Fit all the "
                "models to the same rows; if a covariate has missing values, drop those rows first."
            )
        if np.abs(a.coords - b.coords).max() > 1e-9 * np.ptp(a.coords, axis=0).max():
            raise InputError(
                f"{both} were fitted to different data: their locations differ. Fit all the models to the "
                "same rows, in the same order and coordinates."
            )
        if np.abs(a.y - b.y).max() > 1e-9 * np.ptp(a.y):
            raise InputError(
                f"{both} have different responses ({a.design.response} and {b.design.response}, with other "
                "values), so their scores cannot be compared. Fit the same response, with the same transform."
            )
        if same_replicates and not np.array_equal(a.replicate, b.replicate):
            raise InputError(f"{both} have different replicates. Fit both with the same `repl`.")
