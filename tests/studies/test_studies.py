"""The studies: keeping and resuming fits, their data, their arithmetic, and the command."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from scipy.optimize import minimize

import pyfns
from pyfns.errors import InputError, PyfnsWarning
from pyfns.studies import experiments, paper, run, tables
from pyfns.studies.__main__ import main
from pyfns.studies.case_data import CASES
from pyfns.studies.case_study import CaseStudy
from pyfns.studies.experiments import CLASSES, Scale
from pyfns.studies.simulated import SimulatedFit
from pyfns.studies.store import Store, digest
from pyfns.studies.truths import NONSTATIONARY, STATIONARY


@pytest.fixture(scope="module")
def mesh():
    return pyfns.make_mesh(None, shapely.box(0, 0, 10, 10), (1.5, 8), 10)


@pytest.fixture(scope="module")
def quick(mesh):
    """Four fits."""
    return lambda out, **options: run("smoothness", out=out, quick=True, mesh=mesh, **options)


@pytest.fixture(scope="module")
def straight(quick, tmp_path_factory):
    return quick(tmp_path_factory.mktemp("straight"))


def assert_same(a, b):
    pd.testing.assert_frame_equal(*(o.fits.drop(columns="cpu_seconds") for o in (a, b)), rtol=1e-8)


def on_third_fit(monkeypatch, action):
    fit, calls = SimulatedFit.__call__, []

    def call(job):
        calls.append(job)
        return action(fit(job)) if len(calls) == 3 else fit(job)

    monkeypatch.setattr(SimulatedFit, "__call__", call)


def raising(error):
    def action(record):
        raise error

    return action


def test_an_interrupted_study_reports_what_it_has_and_resumes(quick, straight, tmp_path, monkeypatch):
    assert quick(tmp_path, report_only=True).status.startswith("0 of 4")
    on_third_fit(monkeypatch, raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        quick(tmp_path)
    partial = quick(tmp_path, report_only=True)
    assert "2 of 4 fits" in partial.report.read_text()
    assert [list(table["fits"]) for table in partial.tables.values()] == [[1, 1]]
    resumed = quick(tmp_path)
    assert (resumed.made, quick(tmp_path).made) == (2, 0)
    assert_same(resumed, straight)


@pytest.mark.parametrize(
    ("action", "rows"),
    [
        (raising(MemoryError("stuck")), 3),
        (lambda record: record | {"converged": False, "message": "stuck"}, 4),
    ],
)
def test_a_bad_fit_is_reported_and_tried_again(quick, straight, tmp_path, monkeypatch, action, rows):
    on_third_fit(monkeypatch, action)
    with pytest.warns(PyfnsWarning, match="1 of the fits failed"):
        outcome = quick(tmp_path)
    assert (len(outcome.fits), len(outcome.problems)) == (rows, 1)
    assert "stuck" in outcome.report.read_text()
    mended = quick(tmp_path)
    assert (mended.made, mended.problems) == (1, [])
    assert_same(mended, straight)


def test_a_damaged_record_is_made_again(quick, tmp_path):
    quick(tmp_path, data_sets=1)
    victim = next((tmp_path / "fits").iterdir())
    victim.write_text(victim.read_text()[:50])
    with pytest.warns(PyfnsWarning, match="damaged"):
        assert quick(tmp_path, data_sets=1).made == 1
    assert json.loads(victim.read_text())["converged"]


def test_an_executor_gives_the_serial_results(quick, straight, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        assert_same(quick(tmp_path, executor=executor), straight)


def test_studies_share_identical_fits_and_no_others(mesh):
    def keys(plan, **changes):
        return {digest(job.settings) for _, job in plan(replace(Scale(mesh, 0), **changes))}

    everything = keys(experiments.main)
    assert len(everything) == 2 * 25 * 3 * 4
    assert len(everything & keys(experiments.defaults)) == len(keys(experiments.defaults)) / 2 == 100
    assert len(everything & keys(experiments.replicates)) == 8
    assert len(keys(experiments.penalty) & keys(experiments.auto)) == 3 * 8
    moved = pyfns.Mesh(mesh.vertices + 0.1, mesh.triangles)
    for changes in ({"seed": 1}, {"mesh": moved}, {"grid": 50}):
        assert not everything & keys(experiments.main, **changes)


def test_data_sets_are_nested_and_independent(mesh):
    data = Scale(mesh, 0, grid=5).fit(STATIONARY, 0, CLASSES["F-S"]).data
    large = data.observed(mesh, 1000, 2)
    pd.testing.assert_frame_equal(data.observed(mesh, 125, 1), large[:125])
    assert np.array_equal(large["x"][:1000], large["x"][1000:])
    assert not np.allclose(large["z"][:1000], large["z"][1000:])
    assert not np.allclose(replace(data, number=1).latent(mesh)["z"], data.latent(mesh)["z"])
    assert all(0.5 <= value / getattr(STATIONARY, name) <= 1.5 for name, value in data.start().items())


def test_the_nonstationary_truth_is_the_one_stated():
    corners = [(-10, -10), (20, -10), (20, 20), (-10, 20)]
    params = NONSTATIONARY.params(pyfns.Mesh(corners, [(0, 1, 2), (0, 2, 3)]))
    expected = np.zeros((4, 8))
    expected[0, 2], expected[1, 0], expected[2, 0], expected[3, 2] = 1.4, -1.2, 1.5, -1.5
    np.testing.assert_allclose(params.coefs * np.sqrt(2) / 30, expected, atol=1e-12)


def test_the_step_without_jacobians_nears_the_papers_mode(mesh):
    job = Scale(mesh, 0, grid=3).fit(STATIONARY, 0, CLASSES["NF-S"], 300)
    record = job()
    likelihood = pyfns.Likelihood(
        "z ~ 0", job.data.observed(mesh, 300, 1), loc=("x", "y"), mesh=mesh, model=job.model
    )

    def loss(u):
        """The densities of kappa, sigma, the noise variance and v."""
        rho, sigma, noise = np.exp(u[:3])
        prior = -np.log(2) * (5 / rho + sigma + noise / 0.1) - np.log(noise)
        prior += stats.norm.logpdf(u[3:], scale=np.log(4) / np.sqrt(-2 * np.log(0.05))).sum()
        return -float(likelihood(pyfns.Params(1, rho, sigma, noise, u[3:]))) - prior

    names = ("range", "sigma", "noise")
    ours = np.log([record["terms"][name][0] for name in names])
    exact = minimize(loss, [*ours, 0, 0], method="L-BFGS-B", options={"eps": 1e-6}).x[:3]
    stepped = np.log([paper.without_jacobians(record)[name] for name in names])
    assert np.linalg.norm(stepped - exact) < 0.25 * np.linalg.norm(ours - exact)


def test_agreement_is_welchs_test_beyond_rounding():
    ours = np.random.default_rng(0).normal(3, 0.8, 12)
    expected = stats.ttest_ind_from_stats(ours.mean(), ours.std(ddof=1), 12, 2.55, 0.6, 25, equal_var=False)
    np.testing.assert_allclose(paper.agreement(ours, "2.5 (0.6)"), expected)
    assert paper.agreement(ours - ours.mean() + 2.46, "2.5 (0.6)") == (0, 1)


def test_scores_are_paired_by_data_set():
    fits = pd.DataFrame({"data_set": [0, 1, 1, 0, 2], "model": list("aabbb"), "rmse": [1, 10, 12, 1.1, 50]})
    table = tables.scored(fits.assign(crps=fits["rmse"]), ["model"], {"model": "a"})
    assert list(table["fits"]) == [2, 3]
    assert list(table["CRPS change, %"]) == ["", "+15.00 ± 5.00"]


@pytest.fixture(scope="module")
def rain():
    return CASES["precipitation"].simulated(0)


def test_a_case_centres_cube_roots_on_each_location(rain):
    case = CASES["precipitation"]
    roots = rain["precip"].to_numpy().reshape(3, -1) ** (1 / 3)
    np.testing.assert_allclose(case.prepare(rain, case.columns, 0)["z"], (roots - roots.mean(axis=0)).ravel())
    with pytest.warns(PyfnsWarning) as heard:
        rows = case.prepare(rain.assign(precip=rain["precip"].drop([0, 100])), case.columns, 0)
    assert len(rows) == 297
    assert "rows 0 and 100" in str(heard[0].message)
    assert "row 200" in str(heard[1].message)


def test_a_held_out_replicate_is_predicted_with_parameters_from_the_others(rain, tmp_path):
    study, store = CaseStudy("precipitation", rain, None, None, 0, True), Store(tmp_path)
    for _ in range(3):
        jobs = [job for labels, job in study.plan(store) if labels["model"] in ("first NF-S", "NF-S")]
        store.complete(jobs, None, False)
    first, whole, fold, _ = jobs
    assert whole.priors.range == pytest.approx(store.get(first)["params"]["range"], rel=5e-3)
    rows, record = whole.sample.rows, store.get(fold)
    others = rows[rows["replicate"] != fold.replicate]
    options = {"loc": ("x", "y"), "mesh": study.mesh, "repl": "replicate"}
    fit = pyfns.fit("z ~ 0", others, model=whole.model, priors=whole.priors, **options)
    assert record["loglik"] == pytest.approx(fit.loglik, abs=0.01)

    fit = pyfns.fit("z ~ 0", rows, model=whole.model, priors=whole.priors, **options)
    direct = pyfns.cross_validate(fit, folds=pyfns.Replicates((10, 25), [fold.replicate]), seed=0)
    np.testing.assert_allclose([s["crps"] for s in record["scores"]], direct.by_given["crps"], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.rename(columns={"precip": "rain"}), "precip"),
        (lambda d: d[d["year"] < 3], "at least 3"),
        (lambda d: pd.concat([d, d[:1]]), "twice in one replicate"),
        (lambda d: d[:205], "has 5 locations"),
        (lambda d: d.to_numpy(), "data frame"),
    ],
)
def test_unfit_case_data_are_refused(rain, tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        run("precipitation", out=tmp_path, data=change(rain))


def test_the_command_runs_a_case_on_a_users_file(rain, tmp_path, capsys):
    rain.set_axis(["E", "N", "t", "mm"], axis=1).to_csv(tmp_path / "mine.csv", index=False)
    given = ["--data", str(tmp_path / "mine.csv"), "--columns", "E", "N", "t", "mm"]
    assert main(["precipitation", "--quick", "--out", str(tmp_path), *given]) == 0
    assert "13 of 13 fits" in capsys.readouterr().out
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "precipitation-quick-maps.png",
        "precipitation-quick-scores.png",
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["simulaton"], "Did you mean 'simulation'"),
        (["salinity"], "--data FILE"),
        (["order", "--data", "x.csv"], "simulates its own"),
        (["order", "--mesh", "absent.rds"], "absent.rds"),
        (["order", "--data-sets", "0"], "at least 1"),
        (["order", "--quick", "--out", __file__], "Cannot make the folder"),
    ],
)
def test_the_command_names_bad_input(words, message, tmp_path, capsys):
    assert main(["--out", str(tmp_path), *words]) == 2
    assert message in capsys.readouterr().err
