"""A mesh with every edge halved."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyfns.meshes.mesh import Mesh


def halved(mesh: Mesh) -> tuple[Mesh, np.ndarray]:
    """The mesh with each triangle cut in four, and for each of its vertices the two old ones that it lies between.

    Triangle `t` becomes triangles `4 t` to `4 t + 3`.
    """
    n, old = len(mesh.vertices), mesh.triangles
    sides = np.sort(np.stack([old, np.roll(old, -1, axis=1)], axis=2), axis=2) @ [n, 1]
    keys, side = np.unique(sides.ravel(), return_inverse=True)
    parents = np.vstack([np.repeat(np.arange(n), 2).reshape(n, 2), np.column_stack(np.divmod(keys, n))])
    triangles = np.hstack([old, n + side.reshape(-1, 3)])[:, [0, 3, 5, 1, 4, 3, 2, 5, 4, 3, 4, 5]].reshape(
        -1, 3
    )
    vertices = np.vstack([mesh.vertices, mesh.surface.middles(*mesh.vertices[parents[n:].T])])
    land = None if mesh.land is None else np.repeat(mesh.land, 4)
    return replace(mesh, vertices=vertices, triangles=triangles, land=land), parents
