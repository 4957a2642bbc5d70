"""The station route for plain replicates, against one factorisation for each pattern of gaps."""

from dataclasses import replace

import numpy as np
import pytest
from in_time import BOX, LOC, MESH, elsewhere, network, params_of

from pyfns import Likelihood, Model
from pyfns.core.replicates.likelihood import ReplicateEvaluation
from pyfns.core.replicates.posterior import ReplicatePosterior
from pyfns.core.replicates.stations import StationEvaluation, StationProblem, on_stations, with_stations
from pyfns.inference import prediction

ROWS = network(np.arange(8.0)).query("region == 'a' and (t != 3 or station < 4)")
MODEL = Model(
    nonstationary=3, box=BOX, background=True, subgrid=True, varying=("range", "sigma", "anisotropy", "noise")
)
PARAMS = params_of(MODEL, background=(20.0, 0.3), noise_coefs=np.array([0.5, -1.0, 0.3]))


@pytest.mark.parametrize("errors", [lambda f: 0.02 * f.station, lambda f: 0.1 * np.abs(f.depth)])
def test_it_agrees_with_the_groups_own_routes(errors):
    rows = ROWS.assign(se=errors)
    lik = Likelihood("z ~ depth", rows, loc=LOC, mesh=MESH, repl="t", model=MODEL, noise_sd="se")
    problem, phi = lik._at(PARAMS)
    few = elsewhere(rows).assign(t=np.arange(16) % 8)
    many = rows.sample(600, replace=True, random_state=0).assign(t=[2, 3] * 300, y=np.linspace(0, 10, 600))
    found = []
    for evaluation in (
        ReplicateEvaluation(problem, phi, True),
        StationEvaluation(on_stations(problem), phi, True),
    ):
        posterior = ReplicatePosterior(evaluation)
        predicted = [
            prediction.predict_at(lik._spec, posterior, lik._spec.observations.asked(new), True)
            for new in (few, many)
        ]
        draws = prediction.sample_at(lik._spec, posterior, lik._spec.observations.asked(few), 3, 0, False)
        found.append(
            [
                evaluation.value,
                evaluation.gradient,
                evaluation.information(np.arange(len(phi))),
                *predicted,
                draws,
            ]
        )
    for theirs, mine in zip(*found, strict=True):
        np.testing.assert_allclose(mine, theirs, atol=1e-8, rtol=1e-8)


def test_it_is_chosen_for_stations_with_gaps_if_it_fits(small_mesh):
    def problem(rows):
        return Likelihood("z ~ 1", rows, loc=LOC, mesh=small_mesh, repl="t")._spec.problem()

    rows = network(np.arange(30.0), stations=30).query("region == 'a'")
    assert isinstance(problem(rows), StationProblem)
    assert with_stations(replace(problem(rows), memory=1e4)) is None
    assert not isinstance(problem(rows.assign(x=np.linspace(0, 10, len(rows)))), StationProblem)
