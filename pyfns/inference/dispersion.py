"""The limits of the families' parameters. A fit that runs into one holds the parameter there."""

from __future__ import annotations

import numpy as np

from pyfns.core.parameters import Table
from pyfns.core.start import spread
from pyfns.inference.specification import Specification

_POISSON = 1e4  # phi over the mean count: the variance is then Poisson's to within its inverse
_NORMAL = 1e3  # degrees of freedom
_POWERS = (1.01, 1.99)
# A share of the spread on the link's scale: with less, the search for the mode loses its digits.
_LEAST_SCATTER = 3e-4


def limits(spec: Specification, table: Table) -> np.ndarray:
    """The least and the greatest value of each entry of `phi`."""
    result, rows = np.outer([-np.inf, np.inf], np.ones(table.size)), spec.observations
    if rows.family == "gaussian" and not np.any(rows.extras.censored):
        return result
    least = np.log(_LEAST_SCATTER * spread(spec.data))
    known = {"power": _POWERS, "student_df": (-np.inf, np.log(_NORMAL))}
    if rows.family == "nbinom2":
        known["phi"] = (-np.inf, np.log(_POISSON * max(rows.y.mean(), 1)))
    elif rows.family in ("gamma", "beta"):
        known["phi"] = (-np.inf, -2 * least)
    elif rows.known_sd is None:
        known["noise"] = (least, np.inf)
    for name in known.keys() & table.by_name.keys():
        result[:, table[name]] = known[name]
    return result
