"""Mappers, which say how each observation depends on the nodes of a sparse term."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..elements import Elements
from ..sites import Sites


class Placement(NamedTuple):
    """Each site's value is the sum of `weights` (n, k) times the term at its `nodes` (n, k).

    Sites with different codes of `replicate` (n,) see independent replicates of the term.
    """

    replicate: np.ndarray
    nodes: np.ndarray
    weights: np.ndarray


class Mapper(Hashable, Protocol):
    """Terms whose mappers are equal share their nodes in the sparse system."""

    def __call__(self, sites: Sites) -> Placement: ...


@dataclass(frozen=True)
class AtLocations:
    """A field's value at each location, by linear interpolation. Each of the data's replicates has its own field."""

    elements: Elements

    def __call__(self, sites: Sites) -> Placement:
        return Placement(sites.replicate, self.elements.triangles[sites.triangle], sites.weights)


@dataclass(frozen=True)
class ByLevel:
    """One value for each level, whose codes are the first column of the inputs under `label`.

    With `units` a level has that many nodes, whose weights are the other columns of the inputs over those.
    """

    label: str
    units: tuple[float, ...] = ()

    def __call__(self, sites: Sites) -> Placement:
        inputs = sites.inputs[self.label]
        weights = inputs[:, 1:] / self.units if self.units else np.ones((len(sites), 1))
        return Placement(inputs[:, 0].astype(np.int64), np.indices(weights.shape)[1], weights)


@dataclass(frozen=True)
class ByReplicate:
    """One value for each of the data's replicates."""

    def __call__(self, sites: Sites) -> Placement:
        return Placement(sites.replicate, np.zeros((len(sites), 1), np.int64), np.ones((len(sites), 1)))


@dataclass(frozen=True)
class Multiplied:
    """Another `mapper`'s values times a covariate, which is the one column of the inputs under `label`."""

    mapper: Mapper
    label: str

    def __call__(self, sites: Sites) -> Placement:
        placement = self.mapper(sites)
        return placement._replace(weights=placement.weights * sites.inputs[self.label])
