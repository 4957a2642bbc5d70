"""The parts of a model. Each declares its parameters, and works on them alone, in its own order."""

from ..parameters import Table
from . import background, matern, noise

# What is known of the parameters before there is a model, by name.
DECLARED = Table(p for module in (matern, noise, background) for p in module.DECLARED).by_name
