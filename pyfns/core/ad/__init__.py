"""Sparse symmetric matrices with derivatives, and the back ends that factorise them."""

from .backend import FactorisationError
from .operations import factor, logdet, matvec, solve
from .pattern import Pattern

__all__ = ["FactorisationError", "Pattern", "factor", "logdet", "matvec", "solve"]
