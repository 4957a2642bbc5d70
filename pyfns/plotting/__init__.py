"""Figures of fits and comparisons. Importing this imports matplotlib, but never pyplot."""

from pyfns.plotting.maps import KINDS, plot
from pyfns.plotting.score_chart import comparison

__all__ = ["KINDS", "comparison", "plot"]
