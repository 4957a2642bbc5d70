"""Fractional, non-stationary Gaussian random fields, fitted with exact sparse gradients."""

# A name is imported at its first use, since JAX, Numba and pandas take seconds that `pyfns --help` should not.
import gc as _gc
import importlib as _importlib
import os as _os
import sys as _sys
import typing as _typing

if _typing.TYPE_CHECKING:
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

_EXPORTS = {
    "fitting": ["fit"],
    "fmesher_io": ["read_mesh"],
    "geo": ["make_grid"],
    "likelihood": ["Likelihood"],
    "mesh": ["Mesh"],
    "meshing": ["make_mesh"],
    "model": ["Model"],
    "params": ["Params"],
    "priors": ["Priors"],
    "result": ["Fit"],
    "scoring": ["scores"],
    "simulation": ["simulate"],
    "storage": ["load"],
    "validation": ["Blocks", "Replicates", "compare", "cross_validate"],
}

# JAX works in float64 from here on, whichever of the two is imported first.
if "jax" in _sys.modules:
    _sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    _os.environ.setdefault("JAX_ENABLE_X64", "1")


def _import(module: str) -> object:
    """The collector would search the libraries' new objects over and over, and find no garbage."""
    collecting = _gc.isenabled()
    _gc.disable()
    try:
        return _importlib.import_module(f"pyfns.{module}")
    finally:
        if collecting:
            _gc.enable()


if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _EXPORTS.items():
            if name in names:
                return globals().setdefault(name, getattr(_import(module), name))
        if name.isidentifier() and not name.startswith("_"):
            try:
                return _import(name)
            except ModuleNotFoundError as error:
                if error.name != f"pyfns.{name}":
                    raise
        raise AttributeError(f"module 'pyfns' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
