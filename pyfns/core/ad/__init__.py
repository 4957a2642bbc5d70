"""Sparse symmetric matrices with derivatives, and the back ends that factorise them."""

from typing import TYPE_CHECKING, Any

from .backend import FactorisationError
from .pattern import Pattern

if TYPE_CHECKING:
    from .operations import factor, logdet, matvec, solve

__all__ = ["FactorisationError", "Pattern", "factor", "logdet", "matvec", "solve"]


def __getattr__(name: str) -> Any:
    """The operations need JAX, and a fit does not."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import operations

    return getattr(operations, name)


def __dir__() -> list[str]:
    return __all__
