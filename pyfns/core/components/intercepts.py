"""Random intercepts: a field on a mesh of one vertex, with an independent copy for each level."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array, namespace
from ..densities import Exponential
from ..elements import POINT
from ..parameters import Parameter, Section
from .base import Operator


@dataclass(frozen=True, eq=False)
class Intercepts:
    """The intercepts of the grouping column `name`, which is number `layer` among them."""

    name: str
    layer: int
    elements = POINT
    source = np.ones(1)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        sd = Parameter(
            f"group_sd:{self.name}",
            f"the SD of {self.name!r}",
            lambda p: Exponential(p["group_sd"]),
            Section.FURTHER,
            log=True,
            start=lambda s: s.spread / 3,
            median=lambda s: s.spread / 2,
            within=("group_sd", self.name),
        )
        return (sd,)

    def assemble(self, theta: Array) -> _Assembly:
        return _Assembly(Operator(np.ones(1), np.ones(1), namespace(theta).exp(theta), np.zeros((1, 1))))


@dataclass
class _Assembly:
    operator: Operator

    def pull_back(self, bar: Operator) -> np.ndarray:
        return bar.a * self.operator.a

    def push_forward(self, entries: np.ndarray) -> Operator:
        return Operator(np.zeros((1, 1)), np.zeros((1, 1)), self.operator.a[:, None], np.zeros((1, 1, 1)))
