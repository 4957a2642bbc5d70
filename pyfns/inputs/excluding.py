"""The argument `exclude`: terms that a prediction holds at zero."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd

from pyfns.core.sites import FIELDS
from pyfns.errors import InputError, msg, shown, suggest
from pyfns.inputs.design import variables_of
from pyfns.inputs.observations import Excluded, Observations
from pyfns.terms.base import in_any_language

_FIELD = "field"


def without(rows: Observations, exclude: Any) -> Observations:
    """The same rows, whose new data hold some terms at zero: those of these labels or groupings, or the fields."""
    names = [exclude] if isinstance(exclude, str) else [] if exclude is None else exclude
    if not pd.api.types.is_list_like(names) or not all(isinstance(name, str) for name in names):
        raise InputError(
            msg("`exclude` is {}.", shown(exclude)),
            "Give a term's label, such as 's(depth)', or a list of them.",
        )
    known = _known(rows)
    spelt = {_spelling(name): labels for name, labels in known.items()}
    for name in (name for name in names if _spelling(name) not in spelt):
        remedy = suggest(name, known) if known else "Leave it out: the model has only fixed effects."
        if name in rows.design.variables or name in rows.design.columns:
            remedy += " A fixed effect is not excluded: set its covariate in the new data."
        raise InputError(msg("`exclude` has {!r}, which is no term of this fit.", name), remedy)
    labels = frozenset(label for name in names for label in spelt[_spelling(name)])
    return replace(rows, excluded=_excluded(rows, labels)) if labels else rows


def _excluded(rows: Observations, labels: frozenset[str]) -> Excluded:
    design, roles, parsed = rows.design, rows.roles, rows.design.parsed
    gone = {term.label: term for term in roles.terms if labels.issuperset(term.effect_labels)}
    kept = [special for special in parsed.specials if special.spec.label not in gone]
    used = [
        *parsed.factors.values(),
        *parsed.offsets,
        *(each for special in kept for each in special.covariates),
    ]
    needed = {*variables_of(used), *(name for special in kept for name in special.spec.groups)}
    roles_of_columns = {rows.repl, roles.time, roles.trials, rows.noise_sd}
    fitted = {name: rows.covariate(name) for name in (*design.variables, *roles.groups) if name not in needed}
    stand_ins = [(name, pd.Series(own).dropna().iloc[0]) for name, own in fitted.items() if own is not None]
    optional: list[tuple[Hashable, Any]] = []
    in_time = any(term.varies_in == "time" and term.label not in gone for term in roles.terms)
    if (FIELDS in labels or not rows.spatial) and not in_time:
        optional += [] if rows.repl is None else [(rows.repl, rows.labels[0])]
        optional += (
            [] if roles.times is None else [(roles.time, roles.calendar.as_given(roles.times[-1:])[0])]
        )
    leads = tuple(lead for label in gone for lead in (f"{label}:", f"{label}["))
    return Excluded(
        labels,
        frozenset(term.name for term in gone.values()) | (labels & {FIELDS}),
        tuple(name for name in design.columns[len(design.own_columns) :] if name.startswith(leads)),
        tuple(each for each in stand_ins if each[0] not in roles_of_columns),
        tuple(each for each in optional if each[0] not in needed),
    )


def _spelling(label: str) -> str:
    """Without spaces, and without the brackets of (1 | vessel)."""
    label = in_any_language(label).replace(" ", "").replace("||", "|")
    return label[1:-1] if label.startswith("(") and label.endswith(")") else label


def _known(rows: Observations) -> dict[str, set[str]]:
    """All that `exclude` takes, each with the labels that it stands for."""
    terms, known = [term for term in rows.roles.terms if term.in_formula], dict[str, set[str]]()
    for term in terms:
        for name in (term.label, *term.spec.groups):
            known.setdefault(name, set()).update(term.effect_labels)
        known |= {label: {label} for label in term.effect_labels}
    known.pop(_FIELD, None)
    if rows.spatial:
        known[_FIELD] = {FIELDS, *(term.label for term in terms if term.varies_in == "space")}
    return known
