"""A coarse copy of a large problem, whose quick fit saves the real one most of its steps."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pyfns.errors import PyfnsWarning
from pyfns.inference.specification import Specification

TOLERANCE = 1e-3  # per row: the coarse mesh's own error is larger
# With fewer rows the usual start is already within a few standard errors, and the coarse mesh's error is as large.
_FEWEST_ROWS = 2000
_FEWEST_VERTICES = 5000
_COARSER = 2.2


def coarse_copy(spec: Specification) -> Specification | None:
    """The same model with edges about twice as long at the data, or None where that would save no time."""
    mesh, rows = spec.mesh, spec.observations
    if len(rows.y) < _FEWEST_ROWS * len(rows.labels) or len(mesh.vertices) < _FEWEST_VERTICES:
        return None
    if spec.model.nu is not None:  # the usual start then needs few steps
        return None
    if not spec.is_plain or spec.backend != "cpu" or spec.model.covariates or mesh.land is not None:
        return None
    triangles = mesh.triangles[mesh.locate(rows.coords[:: len(rows.y) // _FEWEST_ROWS])[0]]
    corners = mesh.surface.flat(mesh.vertices[triangles])[0]
    edge = np.median(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PyfnsWarning)
        coarse = rows.make_mesh(max_edge=_COARSER * float(edge))
    if len(coarse.vertices) > len(mesh.vertices) / 2:
        return None
    return replace(spec, mesh=coarse, model=replace(spec.model, box=spec.box))
