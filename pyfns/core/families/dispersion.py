"""The parameter that several families share."""

from ..densities import PCPrior
from ..parameters import Parameter

# A large phi means little scatter, which goes as its inverse root. That has the noise's kind of prior.
PHI = Parameter("phi", "the dispersion phi", lambda p: PCPrior(p["phi"], -0.5), log=True)
