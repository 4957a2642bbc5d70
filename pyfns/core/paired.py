"""Two linear predictors in one latent model.

Each has its own terms and hyperparameters. A site says under `SELECTOR` how much of each it sees, so a row can be the
first predictor, the second, or their sum.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from .densities import Density
from .latent.dense import DenseTerm
from .latent.fixed import FixedEffects
from .latent.mappers import Mapper, Placement
from .parameters import Parameter, Table
from .sites import Sites
from .structure import Structure

PARTS = ("presence", "amount")
SELECTOR = "(predictors)"
FIRST, SECOND, SUM = 0, 1, 2
_SELECTORS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])


def seeing(sites: Sites, which: int) -> Sites:
    """The `sites` of one predictor, as sites of the pair that see the `FIRST`, the `SECOND` or their `SUM`.

    Both predictors have the same design. The offset belongs to the first.
    """
    selector = _SELECTORS[which]
    return replace(
        sites,
        X=np.hstack([sites.X * selector[0], sites.X * selector[1]]),
        offset=sites.offset * selector[0],
        inputs={**sites.inputs, SELECTOR: np.tile(selector, (len(sites), 1))},
    )


def stacked(sites: Sites) -> Sites:
    """Each of the `sites` three times: for the first predictor, for the second, and for their sum."""
    return seeing(sites, FIRST).then(seeing(sites, SECOND)).then(seeing(sites, SUM))


@dataclass(frozen=True)
class _Selected:
    """A `mapper` of the predictor `part`."""

    mapper: Mapper
    part: int

    def __call__(self, sites: Sites) -> Placement:
        placement = self.mapper(sites)
        return placement._replace(weights=placement.weights * sites.inputs[SELECTOR][:, [self.part]])


class _SelectedDense(DenseTerm):
    """A dense `term` of the predictor `part`."""

    def __init__(self, term: DenseTerm, part: int) -> None:
        self.term, self.part, self.name, self.parameters = term, part, term.name, term.parameters

    def columns(self, sites: Sites) -> np.ndarray:
        return self.term.columns(sites) * sites.inputs[SELECTOR][:, [self.part]]

    def precision(self, theta: np.ndarray) -> np.ndarray:
        return self.term.precision(theta)

    def precision_slopes(self, theta: np.ndarray) -> np.ndarray:
        return self.term.precision_slopes(theta)

    def remainder(self, theta: np.ndarray, sites: Sites) -> np.ndarray:
        return self.term.remainder(theta, sites) * sites.inputs[SELECTOR][:, self.part]


def _within(part: str, parameter: Parameter) -> Parameter:
    """The hyperparameter as the pair has it. Its name begins with its `part`, under which its beliefs are too."""

    def prior(beliefs: Mapping[str, Any]) -> Density:
        bound = {f"ns_{own}": beliefs[f"ns_{part}:{own}"]} if (own := parameter.penalty) else {}
        return parameter.prior({**beliefs[part], **bound})

    names: dict[str, Any] = {
        field: f"{part}:{value}"
        for field in ("name", "penalty", "above")
        if (value := getattr(parameter, field))
    }
    terms = None if parameter.terms is None else tuple(f"{part}:{term}" for term in parameter.terms)
    return replace(parameter, prior=prior, terms=terms, partial_on=(), **names)


@dataclass(frozen=True, eq=False)
class PairedStructure(Structure):
    """The terms of both `parts`, with the second's `observation` model. Subgrid variances stay with the parts."""

    parts: tuple[Structure, ...] = ()

    @classmethod
    def of(cls, first: Structure, second: Structure) -> PairedStructure:
        parts = first, second
        return cls(
            (first if first.has_field else second).elements,
            sparse=(*first.sparse, *second.sparse),
            observation=replace(second.observation, subgrids=()),
            dense=tuple(_SelectedDense(term, k) for k, part in enumerate(parts) for term in part.dense),
            parts=parts,
        )

    @property
    def mappers(self) -> list[Mapper]:
        return [_Selected(mapper, k) for k, part in enumerate(self.parts) for mapper in part.mappers]

    @property
    def has_field(self) -> bool:
        """Only its parts have a main field."""
        return False

    @cached_property
    def table(self) -> Table:
        own = (_within(name, p) for name, part in zip(PARTS, self.parts, strict=True) for p in part.table)
        return Table([*own, *(self.coefficients.parameters if self.coefficients else ())])

    @cached_property
    def entries(self) -> list[np.ndarray]:
        """For each part, where `theta` has the entries of its own `theta`."""
        return [
            np.hstack([np.zeros(0, int), *(self.table[f"{name}:{p.name}"] for p in part.table)])
            for name, part in zip(PARTS, self.parts, strict=True)
        ]

    @cached_property
    def places(self) -> dict[Any, np.ndarray]:
        places = {
            component: entries[own]
            for part, entries in zip(self.parts, self.entries, strict=True)
            for component, own in part.places.items()
        }
        places |= {term: places[term.term] for term in self.dense if isinstance(term, _SelectedDense)}
        outer = self.coefficients
        return places | ({outer: self.table.places(outer.parameters)} if outer else {})

    def numbers(self, part: int) -> np.ndarray:
        """For each term of a part, its number among the pair's."""
        own, before = self.parts[part], self.parts[:part]
        sparse = sum(len(each.sparse) for each in before)
        dense = len(self.sparse) + sum(len(each.dense) for each in before)
        return np.r_[sparse + np.arange(len(own.sparse)), dense + np.arange(len(own.dense))]

    def family_design(self, n: int, inputs: Mapping[str, np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
        design = self.parts[SECOND].family_design(n, inputs)
        return [(self.entries[SECOND][places], columns) for places, columns in design]


@dataclass(frozen=True, eq=False)
class PairedFixedEffects(FixedEffects):
    """The fixed effects of both `parts`, each under its own prior. `X` is the user's design at the pair's sites."""

    parts: tuple[FixedEffects, ...] = ()
    X: np.ndarray | None = None

    @cached_property
    def design(self) -> np.ndarray:
        return self.X @ self.to_coef

    @cached_property
    def to_coef(self) -> np.ndarray:
        return block_diag(*(part.to_coef for part in self.parts))

    @cached_property
    def least_squares(self) -> np.ndarray:
        return np.concatenate([part.least_squares for part in self.parts])

    @cached_property
    def mean(self) -> np.ndarray:
        return np.concatenate([part.mean for part in self.parts])

    def precision(self, theta: np.ndarray) -> np.ndarray:
        return block_diag(*(part.precision(theta) for part in self.parts))

    @property
    def log_prior_scale(self) -> float:
        return sum(part.log_prior_scale for part in self.parts)
