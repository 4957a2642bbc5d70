"""Maps by time, and the index."""

import warnings

import numpy as np
import pandas as pd
import pytest
from in_time import LOC, MESH, network

import pyfns
from pyfns.cli import main

ROWS = network(np.arange(14.0), stations=12).query("region == 'a'")
ROWS = ROWS.assign(date=pd.Timestamp("2024-01-01") + pd.to_timedelta(ROWS.t, "D"))
CELLS = pd.DataFrame(np.mgrid[2:9, 2:9].reshape(2, -1).T * 1.0, columns=LOC).assign(depth=0.0, size=2.0)
MODEL = pyfns.Model(nu=1, anisotropic=False, temporal="ar1")


@pytest.fixture(scope="module")
def fit():
    with warnings.catch_warnings(action="ignore"):
        return pyfns.fit("z ~ depth", ROWS, loc=LOC, mesh=MESH, time="date", model=MODEL)


def maps(figure):
    return {ax.get_title("left"): ax.collections[0] for ax in figure.axes if ax.get_title("left")}


def test_each_panel_has_its_own_time_on_one_scale(fit):
    days = ["2024-01-02", "2024-01-09", "2024-02-01"]
    figure = fit.plot("mean", CELLS, time=days)
    assert list(maps(figure)) == days
    assert len(figure.axes) == 4  # with one colour bar
    assert len({shown.get_clim() for shown in maps(figure).values()}) == 1
    for day, shown in maps(figure).items():
        np.testing.assert_allclose(shown.get_array().T.ravel(), fit.predict(CELLS.assign(date=day))["mean"])


def test_the_default_times_are_those_of_the_rows_or_twelve_of_the_data(fit):
    names = list(maps(fit.plot("residuals")))
    assert (len(names), names[0], names[-1]) == (12, "2024-01-01", "2024-01-14")
    assert sum(
        len(shown.get_array()) for shown in maps(fit.plot("residuals", time=ROWS.date)).values()
    ) == len(ROWS)
    one = fit.plot("sd", CELLS.assign(date="2024-01-05")).axes[0]
    assert "date = 2024-01-05" in one.texts[0].get_text()


def test_the_index_is_the_total_at_each_time(fit):
    cells = CELLS.merge(ROWS[["date"]].drop_duplicates(), how="cross")
    for area, options in (("size", {"area": "size"}), (None, {"average": True})):
        drawn = fit.plot("index", CELLS, area=area).axes[0].lines[0].get_ydata()
        np.testing.assert_allclose(drawn, fit.total(cells, by="date", **options)["estimate"])


def test_times_that_cannot_be_shown_are_refused(fit):
    for arguments, options, cause in [
        (("range",), {"time": "2024-01-02"}, "`time` belongs to the plot"),
        (("overview",), {"time": ["2024-01-02", "2024-01-03"]}, "shows one time"),
        (
            ("mean", CELLS.assign(date="2024-01-05")),
            {"time": "2024-01-06"},
            "no row at the `time` 2024-01-06",
        ),
        (("mean",), {"time": 3}, "held dates in the fit"),
        (("index",), {}, "needs the cells"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit.plot(*arguments, **options)


@pytest.mark.parametrize(
    "flags",
    [
        "--kind mean --time 2024-01-02 --time 2024-01-20 --set depth=0",
        "--kind index --newdata cells.csv --area size",
    ],
)
def test_the_shell_draws_them(fit, flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit.save("f.pyfns")
    CELLS.to_csv("cells.csv", index=False)
    assert not main(["plot", "f.pyfns", "--out", "out.svg", *flags.split()])
    assert ("2024-01-20" if "mean" in flags else "Total at each time") in (tmp_path / "out.svg").read_text()
