"""Random intercepts, `(1 | group)`: an independent normal effect for each level of a grouping column."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pyfns.core.densities import PCPrior
from pyfns.core.latent.base import term_sd
from pyfns.core.latent.independent import NormalEffects
from pyfns.core.latent.mappers import ByLevel
from pyfns.errors import InputError, listed, msg, name_rows, phrase, warn
from pyfns.terms.base import BAR, Setting, Term, TermSpec
from pyfns.variables import labels


@dataclass(frozen=True, eq=False)
class RandomIntercept(Term):
    """A row is encoded as the position of its level among the `known` ones. New levels have codes outside those."""

    known: tuple[Hashable, ...]

    kind, hyperparameters = BAR, ("group_sd",)
    defaults: ClassVar[Mapping[str, Any]] = {"intercept": True, "correlated": True}
    if_negligible = "Its levels do not differ: drop its term."

    @classmethod
    def checked(cls, spec: TermSpec) -> TermSpec:
        options = {**cls.defaults, **spec.options}
        if spec.inputs or len(spec.groups) != 1 or options != cls.defaults:
            raise InputError(
                "The formula has a |, and the only random effects are intercepts by one column, as in (1 | vessel).",
                "For nested groups, make a column that joins their labels"
                + phrase("", r=", with interaction()")
                + ".",
            )
        return replace(spec, label=f"1|{spec.groups[0]}", options=options)

    @classmethod
    def of(cls, group: str, known: Sequence[Hashable]) -> Self:
        return cls(cls.checked(TermSpec(BAR, groups=(group,))), tuple(known))

    @classmethod
    def learn(cls, spec: TermSpec, table: pd.DataFrame) -> Self:
        (group,) = spec.groups
        known = labels.distinct(table[group], f"The group {group!r}")
        if len(known) < 2:
            raise InputError(
                f"The group {group!r} has one level, so its intercept is a fixed one.", "Drop its term."
            )
        return cls(spec, known)

    @property
    def group(self) -> str:
        return self.spec.groups[0]

    @property
    def name(self) -> str:
        return f"group:{self.group}"

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        return _codes(table[self.group], self.known, self.group)[:, None]

    def latent(self, setting: Setting) -> NormalEffects:
        sd = replace(
            term_sd(self.label),
            name=f"group_sd:{self.group}",
            label=f"the SD of {self.group!r}",
            prior=lambda p: PCPrior(p["group_sd"]),
            within=("group_sd", self.group),
        )
        return NormalEffects(self.name, ByLevel(self.label), sd)

    def typical(self, values: np.ndarray) -> np.ndarray:
        """A level that the fit has not seen."""
        return np.array([-1])

    @property
    def levels(self) -> Mapping[str, tuple[Hashable, ...]]:
        return {self.group: self.known}

    def level_codes(self, values: np.ndarray) -> Mapping[str, np.ndarray]:
        return {self.group: values[:, 0]}

    def effects(self, values: np.ndarray) -> pd.DataFrame:
        _, first, counts = np.unique(values[:, 0], return_index=True, return_counts=True)
        table = pd.DataFrame(
            {"group": self.group, "level": pd.Index(self.known, tupleize_cols=False), "rows": counts}
        )
        return table.set_axis(pd.Index(first))

    @property
    def description(self) -> str:
        return f"a level of its own for each {self.group}"

    @classmethod
    def summary(cls, terms: Sequence[Self]) -> str:
        return (
            f"Random intercepts for {listed(f'{term.group} ({len(term.known):,} levels)' for term in terms)}"
        )

    def to_state(self) -> Any:
        return labels.to_json(self.known)

    @classmethod
    def from_state(cls, spec: TermSpec, state: Any) -> Self:
        return cls(spec, tuple(labels.from_json(state)))


def _codes(values: pd.Series, known: tuple[Hashable, ...], name: str) -> np.ndarray:
    """Positions in `known`. Each other label gets a code of its own beyond those."""
    spelt, seen = set(map(labels.spelling, known)), list(map(labels.plain, values.unique()))
    new = list(
        {labels.spelling(label): label for label in seen if labels.spelling(label) not in spelt}.values()
    )
    if near := labels.near_match(new, known):
        rows = name_rows((values.map(labels.spelling) == near[0]).to_numpy(), values.index)
        warn(
            msg(
                "The group {!r} has {!r} in {} of the new data, and had {!r} in the fit. ",
                name,
                near[0],
                rows,
                near[1],
            )
            + "It is taken as a new level, of which nothing is known.",
            "If they are one, spell it as in the fit.",
        )
    return labels.codes_of(values, [*known, *new], f"The group {name!r}", "level")
