"""Held-out prediction: how rows are split, how a fold is predicted, and how models are compared."""

from pyfns.validation.comparison import Comparison, compare
from pyfns.validation.crossing import CrossValidation, cross_validate
from pyfns.validation.schemes import Blocks, Replicates

__all__ = ["Blocks", "Comparison", "CrossValidation", "Replicates", "compare", "cross_validate"]
