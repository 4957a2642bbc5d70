"""The terms of a formula beyond its fixed effects, and their registry. Each kind is one file."""

from pyfns.terms.base import BAR, Guide, Setting, Term, TermSpec
from pyfns.terms.dispersion import Dispersion, ZeroInflation
from pyfns.terms.gp import GaussianProcess
from pyfns.terms.intercepts import RandomIntercept
from pyfns.terms.smooth import PenalisedSmooth

KINDS: dict[str, type[Term]] = {
    kind.kind: kind for kind in (RandomIntercept, PenalisedSmooth, GaussianProcess, Dispersion, ZeroInflation)
}


def hyperparameter_prefixes() -> list[str]:
    """What may stand before the colon in the name of a term's hyperparameter, as "group_sd" in "group_sd:vessel"."""
    return list(dict.fromkeys(name for kind in KINDS.values() for name in kind.hyperparameters))


__all__ = ["BAR", "KINDS", "Guide", "Setting", "Term", "TermSpec", "hyperparameter_prefixes"]
