"""Sparse terms: Gaussian Markov random fields, such as the spatial field or random intercepts.

A term's values at its nodes are `w = sum_j a_j x_j`, where for each partial fraction `j`

    L x_j + sum_k T_jk C x_k = source_j xi,        xi ~ N(0, D).

That is `B x = xi` of docs/method.md. `theta` is a term's own part of `theta`. Values run on NumPy and under
JAX. Fits use derivatives that are written out, which need no compilation.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..basis import Basis
from ..densities import NormalPrior, PCPrior
from ..elements import Nodes
from ..parameters import Parameter, Section
from .mappers import Mapper
from .temporal import Temporal


class Operator(NamedTuple):
    """`L` on the pattern, the diagonal `D`, the weights `a` and the lower triangular `T` (fractions, fractions).

    A gradient has the same shapes. Derivatives along several parameters have one more axis, at the end.
    """

    L: Array
    D: Array
    a: Array
    T: Array

    def plus(self, weight: float, other: Operator) -> Operator:
        return Operator(*(mine + weight * theirs for mine, theirs in zip(self, other, strict=True)))


class Assembly(Protocol):
    """A sparse term's `operator` at one `theta`."""

    operator: Operator

    def pull_back(self, adjoint: Operator) -> np.ndarray:
        """The gradient in `theta` of a function whose gradient in the operator is `adjoint`."""

    def push_forward(self, entries: np.ndarray) -> Operator:
        """The operator's derivatives in `theta[entries]`."""


class SparseTerm(Protocol):
    @property
    def name(self) -> str:
        """Its column among the `parts` of a prediction."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def elements(self) -> Nodes:
        """The nodes of one replicate."""

    @property
    def mapper(self) -> Mapper: ...

    @property
    def temporal(self) -> Temporal | None:
        """How it changes in time. With None it is the same at all times."""

    @property
    def source(self) -> np.ndarray:
        """Ones at the partial fractions that the white noise drives."""

    def assemble(self, theta: Array) -> Assembly: ...


def term_sd(label: str, name: str = "sd", unit: float = 1.0) -> Parameter:
    """An SD of the formula's term with this `label`, on the link's scale and under a PC prior.

    That of a coefficient is per unit of its covariate, whose typical size is the `unit`.
    """
    return Parameter(
        f"{name}:{label}",
        f"the {name.replace('sd', 'SD').replace('_', ' ')} of {label}",
        lambda p: PCPrior(p["terms"][label][name]),
        Section.FURTHER,
        log=True,
        start=lambda s: s.spread / (3 * unit),
        median=lambda s: s.spread / (2 * unit),
        within=("terms", label, name),
        unit=unit,
    )


def variation(name: str, part: str, basis: Basis, **more: object) -> Parameter:
    """The coefficients on which `name` varies over the map, under the smoothness penalty of `part`."""
    return Parameter(
        "noise_coefs" if part == "noise" else f"{name}[]",
        f"the variation of {'' if part == 'sigma' else 'the '}{part}",
        lambda p: NormalPrior(basis.prior_sd(p[f"ns_{part}"], 1 + (part == "anisotropy"))),
        Section.BASIS,
        terms=tuple(f"{name}[{k},{l}]" for k, l in basis.indices),
        penalty=part,
        **more,  # type: ignore[arg-type]
    )
