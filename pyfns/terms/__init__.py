"""The terms of a formula beyond its fixed effects, and their registry. Each kind is one file."""

from pyfns.terms.base import BAR, INTERCEPT, Guide, Setting, Term, TermSpec
from pyfns.terms.dispersion import Dispersion, ZeroInflation
from pyfns.terms.gp import GaussianProcess
from pyfns.terms.intercepts import RandomIntercept
from pyfns.terms.slopes import RandomSlopes, separated
from pyfns.terms.smooth import PenalisedSmooth
from pyfns.terms.spatial import SpatialCoefficient
from pyfns.terms.temporal import TemporalCoefficient

KINDS: dict[str, type[Term]] = {
    kind.kind: kind
    for kind in (
        RandomIntercept,
        PenalisedSmooth,
        GaussianProcess,
        Dispersion,
        ZeroInflation,
        RandomSlopes,
        SpatialCoefficient,
        TemporalCoefficient,
    )
}


def checked(spec: TermSpec) -> list[TermSpec]:
    """The terms that one of a formula stands for, as their kinds complete them. Only a bar may be several."""
    return [KINDS[each.kind].checked(each) for each in (separated(spec) if spec.kind == BAR else [spec])]


def hyperparameter_prefixes() -> list[str]:
    """What may stand before the colon in the name of a term's hyperparameter, as "group_sd" in "group_sd:vessel"."""
    return list(dict.fromkeys(name for kind in KINDS.values() for name in kind.hyperparameters))


__all__ = [
    "BAR",
    "INTERCEPT",
    "KINDS",
    "Guide",
    "Setting",
    "Term",
    "TermSpec",
    "checked",
    "hyperparameter_prefixes",
]
