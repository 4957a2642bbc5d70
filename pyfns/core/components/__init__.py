"""The parts of a model. Each declares its parameters, and works on them alone, in its own order."""

from ..families import FAMILIES
from ..parameters import Table
from . import background, matern, noise, temporal

# What is known of the parameters before there is a model, by name.
DECLARED = Table(
    [p for module in (matern, noise, background, temporal) for p in module.DECLARED]
    + [p for family in FAMILIES.values() for p in family.parameters]
).by_name
