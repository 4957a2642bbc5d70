"""Tables of roots in rSPDE's layout, none of them taken from rSPDE."""

import numpy as np

from pyfns.core.rational import RootTable, clenshaw_lord


def made_up(order=2, beta=(0.6, 0.75, 0.9, 1.3)):
    """Roots that interlace and drift with beta. They approximate nothing."""
    beta = np.array(beta)
    roots = -np.outer(1 + beta**2, 4.0 ** -np.arange(2 * order + 1))
    return RootTable(order, beta, 1 + np.sqrt(beta), roots[:, ::2], roots[:, 1::2])


def product(table, beta, spectrum):
    """The definition: each column interpolated on its own, and the factors multiplied out."""

    def at(column):
        return np.interp(beta, table.beta, column)

    above = np.prod([1 - at(column) * spectrum for column in table.rc.T], axis=0)
    return at(table.factor) * above / np.prod([1 - at(column) * spectrum for column in table.rb.T], axis=0)


def recomputed(order):
    """Our own Clenshaw-Lord approximants at the nodes of rSPDE's table, from beta = 0.6 to 1.3."""
    beta, rows = np.linspace(0.25, 1.9999, 200)[40:120], []
    for a, s in (clenshaw_lord(order, b) for b in beta):
        numerator = sum(a[j] * np.poly(-np.delete(s, j)) for j in range(order + 1))
        rows.append(((a / s).sum(), -1 / s, np.sort(1 / np.roots(numerator).real)))
    return RootTable(order, beta, *map(np.array, zip(*rows, strict=True)))
