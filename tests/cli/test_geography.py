"""The sphere and barriers from the shell, against the same fits in Python."""

import numpy as np
import pandas as pd
import pytest
import shapely

import pyfns
from pyfns.cli import main

LAND = shapely.box(179.5, -30, 180.5, 3)


@pytest.mark.parametrize("project", ["auto", "sphere"])
def test_a_barrier_on_the_180th_meridian(project, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([175, -5], [185, 5], (120, 2)).T
    z = np.sign(lon - 180) * np.clip(3 - lat, 0, None) / 4 + rng.normal(0, 0.1, 120)
    data = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "z": z})[np.abs(lon - 180) > 0.5]
    data.to_csv("data.csv", index=False)
    pd.DataFrame(shapely.get_coordinates(LAND), columns=["lon", "lat"]).to_csv("land.csv", index=False)
    flags = (
        f"--project {project} --barrier land.csv --barrier-share 0.1 --max-edge 120 --outer-edge 400 --nu 1"
    )
    assert main(f"fit data.csv --formula z~1 --loc lon lat {flags} --out fit".split()) == 0
    assert "the range is 0.1 of that in water" in capsys.readouterr().out

    mesh = pyfns.make_mesh(data[["lon", "lat"]], max_edge=(120, 400), barrier=LAND, project=project)
    model = pyfns.Model(nu=1, barrier=0.1, subgrid=True)
    fit = pyfns.fit("z ~ 1", data, loc=("lon", "lat"), project=project, mesh=mesh, model=model)
    assert pyfns.load("fit").loglik == pytest.approx(fit.loglik, abs=1e-4)

    assert main(["predict", "fit", "--grid", "30", "--out", "grid.csv"]) == 0
    grid = pd.read_csv("grid.csv")
    assert (np.abs(grid["lon"] % 360 - 180) < 6).all() and len(grid) > 500
    assert not shapely.contains_xy(LAND.buffer(-0.05), grid["lon"] % 360, grid["lat"]).any()
    np.testing.assert_allclose(grid["mean"], fit.predict(grid[["lon", "lat"]])["mean"], atol=1e-3)
    assert main(["plot", "fit", "--kind", "correlation", "--centre", "-179", "0", "--dpi", "30"]) == 0
