"""Letting the formula's terms learn from the observations: from all of them, or from a fold's training rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pyfns.core.families import HURDLES, all_families, family_of
from pyfns.errors import InputError, listed, msg
from pyfns.inputs.extras import encoded, term_table
from pyfns.inputs.observations import Observations
from pyfns.inputs.responses import initial_predictor
from pyfns.support.columns import independent_of
from pyfns.terms import KINDS, Guide, Term


def _guide(rows: Observations) -> Guide:
    """Both parts of a hurdle model share their terms, so its guide is a transform of the zeros and the rest alike."""
    if rows.family in HURDLES:
        rate = rows.y * np.exp(-rows.extras.offset_or_zero)
        predictor = np.log1p(rate / np.quantile(rate[rate > 0], 0.25)) if rate.any() else rate
    else:
        predictor = initial_predictor(rows)
    points = rows.surface.frame(rows.coords)[0](rows.coords) if rows.spatial else None
    return Guide(
        predictor, rows.X[:, : len(rows.design.own_columns)], points, rows.extras.time, rows.replicate
    )


def with_terms(rows: Observations, data: pd.DataFrame) -> Observations:
    """The rows with their terms, and with the fixed effects that those add. `data` has their columns."""
    specs = [special.spec for special in rows.design.parsed.specials]
    guide = _guide(rows)
    for spec, inputs in zip(specs, rows.design.term_inputs(data), strict=True):
        table = term_table(spec, inputs, data)
        term = KINDS[spec.kind].guided(spec, table, guide)
        require_dispersion(rows.family, term)
        values, fixed = encoded(term, table)
        rows = rows.with_term(term, values)
        if fixed.shape[1]:
            fixed = fixed.loc[:, independent_of(rows.X, fixed.to_numpy())]
            design = rows.design
            design = replace(
                design, columns=(*design.columns, *fixed), appended=design.appended + fixed.shape[1]
            )
            rows = replace(rows, X=np.hstack([rows.X, fixed.to_numpy()]), design=design)
    return rows


def require_dispersion(family: str, term: Term) -> None:
    """Raise if the term acts on a dispersion that the family lacks."""
    if term.dispersion and not family_of(family).takes_dispersion:
        families = [repr(name) for name, traits in all_families().items() if traits.takes_dispersion]
        raise InputError(
            msg("`dispersion` is given, and the family {!r} has no dispersion.", family),
            msg("Leave it out, or set `family` to {}.", listed(families, "or")),
        )


def relearnt(rows: Observations, training: np.ndarray) -> Observations:
    """All the `rows`, with terms that have seen only those at the positions `training`."""
    if all(type(term).relearnt is Term.relearnt for term in rows.roles.terms):
        return rows
    guide, terms, values = _guide(rows.take(training)), [], []
    data = rows.table
    for (term, old), inputs in zip(rows.terms, rows.design.term_inputs(data), strict=True):
        table = term_table(term.spec, inputs, data)
        terms.append(new := term.relearnt(table.iloc[training], guide))
        values.append(old if new is term else new.encode(table))
    return _with(rows, terms, values)


def with_terms_of(rows: Observations, source: Observations) -> Observations:
    """The `rows` with what the terms of `source` have learnt. Their own keep their options."""
    pairs = zip(rows.roles.terms, source.roles.terms, strict=True)
    return _with(rows, [replace(learnt, spec=own.spec) for own, learnt in pairs], source.extras.terms)


def _with(rows: Observations, terms: Sequence[Term], values: Sequence[np.ndarray]) -> Observations:
    return replace(
        rows, roles=replace(rows.roles, terms=tuple(terms)), extras=replace(rows.extras, terms=tuple(values))
    )
