"""A mesh so small that a fit on it takes a few hundredths of a second, and data simulated there."""

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import pyfns

LOC = ("x", "y")


def tiny_mesh(side=12):
    """A jittered grid that covers [0, 10] squared, with a margin."""
    axis = np.linspace(-2, 12, side)
    vertices = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    vertices[(np.abs(vertices - 5) < 6.9).all(axis=1)] += np.random.default_rng(0).uniform(
        -0.1, 0.1, ((side - 2) ** 2, 2)
    )
    return pyfns.Mesh(vertices, Delaunay(vertices).simplices)


def simulated(mesh, n=80, replicates=1, seed=0, params=None, **options):
    """`n` rows for each `year`, at the same places, with `z = 2 + 0.5 depth + field + noise`."""
    rng, params = np.random.default_rng(seed), params or pyfns.Params(0.8, 5, 1, 0.2)
    points = rng.uniform(0, 10, (n, 2))
    field = pyfns.simulate(mesh, params, points, n=replicates, seed=rng, **options)
    data = pd.DataFrame(np.tile(points, (replicates, 1)), columns=list(LOC))
    data["year"] = 2000 + np.repeat(np.arange(replicates), n)
    data["depth"] = rng.standard_normal(len(data))
    data["z"] = 2 + 0.5 * data["depth"] + field.T.ravel() + params.noise * rng.standard_normal(len(data))
    return data
