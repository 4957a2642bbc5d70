"""The choice of a route, the estimate of its size, and the refusal of what is too large."""

import numpy as np
import pandas as pd
import pytest
from in_time import LOC, network

from pyfns import Likelihood, Model
from pyfns.core.laplace.costs import sparse_cost
from pyfns.core.laplace.sparse_solver import SparseSolver
from pyfns.core.laplace.station_solver import StationSolver
from pyfns.inference.default_mesh import default_mesh
from pyfns.inputs.preparing import prepare


def survey(times, each=60):
    """New places at every time."""
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (times * each, 3)), columns=[*LOC, "z"])
    return rows.assign(t=np.arange(len(rows)) % times)


def plan(rows, mesh, **model):
    return (
        Likelihood("z ~ 1", rows, loc=LOC, mesh=mesh, time="t", model=Model(**model))._spec.problem().choice
    )


def test_stations_take_the_filter_and_surveys_the_sparse_system(small_mesh):
    assert plan(network(np.arange(40.0)), small_mesh, temporal="ar1").kind is StationSolver
    assert plan(survey(9, 200), small_mesh, temporal="ar1", nu=1).kind is SparseSolver


@pytest.mark.parametrize(
    ("kind", "persistent", "times"),
    [("ar1", True, 5), ("iid", True, 4), ("iid", True, 30), ("iid", False, 8)],
)
def test_the_rough_size_is_near_the_analysed_one(kind, persistent, times, small_mesh):
    found = plan(survey(times), small_mesh, temporal=kind, persistent=persistent)
    rough, exact = (
        sparse_cost(found.structure, found.blocks, found.backend, g) for g in (None, found._graph)
    )
    assert 1 / 2 < rough.bytes / exact.bytes < 2


def test_what_is_too_large_is_refused_with_the_estimate_and_what_fits_is_not(small_mesh, monkeypatch):
    rows = survey(9, 200)
    found = plan(rows, small_mesh, temporal="ar1", nu=1)
    needed = sparse_cost(found.structure, found.blocks, found.backend, found._graph).bytes
    monkeypatch.setenv("PYFNS_MEMORY_GB", str(1.05e-9 * needed))
    assert plan(rows, small_mesh, temporal="ar1", nu=1).kind is SparseSolver
    with pytest.raises(
        ValueError, match=r"would need about [\d.]+ GB.*coarser mesh.*order.*nu=1.*fewer times"
    ):
        plan(rows, small_mesh, temporal="ar1")


def test_a_default_mesh_is_coarser_for_a_survey_and_not_for_stations():
    def meshes(rows):
        observations = prepare("z ~ 1", rows, loc=LOC, time="t")
        return default_mesh(observations, Model(temporal="ar1"), observations.make_mesh)[
            0
        ], observations.make_mesh()

    chosen, usual = meshes(network(np.arange(300.0)))
    assert np.array_equal(chosen.vertices, usual.vertices)
    chosen, usual = meshes(survey(12, 100))
    assert len(chosen.vertices) < len(usual.vertices) / 2
