"""`model="auto"`: the search for a model, and its reasons in words."""

from pyfns.selection.candidates import CHOSEN
from pyfns.selection.family import choose_family
from pyfns.selection.search import Remesh, choose

__all__ = ["CHOSEN", "Remesh", "choose", "choose_family"]
