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
    """One value for each level, whose codes are the first column of the inputs under `label`."""

    label: str

    def __call__(self, sites: Sites) -> Placement:
        n = len(sites)
        return Placement(sites.inputs[self.label][:, 0], np.zeros((n, 1), np.int64), np.ones((n, 1)))
