"""Linear dependence among the columns of a design."""

from __future__ import annotations

import numpy as np

_DEPENDENT = 1e-8  # of a column's length, which is left once the earlier ones are projected out


def independent_of(earlier: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The mask of the `columns` that are no combination of the `earlier` ones and of those before them."""
    basis, kept = np.linalg.qr(earlier)[0], np.zeros(columns.shape[1], bool)
    for j, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _DEPENDENT * np.linalg.norm(column):
            basis, kept[j] = np.column_stack([basis, rest / length]), True
    return kept
