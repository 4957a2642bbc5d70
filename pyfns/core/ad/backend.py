"""The interface that every back end offers: analyse once per pattern, factor once per matrix, solve often."""

from __future__ import annotations

import importlib
import numbers
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import numpy as np

from pyfns.errors import InputError, msg, shown
from pyfns.support.threads import MOST_THREADS, Team, default_threads, team

from .pattern import Pattern

BACKENDS = {
    "cpu": ("multifrontal", "Cpu"),
    "xla": ("xla", "Xla"),
    "cholmod": ("cholmod", "Cholmod"),
    "cudss": ("cudss", "Cudss"),
}


class FactorisationError(ArithmeticError):
    """A matrix could not be factorised."""

    @classmethod
    def of(cls, values: np.ndarray) -> FactorisationError:
        if not np.isfinite(values).all():
            return cls("The matrix has entries that are not finite.")
        return cls("The matrix, or a leading block of it in elimination order, is singular.")


class BackendUnavailable(InputError):
    """A back end cannot run here. The message says how to get it."""


class Factor(Protocol):
    @property
    def logdet(self) -> Any:
        """The log of the absolute determinant."""

    def solve(self, rhs: Any) -> Any:
        """`M^-1 rhs`, in the shape of `rhs`: `(n, k)`, or `(n, b, k)` for blocks."""

    def selected_inverse(self) -> Any:
        """`M^-1` on the pattern, in the shape of the values. Only a `general` back end has it."""


class Solver(Protocol):
    traceable: bool
    """Whether `factor` also takes JAX tracers. Its result must then be a pytree with traceable methods."""

    def factor(self, values: Any) -> Factor:
        """Factorise. Concrete values that cannot be factorised raise `FactorisationError`.

        Many factors of one solver can be alive at once, and any thread may make or use one.
        """


class Backend(ABC):
    """A way to factorise. The constructor raises `BackendUnavailable` if it cannot run here."""

    name: ClassVar[str]
    general: ClassVar[bool]
    """Whether it takes indefinite block matrices and has a selected inverse, or positive definite ones only."""
    mixed_sizes: ClassVar[bool] = False
    """Whether the nodes of a pattern may differ in size."""

    memory: ClassVar[float] = 1.0
    """Roughly how much memory it needs, against the default back end on the same solver."""

    def __init__(self, threads: int) -> None:
        self.threads = threads

    @property
    def team(self) -> Team:
        return team(self.threads)

    @abstractmethod
    def analyse(self, pattern: Pattern, block: int = 1) -> Solver:
        """The solver for a pattern. It is called at every step, so it must remember recent patterns."""


def get_backend(name: str = "cpu", threads: int | None = None) -> Backend:
    """The back end of this name. It never falls back on another."""
    if not isinstance(name, str) or name not in BACKENDS:
        raise InputError(f"backend is {name!r}.", f"Choose one of {', '.join(map(repr, BACKENDS))}.")
    if threads is not None and (
        not isinstance(threads, numbers.Integral) or not 1 <= threads <= MOST_THREADS
    ):
        raise InputError(
            f"threads is {threads!r}.",
            msg("Give a positive whole number up to {}, or {} for all cores.", MOST_THREADS, shown(None)),
        )
    module, cls = BACKENDS[name]
    return getattr(importlib.import_module(f".{module}", __package__), cls)(int(threads or default_threads()))
