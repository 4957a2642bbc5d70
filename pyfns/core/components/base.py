"""What a component offers. A `Latent` one adds to the linear predictor, and a `RowVariance` to the rows' noise.

A latent component's values at its nodes are `w = sum_j a_j x_j`, where for each term `j`

    L x_j + sum_k T_jk C x_k = source_j xi,        xi ~ N(0, D).

That is `B x = xi` of docs/method.md. `theta` is a component's own part of `phi`. Values run on NumPy and under
JAX. Fits use derivatives that are written out, which need no compilation.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..basis import Basis
from ..densities import Normal
from ..elements import Nodes, Projector
from ..parameters import Parameter, Section

STEADY, CHANGING = "steady", "changing"


class Operator(NamedTuple):
    """`L` on the pattern, the diagonal `D`, the weights `a` and the lower triangular `T` (terms, terms).

    A gradient has the same shapes. Derivatives along several parameters have one more axis, at the end.
    """

    L: Array
    D: Array
    a: Array
    T: Array

    def plus(self, weight: float, other: Operator) -> Operator:
        return Operator(*(mine + weight * theirs for mine, theirs in zip(self, other, strict=True)))


class Assembly(Protocol):
    """A latent component's `operator` at one `theta`."""

    operator: Operator

    def pull_back(self, bar: Operator) -> np.ndarray:
        """The gradient in `theta` of a function whose gradient in the operator is `bar`."""

    def push_forward(self, entries: np.ndarray) -> Operator:
        """The operator's derivatives in `theta[entries]`."""


class Latent(Protocol):
    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def elements(self) -> Nodes: ...

    @property
    def layer(self) -> str | int:
        """What it has copies for: `STEADY` for each replicate, `CHANGING` for each time too, or a grouping's number."""

    @property
    def source(self) -> np.ndarray:
        """Ones at the terms that the white noise drives."""

    def assemble(self, theta: Array) -> Assembly: ...


class Variances(Protocol):
    """A variance for each of some points."""

    def __call__(self, theta: Array) -> Array: ...

    def slopes(self, theta: np.ndarray) -> np.ndarray:
        """Their derivatives: (points, entries of `theta`)."""


class RowVariance(Protocol):
    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def at(self, coords: np.ndarray, points: Projector) -> Variances: ...


def variation(name: str, part: str, basis: Basis, **more: object) -> Parameter:
    """The coefficients on which `name` varies over the map, under the smoothness penalty of `part`."""
    return Parameter(
        "noise_coefs" if part == "noise" else f"{name}[]",
        f"the variation of {'' if part == 'sigma' else 'the '}{part}",
        lambda p: Normal(basis.prior_sd(p[f"ns_{part}"], 1 + (part == "anisotropy"))),
        Section.BASIS,
        terms=tuple(f"{name}[{k},{l}]" for k, l in basis.indices),
        penalty=part,
        **more,  # type: ignore[arg-type]
    )
