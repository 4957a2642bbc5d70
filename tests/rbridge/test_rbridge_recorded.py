"""The bridge with no R: what it would send, and what it makes of R's recorded answers."""

import subprocess
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from root_tables import product, recomputed

from pyfns import Likelihood, Model, Params, rbridge
from pyfns.errors import InputError, PyfnsWarning
from pyfns.fmesher_io.serialize import to_r
from pyfns.fmesher_io.unserialize import read_file
from pyfns.rbridge import embedded
from pyfns.support.installing import extra_command

SQUARE = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
PARAMS = Params(0.5, 3, 1, 0.2)


def test_importing_starts_no_r_and_a_missing_rpy2_names_its_remedy():
    script = """
import sys
from pyfns.support.installing import extra_command
import pyfns, pyfns.rbridge
print([name for name in sys.modules if "rpy2" in name or "rinterface" in name])
sys.modules["rpy2"] = None
try:
    pyfns.rbridge.rspde_table()
except ImportError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    loaded, message = done.stdout.splitlines()
    assert loaded == "[]"
    assert extra_command("r") in message


@pytest.fixture
def answers(monkeypatch, recorded):
    """Stands in for R. It keeps each routine's answer, and under "sent" the last arguments."""

    def triplets(name):
        i, j, x = pd.read_csv(recorded / name).to_numpy().T
        return {"i": i - 1, "j": j - 1, "x": x}

    table, mass = recomputed(1), pd.read_csv(recorded / "small_c0.csv").to_numpy()[:, -1]
    known = {
        "version_of": "1.0",
        "mesh_2d": read_file(recorded / "native_mesh.rds"),
        "root_table": {"beta": table.beta, "factor": table.factor, "rc": table.rc[:, 0]}
        | {"rb.1": table.rb[:, 0], "rb.2": table.rb[:, 1]},
        "elements": {
            "mass": {"i": np.arange(len(mass)), "j": np.arange(len(mass)), "x": mass},
            "stiffness": triplets("small_g1.csv.gz"),
            "projection": triplets("small_A.csv"),
        },
        "rational_values": lambda spectrum, beta, order: product(table, beta, spectrum),
        "loglik": pd.read_csv(recorded / "small_loglik.csv").query("order == 1 and nu == 0.5").loglik,
    }

    def call(routine, **arguments):
        known["sent"], answer = arguments, known[routine]
        if isinstance(answer, Exception):
            raise answer
        return to_r(answer(**arguments) if callable(answer) else answer)

    monkeypatch.setattr(embedded, "call", call)
    return known


@pytest.fixture(scope="module")
def lik(small_mesh, small_obs):
    data = small_obs.assign(z=small_obs.z - 2 - 0.5 * small_obs.depth)
    return Likelihood("z ~ 0", data, loc=("x", "y"), mesh=small_mesh, model=Model(order=1))


def test_cross_check_meets_the_recorded_values(answers, lik):
    table = rbridge.cross_check(lik, PARAMS)
    assert (table.relative[["mass", "stiffness", "projection", "rational (rSPDE's)"]] < 1e-11).all()
    assert abs(table.difference["loglik (rSPDE's)"]) < 1e-6
    assert table.pyfns["loglik (own)"] == pytest.approx(lik(PARAMS), abs=1e-9)
    assert 1e-3 < table.relative["rational (own)"] < 0.5


def test_cross_check_shows_an_entry_that_only_r_has(answers, lik):
    sent = answers["elements"]["projection"]
    answers["elements"]["projection"] = {
        k: np.append(sent[k], v) for k, v in zip("ijx", (0, 0, 0.25), strict=True)
    }
    assert rbridge.cross_check(lik, PARAMS).loc["projection"].tolist()[:3] == [0, 0.25, -0.25]


@pytest.mark.parametrize("failure", [rbridge.RError("R stopped: not positive definite"), np.array([-np.inf])])
def test_a_failure_of_rspde_leaves_the_other_rows(answers, lik, failure):
    answers["loglik"] = failure
    with pytest.warns(PyfnsWarning, match="rSPDE cannot compute this log-likelihood"):
        table = rbridge.cross_check(lik, PARAMS)
    assert table.rspde.isna().tolist() == [False] * 5 + [True] * 2
    assert table.pyfns.notna().all()


def test_cross_check_refuses_what_rspde_lacks(lik, small_mesh, small_obs):
    varying = Likelihood("z ~ 1", small_obs, loc=("x", "y"), mesh=small_mesh, model=Model(nonstationary=3))
    with pytest.raises(InputError, match="no counterpart"):
        rbridge.cross_check(varying, Params(0.5, 3, 1, 0.2, coefs=np.ones((4, 3))))
    with pytest.raises(InputError, match="`params` must say"):
        rbridge.cross_check(lik)
    with pytest.raises(InputError, match="a Fit or a Likelihood, not Model"):
        rbridge.cross_check(Model(), PARAMS)


def test_a_table_in_another_layout_or_order_is_refused(answers):
    with pytest.raises(InputError, match="from 1 to 4"):
        rbridge.rspde_table(5)
    del answers["root_table"]["rb.2"]
    with pytest.raises(rbridge.RError, match=r"rSPDE 1\.0 does not keep its table of order 1"):
        rbridge.rspde_table(1)


def test_boundaries_reach_fmesher_with_the_region_on_their_left(answers):
    holed = shapely.Polygon(SQUARE[::-1] * 4, [SQUARE + 1])
    area = geopandas.GeoSeries([holed], crs=32632)
    mesh = rbridge.fm_mesh_2d(
        boundary=area, interior=shapely.LineString([(3, 1), (3, 3)]), max_edge=(1, 2), n=9
    )
    sent = answers["sent"]
    (ring,) = sent["boundary"]
    (x0, y0), (x1, y1) = ring["loc"][ring["idx"] - 1].transpose(1, 2, 0)
    assert (x0 @ y1 - x1 @ y0) / 2 == 15
    assert sent["interior"]["idx"].tolist() == [[1, 2]]
    assert (sent["max.edge"].tolist(), sent["n"].tolist(), sent["cutoff"]) == ([1, 2], [9], None)
    assert mesh.crs.to_epsg() == 32632


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"loc": None}, "nothing to make a mesh around"),
        ({"loc": [[0, 0], [1, np.nan]]}, "row 1"),
        ({"max_edge": "c(1, 2)"}, "`max_edge` is 'c"),
        ({"max_edge": (1, 2, 3)}, "has 3 values"),
        ({"max_edge": -1}, "above 0"),
        ({"max_edge": 1e-7}, "GB of memory"),
        ({"max_edge": (0.1, 0.1), "offset": (0.1, 1e6)}, "units of the coordinates"),
        ({"min_angle": 40}, "may never reach"),
        ({"max_n": 2.5}, "whole number"),
        ({"cutoff": -1}, "`cutoff`"),
        ({"interior": SQUARE}, "shapely lines"),
        ({"interior": shapely.box(0, 0, 1, 1)}, "shapely lines"),
        ({"crs": "nowhere"}, "no known coordinate reference system"),
    ],
)
def test_bad_mesh_arguments_never_reach_r(answers, arguments, message):
    with pytest.raises(InputError, match=message):
        rbridge.fm_mesh_2d(**{"loc": SQUARE} | arguments)
    assert "sent" not in answers
