"""Held-out prediction: how rows are split, how a fold is predicted, and how models are compared."""

from pyfns.validation.networks import Future, Stations
from pyfns.validation.schemes import Blocks, Replicates

__all__ = ["Blocks", "Future", "Replicates", "Stations"]
