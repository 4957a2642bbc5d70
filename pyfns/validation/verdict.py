"""A comparison in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pyfns.errors import listed
from pyfns.inference.record import FitRecord
from pyfns.inference.scoring import TITLES

_FRACTIONAL, _NONSTATIONARY = "fractional smoothness", "non-stationarity"


def verdict(
    table: pd.DataFrame, fits: Mapping[Any, FitRecord], score: str, refit: bool, unconverged: list[Any]
) -> str:
    sentences = [_ranking(table, score)]
    if _differ_only_in_class(table, fits):
        sentences.append(_flexibility(table))
    if not refit:
        sentences.append("The parameters were not refitted, which favours the models with more of them.")
    if unconverged:
        sentences.append(f"Take care: some fits of {listed(unconverged)} did not converge.")
    return " ".join(sentences)


def _ranking(table: pd.DataFrame, score: str) -> str:
    best, worse = table[score].idxmin(), table["clearly_worse"]
    lowest = f"the lowest {TITLES[score]}"

    def lead_over(rows: pd.DataFrame) -> str:
        name, row = next(rows.sort_values("difference").iterrows())
        return f"{row['difference']:.2g} below that of {name} (standard error {row['std_error']:.2g})"

    if not worse.any():
        others = table.drop(index=[best])
        return f"There is no clear difference between the models: {best} has {lowest}, {lead_over(others)}."
    tied = [name for name in table.index[~worse] if name != best]
    if not tied:
        return f"{best} predicts best: it has {lowest}, {lead_over(table[worse])}."
    return (
        f"{best} has {lowest}, but is not clearly better than {listed(tied, 'or')}. "
        f"{listed(table.index[worse])} {'is' if worse.sum() == 1 else 'are'} clearly worse."
    )


def _differ_only_in_class(table: pd.DataFrame, fits: Mapping[Any, FitRecord]) -> bool:
    """Otherwise a gain could come from a covariate or a finer mesh."""

    def rest(fit: FitRecord) -> tuple[Any, ...]:
        rows, model = fit.observations, fit.model
        known_sd = None if rows.known_sd is None else rows.known_sd.tobytes()
        return (
            rows.X.tobytes(),
            rows.replicate.tobytes(),
            known_sd,
            fit.mesh,
            model.background,
            model.anisotropic,
        )

    classes = table["class"]
    return classes.is_unique and "NF-S" in set(classes) and len(set(map(rest, fits.values()))) == 1


def _flexibility(table: pd.DataFrame) -> str:
    """The data need what all the unbeaten models have."""
    has = pd.DataFrame(
        {_FRACTIONAL: table["class"].str.startswith("F-"), _NONSTATIONARY: table["class"].str.endswith("-NS")}
    )
    has = has.loc[:, has.any()]
    unbeaten = has[~table["clearly_worse"]]
    simplest = min(unbeaten.index, key=lambda name: (has.loc[name].sum(), table["difference"][name]))
    needed, spare = list(has.columns[unbeaten.all()]), list(has.columns[~unbeaten.all()])
    if not has.loc[simplest].any():
        return f"The data show no clear need for {listed(spare, 'or')}: {simplest} is enough."
    if not needed:
        return f"The data need {listed(spare, 'or')}, but do not say which: use {simplest}."
    if len(needed) == 2 and len(table) < 4:
        return (
            f"The data need more than NF-S: use {simplest}. Compare all four classes to see which part helps."
        )
    rest = f", and show no clear need for {spare[0]}" if spare else ""
    return f"The data need {listed(needed)}{rest}: use {simplest}."
