"""Every two features work together, in Python and in the shell, or are refused by name."""

import io
from functools import cache
from itertools import combinations, product

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers.pairs import CASES, CLASHES, FEATURES, Case, pairs_of

import pyfns
from pyfns.cli import main
from pyfns.core.sampling import nuts
from pyfns.fmesher_io import write_mesh

pytestmark = [pytest.mark.large, pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")]
SHORT_STEPS = cache(nuts._transition.__wrapped__)


@pytest.fixture(
    scope="module",
    params=[pytest.param(case, marks=pytest.mark.xdist_group(str(k % 2))) for k, case in enumerate(CASES)],
    ids=str,
)
def case(request):
    return request.param


@pytest.fixture(scope="module")
def folder(case, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pair")
    write_mesh(case.mesh(), folder / "mesh.rds")
    case.data().to_csv(folder / "data.csv", index=False)
    return folder


@pytest.fixture(scope="module")
def fit(case, folder):
    return case.fit(pyfns.read_mesh(folder / "mesh.rds"))


@pytest.fixture(scope="module")
def new(case):
    return case.data()[::10].drop(columns=["z", "side"])


def test_the_cases_leave_out_only_the_clashes():
    wanted = {frozenset(pair) for two in combinations(FEATURES.values(), 2) for pair in product(*two)}
    assert wanted - set().union(*map(pairs_of, CASES)) == set(map(frozenset, CLASHES))


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_the_automatic_model_refuses_a_method_without_priors(method):
    with pytest.raises(ValueError, match=r"auto.*method|method.*auto"):
        CASES[0]._replace(model="auto", rows="once", method=method).fit()


def test_variation_that_runs_away_without_priors_is_named():
    case = Case("student", "rw", "plane", "varying", "offset(log_effort)", "ml")
    model = pyfns.Model(**case.settings | {"varying": ("range", "sigma", "anisotropy")})
    with pytest.warns(UserWarning, match="variation has run away.*method='map'"):
        pyfns.fit(case.formula, case.data(), loc=case.loc, mesh=case.mesh(), model=model, **case.arguments)


def test_the_shell_can_ask_the_automatic_model_for_a_random_walk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = CASES[0]._replace(family="gaussian", space="plane", rows="rw")
    case.data().to_csv("data.csv")
    write_mesh(case.mesh(), "mesh.rds")
    flags = "--formula z~1 --loc x y --auto --time year --temporal rw --mesh mesh.rds --out fit.pyfns"
    assert main(["fit", "data.csv", *flags.split()]) == 0
    assert pyfns.load("fit.pyfns").model.temporal == "rw"


def test_it_follows_its_data(case, fit):
    found, z = fit.predict(scale="response"), case.data()["z"]
    assert fit.converged
    assert np.isfinite(found.to_numpy()).all()
    assert np.corrcoef(found["mean"], z)[0, 1] > 0.35
    assert z.between(found["obs_low"], found["obs_high"]).mean() > 0.88
    assert 0.7 < fit.residuals(seed=0).std() < 1.3


def test_totals_and_draws_agree_with_predictions(case, fit, new):
    found = fit.predict(new, scale="response")
    np.testing.assert_allclose(fit.total(new)["estimate"], found["mean"].sum(), rtol=1e-3)
    draws = fit.sample(new, 400, seed=0, noise=True)
    inside = (draws >= found[["obs_low"]].to_numpy()) & (draws <= found[["obs_high"]].to_numpy())
    assert 0.92 < inside.mean() < 0.998


def test_a_small_polygon_is_its_point(case, fit, new):
    shapes = shapely.buffer(shapely.points(new[list(case.loc)]), 1e-6)
    found = fit.predict(gpd.GeoDataFrame(new.drop(columns=list(case.loc)), geometry=shapes), scale="response")
    expected = fit.predict(new, scale="response")
    np.testing.assert_allclose(found["mean"], expected["mean"], rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.25)


def test_it_opens_as_it_was_saved(fit, new, folder):
    fit.save(folder / "saved.pyfns")
    opened = pyfns.load(folder / "saved.pyfns")
    assert opened.summary() == fit.summary()
    pd.testing.assert_frame_equal(
        *(each.predict(new, scale="response") for each in (opened, fit)), rtol=1e-6, atol=1e-7
    )


@pytest.mark.parametrize("folds", [2, "loo"])
def test_held_out_rows_are_covered(fit, folds):
    scores = pyfns.cross_validate(fit, folds=folds, seed=0).scores
    assert np.isfinite(scores["log_score"])
    assert scores["coverage"] > 0.8


def test_a_raster_and_a_report(case, fit, folder):
    given = {name: 0.1 for name in ("depth", "log_effort") if name in case.term}
    layer = {name: 2 for name, given in (("time", "time"), ("replicate", "repl")) if given in case.arguments}
    cells = fit.to_raster(size=6, covariates=given, crs="EPSG:4326" if case.project else None, **layer)
    cells = cells.to_dataframe().dropna().reset_index()
    new = cells[["x", "y"]].set_axis(case.loc, axis=1).assign(**given, year=2, vessel="new", tries=1)
    np.testing.assert_allclose(
        cells["mean"], fit.predict(new, scale="response")["mean"], rtol=1e-5, atol=1e-6
    )
    fit.report(folder / "report.html", folds="loo", **layer)
    assert "Their 95% intervals hold" in (folder / "report.html").read_text("utf-8")


def test_the_posterior(case, fit, new, monkeypatch):
    """A few short steps of NUTS, which is enough to show that each part of the model is reached."""
    if case.method != "map":
        with pytest.raises(ValueError, match="needs priors"):
            fit.posterior()
        return
    monkeypatch.setattr(nuts, "_WINDOWS", (2, 2))
    monkeypatch.setattr(nuts, "MOST_DOUBLINGS", 2)
    monkeypatch.setattr(nuts, "_transition", SHORT_STEPS)
    posterior = fit.posterior(10, 1, seed=0, sampler="nuts")
    found, at_mode = posterior.predict(new, scale="response", over=3), fit.predict(new, scale="response")
    assert np.isfinite(posterior.draws.to_numpy()).all() and np.isfinite(found.to_numpy()).all()
    assert found["median"].between(at_mode["low"], at_mode["high"]).mean() > 0.8
    np.testing.assert_allclose(posterior.total(new, over=3)["estimate"], found["mean"].sum(), rtol=1e-3)


def test_the_checks_find_the_optimum(fit):
    findings = fit.check()
    assert not [name for name in findings.problems if "converge" in name or "optimum" in name]


def test_the_shell_gives_the_same(case, fit, new, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    given = case.arguments | (case.settings or {"auto": True})
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    flags = [flag.removesuffix("=True").replace("anisotropic=False", "isotropic") for flag in flags]
    common = ["--formula", case.formula, "--loc", *case.loc, "--mesh", "mesh.rds", "--out", "fit.pyfns"]
    assert main(["fit", "data.csv", *common, *flags]) == 0, capsys.readouterr().err
    capsys.readouterr()
    new.to_csv("new.csv", index=False)
    assert main(["predict", "fit.pyfns", "new.csv", "--scale", "response"]) == 0, capsys.readouterr().err
    found, expected = pd.read_csv(io.StringIO(capsys.readouterr().out)), fit.predict(new, scale="response")
    np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-5, atol=1e-6)
