"""How a response is distributed about the linear predictor."""

from .amounts import Beta, Gamma
from .base import Family, Response, SubgridRole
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

__all__ = ["FAMILIES", "Family", "Response", "SubgridRole"]
