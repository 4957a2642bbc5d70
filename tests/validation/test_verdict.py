"""The verdict's words for each pattern of wins, and on data whose noise varies."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from grids import LOC, simulated, tiny_mesh

import pyfns
from pyfns import Model
from pyfns.api.result import unwrap
from pyfns.models.paper_classes import four_classes
from pyfns.validation.verdict import verdict

MESH = tiny_mesh()
FOUR = four_classes(Model(order=1, nonstationary=3))
NOISY = Model(order=1, nonstationary=3, varying=("range", "sigma", "anisotropy", "noise"))


def fitted(data, models):
    return {name: pyfns.fit("z ~ depth", data, loc=LOC, mesh=MESH, model=m) for name, m in models.items()}


@pytest.fixture(scope="module")
def plain():
    return fitted(simulated(MESH), FOUR | {"noisy": NOISY})


@pytest.fixture(scope="module")
def uneven():
    data = simulated(MESH, 400, params=pyfns.Params(1, 5, 1, 0))
    data["z"] += np.exp(0.4 * data["x"] - 3) * np.random.default_rng(1).standard_normal(400)
    return fitted(data, FOUR | {"auto": "auto"})


def words(fits, worse=(), by_log=(), names=tuple(FOUR)):
    """The verdict if the last model is best, and clearly beats `worse` by CRPS. `by_log` has (loser, winner)."""
    behind = np.arange(len(names))[::-1]
    table = pd.DataFrame({"crps": behind + 1, "difference": behind, "std_error": 1}, list(names))
    table["clearly_worse"] = table.index.isin(worse)
    pairs = pd.DataFrame(list(by_log), columns=["model", "against"])
    pairs = pairs.assign(score="log_score", clear=True, difference=1.0)
    return verdict(table, pairs, {name: unwrap(fits[name]) for name in names}, "crps", True, [])


@pytest.mark.parametrize(
    ("worse", "expected"),
    [
        ([], "no clear need for fractional smoothness or non-stationarity: NF-S is enough"),
        (["F-S"], "NF-S is enough"),
        (["NF-S"], "need fractional smoothness or non-stationarity, but do not say which: use F-S"),
        (
            ["NF-S", "NF-NS"],
            "need fractional smoothness, and show no clear need for non-stationarity: use F-S",
        ),
        (
            ["NF-S", "F-S"],
            "need non-stationarity, and show no clear need for fractional smoothness: use NF-NS",
        ),
        (["NF-S", "NF-NS", "F-S"], "need fractional smoothness and non-stationarity: use F-NS"),
    ],
)
def test_the_verdict_names_the_flexibility_and_spells_out_the_codes(plain, worse, expected):
    assert expected in words(plain, worse)
    assert "NF holds the smoothness nu at 1" in words(plain, worse)


def test_a_model_that_the_log_score_beats_is_not_enough(plain):
    said = words(plain, by_log=[("NF-S", "F-NS"), ("F-S", "F-NS")])
    assert "enough" not in said and "use NF-NS" in said
    assert "By the log score, which weighs the SD more, NF-S and F-S are clearly worse than F-NS" in said
    said = words(plain, ["NF-S"], [("F-NS", "NF-S")], ["NF-S", "F-NS"])
    assert "The scores disagree" in said and "use" not in said


def test_a_gain_is_not_credited_to_each_of_several_things(plain):
    said = words(plain, ["NF-S", "NF-NS"], names=["NF-S", "NF-NS", "noisy"])
    assert "need more than NF-NS: use noisy, which adds fractional smoothness and varying noise" in said


def test_strong_evidence_forbids_calling_a_model_enough(uneven):
    said = words(uneven, names=["NF-S", "auto"])
    assert "enough" not in said and "higher for auto than for NF-S, so varying noise may well help" in said


def test_varying_noise_is_named_where_it_is_what_helps(uneven):
    said = pyfns.compare(uneven, folds=3, seed=0).verdict
    assert "The data need varying noise, and show no clear need for" in said and "use auto" in said


def test_nothing_is_said_of_needs_where_the_meshes_differ(plain):
    other = unwrap(plain["F-S"])
    other = pyfns.Fit(replace(other, spec=replace(other.spec, mesh=tiny_mesh(11))))
    assert "need" not in words(plain | {"F-S": other})
