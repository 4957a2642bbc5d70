"""The fixed effects as parameters, for maximum likelihood where the determinant depends on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..densities import Normal
from ..parameters import Parameter, Section


@dataclass(frozen=True, eq=False)
class Coefficients:
    """`R b / sqrt(n)` for the `count` fixed effects `b`, where `X = Q R` and `R` has a positive diagonal."""

    count: int

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        terms = tuple(f"fixed[{k}]" for k in range(self.count))
        return (
            Parameter(
                "fixed", "the fixed effects", lambda p: Normal(np.inf, False), Section.FIXED, terms=terms
            ),
        )
