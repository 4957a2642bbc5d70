"""Fractional, non-stationary Gaussian random fields, fitted with exact sparse gradients."""

from pyfns import datasets
from pyfns.fitting import fit
from pyfns.fmesher_io import read_mesh
from pyfns.geo import make_grid
from pyfns.likelihood import Likelihood
from pyfns.mesh import Mesh
from pyfns.meshing import make_mesh
from pyfns.model import Model
from pyfns.params import Params
from pyfns.priors import Priors
from pyfns.result import Fit
from pyfns.scoring import scores
from pyfns.simulation import simulate
from pyfns.storage import load
from pyfns.validation import Blocks, Replicates, compare, cross_validate

__version__ = "0.1.0"

__all__ = [
    "Blocks",
    "Fit",
    "Likelihood",
    "Mesh",
    "Model",
    "Params",
    "Priors",
    "Replicates",
    "compare",
    "cross_validate",
    "datasets",
    "fit",
    "load",
    "make_grid",
    "make_mesh",
    "read_mesh",
    "scores",
    "simulate",
]
