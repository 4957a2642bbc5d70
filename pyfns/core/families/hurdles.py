"""Families of two parts: whether the response is positive, and how large it is where it is."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from .base import Family, FamilyTraits, Fault, Response


class HurdleFamily(FamilyTraits):
    """A hurdle model of two fits that share nothing: of whether the response is positive, and of the positive part."""

    zeros = True

    def __init__(self, name: str, presence: Family, positive: Family) -> None:
        self.name, self.presence, self.positive, self.link = name, presence, positive, positive.link
        self.discrete = positive.discrete
        self.description = (
            f"{'a count' if self.discrete else 'an amount'} that may be zero. One model gives the probability that "
            f"it is positive, on the {presence.link.name} scale, and another its mean where it is, on the "
            f"{positive.link.name} scale ({positive.name}). The maps show their product"
        )

    @property
    def takes_dispersion(self) -> bool:
        return self.positive.takes_dispersion

    def faults(self, rows: Response) -> Iterator[Fault]:
        """Those of the positive part, in the rows that are not zero."""
        for fault in self.positive.faults(rows):
            yield fault._replace(rows=fault.rows & (rows.y != 0))

    def open_sides(self, rows: Response) -> np.ndarray:
        """Only its parts have a predictor."""
        return np.zeros(len(rows.y))
