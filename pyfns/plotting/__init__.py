"""Figures of fits and comparisons. Importing this imports matplotlib, but never pyplot."""

from pyfns.plotting.differences import comparison
from pyfns.plotting.kinds import KINDS, plot

__all__ = ["KINDS", "comparison", "plot"]
