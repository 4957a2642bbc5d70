"""The experiments of Svee and Fuglstad's paper. `python -m pyfns.studies --help` lists them."""

from pyfns.studies.runner import run

__all__ = ["run"]
