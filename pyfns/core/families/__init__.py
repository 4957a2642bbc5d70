"""The families of response distributions, and their registry."""

from .amounts import Beta, Gamma
from .base import Family, FamilyTraits, Fault, HurdleFamily, Response, SubgridRole
from .counts import Binomial, NegativeBinomial, Poisson
from .normal import Gaussian, Lognormal, Student
from .tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Gaussian(),
        Binomial(),
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        Lognormal(),
        Tweedie(),
        Student(),
        Beta(),
    )
}
HURDLES = {family.name: family for family in [HurdleFamily("delta_gamma", Binomial(), Gamma())]}


def all_families() -> dict[str, FamilyTraits]:
    """Everything that `fit` takes as its `family`, by name."""
    return {**FAMILIES, **HURDLES}


__all__ = [
    "FAMILIES",
    "HURDLES",
    "Family",
    "FamilyTraits",
    "Fault",
    "Response",
    "SubgridRole",
    "all_families",
]
