"""spatial(), temporal() and random slopes as a user meets them: refusals, findings, tables, pictures and the shell."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate

import pyfns
from pyfns import Model, Priors
from pyfns.cli import main
from pyfns.errors import InputError, PyfnsWarning
from pyfns.fmesher_io import write_mesh
from pyfns.inference.posterior import summaries

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
RNG, N = np.random.default_rng(3), 300
STATIONARY, NO_FIELD = Model(nu=1, anisotropic=False), Model(field=False)
WALK = np.cumsum(RNG.normal(0, 0.4, 10))
EFFECTS = RNG.multivariate_normal([0, 0], [[0.5, 0.2], [0.2, 0.3]], 12)


def slope_of_depth(rows):
    return 0.5 + np.cos(rows["y"] / 2)


def simulated():
    rows = pd.DataFrame(RNG.uniform(0, 10, (N, 2)), columns=["x", "y"])
    rows[["depth", "heat", "Size", "noise"]] = RNG.normal(size=(N, 4))
    year, vessel = RNG.integers(10, size=N), RNG.integers(12, size=N)
    rows = rows.assign(
        year=2000 + year, vessel=[f"v{k:02}" for k in vessel], soil=RNG.choice(["clay", "sand"], N)
    )
    z = np.sin(rows["x"] / 2) + slope_of_depth(rows) * rows["depth"] + (1 + WALK[year]) * rows["heat"]
    by_vessel = EFFECTS[vessel, 0] + EFFECTS[vessel, 1] * rows["Size"]
    return rows.assign(
        z=z + by_vessel + 0.2 * rows["noise"], grouped=by_vessel + rows["noise"], tonnage=vessel**2
    )


DATA = simulated()
FORMULA = "z ~ depth + heat + Size + spatial(depth) + temporal(heat) + (1 + Size | vessel)"


@cache
def mesh():
    return pyfns.make_mesh(DATA[["x", "y"]], max_edge=(2, 5), extend=3)


def fitted(formula, model=STATIONARY, data=DATA, **options):
    time = "year" if "temporal" in formula else None
    where = {"loc": ("x", "y"), "mesh": mesh()} if model.field else {}
    return pyfns.fit(formula, data, model=model, **where, **{"time": time} | options)


@pytest.fixture(scope="module")
def fit():
    return fitted(FORMULA)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("temporal(heat)", {"time": None}, r"temporal\(heat\), and no `time`.*Name the column"),
        ("temporal(heat, kind='iid')", {}, r"kind='iid'.*\(1 \| year\)"),
        ("temporal(heat) + temporal(heat, kind='ar1')", {}, r"temporal\(heat\) twice"),
        ("temporal(1) + C(year)", {}, "a coefficient for each time.*Drop the term"),
        ("temporal(I(0 * heat + 2))", {}, r"is 2 in every row.*temporal\(1\)"),
        ("temporal(1, kind='ar1')", {"time": DATA["year"] / 1000}, "usually 0.001 units apart"),
        ("spatial(1)", {}, "the model's own field"),
        ("spatial(soil)", {}, r"soil, which is a factor.*I\(soil == '\w+'\)"),
        ("spatial(depth, own_range=2)", {}, "True or False"),
        ("spatial(depth, heat)", {}, "has 2 covariates"),
        ("spatial(depth)", {"model": NO_FIELD}, r"spatial\(depth\).*field=False.*keep the field"),
        ("(1 + tonnage | vessel)", {}, "constant within each level of 'vessel'.*as a fixed effect"),
        ("(1 + vessel | vessel)", {}, "its own group"),
        ("(1 + soil || vessel)", {}, "soil, which is a factor"),
        ("(depth * heat | vessel)", {}, r"a sum of covariates.*I\(a \* b\)"),
        ("(depth - heat | vessel)", {}, "a sum of covariates"),
        ("(0 | vessel)", {}, "neither an intercept nor a slope"),
        ("(depth | vessel / soil)", {}, "grouped by one column"),
        ("(depth | vessel) + (heat | vessel)", {}, r"1\|vessel twice.*starts with 0"),
        ("(depth | vessel) + (0 + depth | vessel)", {}, r"depth\|vessel twice"),
        ("(depth + I(1 - depth) | vessel)", {}, "a linear function of the covariates before it"),
        ("(depth | vessel)", {"fixed": {"cor:depth|vessel": 1}}, "above -1 and below 1"),
        (
            "(depth | vessel)",
            {"priors": Priors(terms={"depth|vessel": {"cor": 0.5}})},
            "only the priors of SDs",
        ),
        ("(depth + heat | vessel)", {"fixed": {"cor[depth]:heat|vessel": 0}}, "only together with"),
        (
            "(depth + heat | vessel)",
            {"start": {"cor:depth|vessel": 0.9, "cor:heat|vessel": 0.9}},
            "No effects can have these correlations",
        ),
    ],
)
def test_bad_input_names_the_cause_and_the_remedy(terms, options, message):
    with pytest.raises(InputError, match=message):
        fitted(f"z ~ {terms}", **options)


def test_a_covariate_far_from_zero_draws_a_warning():
    with pytest.warns(PyfnsWarning, match=r"year lies far from zero.*I\(year - 200\d\)"):
        fitted("grouped ~ (1 + year | vessel)", NO_FIELD)


@pytest.mark.parametrize(
    ("terms", "names"),
    [
        ("(Size | vessel)", ["group_sd:vessel", "sd:Size|vessel", "cor:Size|vessel"]),
        ("(Size - 1 | vessel)", ["sd:Size|vessel"]),
        ("(1 + Size || vessel) + (1 | vessel)", ["group_sd:vessel", "sd:Size|vessel"]),
        (
            "(0 + I(heat ** 2) + Size | vessel)",
            ["sd:heat^2|vessel", "sd:Size|vessel", "cor[heat^2]:Size|vessel"],
        ),
        ("temporal(1, kind='ar1')", ["sd:temporal(1)", "rho:temporal(1)"]),
        ("temporal(I(soil == 'clay'))", ["sd:temporal(soil == 'clay')"]),
    ],
)
def test_the_names_of_the_hyperparameters(terms, names):
    assert list(fitted(f"grouped ~ {terms}", NO_FIELD).tidy()["term"]) == ["Intercept", "noise", *names]


def test_the_coefficients_follow_the_truth(fit):
    found = fit.predict(parts=True)
    for label, truth in (
        ("spatial(depth)", slope_of_depth(DATA)),
        ("temporal(heat)", 1 + WALK[DATA["year"] - 2000]),
    ):
        errors = found[f"coef:{label}"] - truth
        assert errors.std() < 0.2 * truth.std()
        assert (errors.abs() < 2 * found[f"coef:{label}_sd"]).mean() > 0.85
    parts = ["detail", "spatial(depth)", "temporal(heat)", "1+Size|vessel"]
    np.testing.assert_allclose(found[parts].sum(axis=1), found["field"], atol=1e-9)
    effects = fit.random_effects().pivot(index="level", columns="term", values="estimate")
    np.testing.assert_allclose(effects[["Intercept", "Size"]], EFFECTS - EFFECTS.mean(axis=0), atol=0.25)
    assert "Random slopes of Size for vessel (12 levels, correlated with the intercept)" in fit.summary()


@pytest.mark.large
def test_the_unit_of_a_covariate_changes_only_the_units_of_the_results(fit):
    other = fitted(
        FORMULA, data=DATA.assign(**{name: 1e4 * DATA[name] for name in ("depth", "heat", "Size")})
    )
    np.testing.assert_allclose(other.predict(), fit.predict(), atol=1e-6)
    for label, own in fit.params.terms.items():
        assert 1e4 * other.params.terms[label]["sd"] == pytest.approx(own["sd"], rel=1e-5)
    assert other.check()["bounds"].ok


def test_a_fixed_effect_on_another_scale_is_still_the_mean():
    one, other = (
        fitted(f"z ~ {fixed} + temporal(heat)", NO_FIELD).predict(DATA[:5], parts=True)
        for fixed in ("heat", "I(3 - 2 * heat)")
    )
    columns = ["coef:temporal(heat)", "coef:temporal(heat)_sd"]
    np.testing.assert_allclose(one[columns], other[columns], rtol=1e-5)


def test_a_new_level_and_a_later_time_have_the_priors_variance(fit):
    new = DATA[:1].assign(vessel="new", Size=2.0, heat=1.0)
    now, later = (fit.predict(new.assign(year=year), parts=True).iloc[0] for year in (2009, 2013))
    a, (b, cor) = fit.params.group_sd["vessel"], fit.params.terms["Size|vessel"].values()
    assert now["1+Size|vessel_sd"] ** 2 == pytest.approx(a**2 + 4 * cor * a * b + 4 * b**2)
    growth = later["coef:temporal(heat)_sd"] ** 2 - now["coef:temporal(heat)_sd"] ** 2
    assert growth == pytest.approx(4 * fit.params.terms["temporal(heat)"]["sd"] ** 2)
    with pytest.raises(InputError, match=r"starts at the data's first time.*kind='ar1'"):
        fit.predict(new.assign(year=1999))
    with pytest.warns(PyfnsWarning, match="missing"):
        assert fit.predict(new.assign(Size=np.nan))["mean"].isna().all()


def test_they_are_held_started_and_given_priors(fit):
    assert fitted(FORMULA, start=fit.params).evaluations <= 2
    held = {
        "cor:depth|vessel": 0.4,
        "cor:Size|vessel": -0.3,
        "cor[depth]:Size|vessel": 0.2,
        "rho:temporal(1)": -0.2,
    }
    table = fitted("grouped ~ temporal(1, kind='ar1') + (depth + Size | vessel)", NO_FIELD, fixed=held).tidy()
    assert table.query("kind == 'held'").set_index("term")["estimate"].to_dict() == pytest.approx(held)
    priors = Priors(range=(0.5, 0.01), terms={"spatial(depth)": {"range": (0.5, 0.01), "sd": 1e-3}})
    assert priors.terms["spatial(depth)"]["range"] == priors.range
    shrunk = fitted("z ~ depth + spatial(depth, own_range=True)", priors=priors)
    assert shrunk.params.terms["spatial(depth)"]["sd"] < 0.05


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(noise + sin(x / 2)) ~ spatial(heat)", r"SD of spatial\(heat\).*as good as zero.*a linear term"),
        ("noise ~ temporal(1)", r"SD of temporal\(1\).*as good as zero"),
        ("grouped ~ (1 + Size + depth || vessel)", r"SD of depth\|vessel.*as good as zero"),
        (
            "I(noise + sin(tonnage) * (1 - Size)) ~ (Size | vessel)",
            r"its intercept is -1.000: the fit is singular.*\|\|",
        ),
    ],
)
def test_a_boundary_gives_a_finite_fit_and_a_finding(formula, message, tmp_path):
    fit = fitted(formula, STATIONARY if "spatial" in formula else NO_FIELD, method="ml")
    finding = fit.check()["bounds"]
    assert (
        fit.converged
        and np.isfinite(fit.predict()).all(axis=None)
        and np.isfinite(fit.tidy()["estimate"]).all()
    )
    assert re.search(message, f"{finding.message} {finding.advice}")
    fit.save(tmp_path / "fit.pyfns")
    assert pyfns.load(tmp_path / "fit.pyfns").params == fit.params


def test_the_checks_and_the_variogram_allow_for_them(fit):
    findings, table = fit.check(), fit.variogram(bins=5)
    assert all(findings[name].ok for name in ("bounds", "structure", "hessian", "calibration"))
    np.testing.assert_allclose(table["model"][1:], table["semivariance"][1:], rtol=0.3)


def test_thousands_of_levels_with_independent_effects_need_little_memory(monkeypatch):
    monkeypatch.setenv("PYFNS_MEMORY_GB", "0.3")
    rng, level = np.random.default_rng(0), np.arange(9000) // 3
    rows = pd.DataFrame({"level": level, "x": rng.normal(size=9000), "z": rng.normal(size=9000)})
    params = pyfns.Params(noise=1, group_sd={"level": 0.5}, terms={"x|level": {"sd": 0.3}})
    apart, together = (pyfns.Likelihood(f"z ~ (x {bar} level)", rows, model=NO_FIELD) for bar in ("||", "|"))
    assert apart(params) == pytest.approx(together(params), abs=1e-7)


def test_a_level_with_no_positive_value_is_missing_from_the_positive_part():
    rows = DATA.assign(z=np.exp(DATA["grouped"] / 2) * (DATA["heat"] > -0.5) * (DATA["vessel"] != "v03"))
    table = fitted("z ~ (1 + Size | vessel)", NO_FIELD, rows, family="delta_gamma").random_effects()
    assert table.query("level == 'v03'")["part"].tolist() == ["presence"] * 2 and len(table) == 46


def test_the_pictures_show_the_numbers(fit):
    grid = pyfns.make_grid(DATA[["x", "y"]], spacing=1)
    mean, sd, series = fit.plot("coefficients", grid, level=0.8).axes
    found = fit.predict(grid.assign(depth=0, heat=0, Size=0, year=2000, vessel="v00"), parts=True)
    for panel, column in ((mean, "coef:spatial(depth)"), (sd, "coef:spatial(depth)_sd")):
        np.testing.assert_allclose(
            np.sort(panel.collections[0].get_array().compressed()), np.sort(found[column])
        )
    found = fit.predict(DATA.drop_duplicates("year").sort_values("year"), parts=True)
    np.testing.assert_allclose(series.lines[0].get_ydata(), found["coef:temporal(heat)"])
    widths = [high[1] - low[1] for low, high in series.collections[1].get_segments()]
    np.testing.assert_allclose(widths, 2 * 1.28155 * found["coef:temporal(heat)_sd"], rtol=1e-5)

    (panel,) = fit.plot("random_effects", covariate="Size", ax=Figure().subplots()).axes
    expected = fit.random_effects().query("term == 'Size'").sort_values("estimate")
    np.testing.assert_allclose(panel.lines[1].get_xdata(), expected["estimate"])
    assert [label.get_text() for label in panel.get_yticklabels()] == list(expected["level"])


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("coefficients", {"covariate": "dept"}, "no such coefficient.*'depth'"),
        ("coefficients", {"covariate": "heat", "units": "km"}, "`units` is for maps"),
        ("coefficients", {"covariate": "spatial(depth)", "level": 0.9}, "no use for `level`"),
        ("coefficients", {"covariate": "heat", "replicate": 1}, "no replicates"),
        ("random_effects", {"newdata": DATA}, "is no map"),
    ],
)
def test_a_picture_refuses_what_it_cannot_use(fit, kind, options, message):
    with pytest.raises(InputError, match=message):
        fit.plot(kind, **options)


def test_a_picture_needs_its_term():
    plain = fitted("z ~ depth", NO_FIELD)
    for kind, message in (
        ("coefficients", r"Add spatial\(x\)"),
        ("random_effects", "no random intercepts or slopes"),
    ):
        with pytest.raises(InputError, match=message):
            plain.plot(kind)


def test_simulate_takes_a_fits_parameters(fit):
    bare = pyfns.Params(1, fit.params.range, fit.params.sigma)
    np.testing.assert_allclose(
        *(pyfns.simulate(mesh(), each, model=STATIONARY, seed=0) for each in (fit.params, bare))
    )


@pytest.mark.large
def test_the_posterior_has_plain_correlations():
    rows = DATA.assign(
        z=DATA["grouped"] + (EFFECTS @ [1, 0.5])[DATA["tonnage"].pow(0.5).astype(int)] * DATA["heat"]
    )
    fit = fitted("z ~ (Size + heat | vessel)", NO_FIELD, rows)
    posterior, name = fit.posterior(400, 1, seed=0), "cor[Size]:heat|vessel"
    assert np.median(posterior.draws[name]) == pytest.approx(
        fit.params.terms["heat|vessel"]["cor[Size]"], abs=0.1
    )
    assert (
        posterior.draws[name]
        .between(*fit.tidy().set_index("term").loc[name, ["conf_low", "conf_high"]])
        .mean()
        > 0.85
    )
    (draws,), values = posterior._parts, np.linspace(-0.999, 0.999, 201)
    for term in (term for term in summaries.terms(draws) if term.name.startswith("cor")):
        expected = (
            1 - values**2
        ) ** 1.5  # the margin of the LKJ prior with a shape of 2, in three dimensions
        found = summaries.prior_density(draws, term, values)
        np.testing.assert_allclose(found, expected / integrate.simpson(expected, x=values), rtol=1e-3)


@pytest.mark.large
def test_the_shell_fits_holds_predicts_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    write_mesh(mesh(), "mesh.rds")
    formula = (
        "z ~ depth + spatial(depth, own_range=True) + temporal(1, kind='ar1') + (0 + Size + heat | vessel)"
    )
    held, prior = (
        {"cor[Size]:heat|vessel": -0.2, "rho:temporal(1)": -0.1},
        {"spatial(depth)": {"range": (2, 0.1)}},
    )
    flags = "--loc x y --time year --mesh mesh.rds --nu 1 --isotropic --out fit.pyfns"
    flags += " --prior range:spatial(depth)=2,0.1"
    holding = [f"--fixed={name}={value}" for name, value in held.items()]
    for command in (
        ["fit", "data.csv", "--formula", formula, *flags.split(), *holding],
        ["predict", "fit.pyfns", "data.csv", "--parts", "--out", "parts.csv"],
        ["summary", "fit.pyfns", "--random-effects", "effects.csv"],
        ["plot", "fit.pyfns", "--kind", "coefficients", "--covariate", "temporal(1)", "--dpi", "30"],
        ["plot", "fit.pyfns", "--kind", "random_effects", "--dpi", "30"],
    ):
        assert main(command) == 0, capsys.readouterr().err
    expected, column = fitted(formula, fixed=held, priors=Priors(terms=prior)), "coef:spatial(depth)"
    np.testing.assert_allclose(
        pd.read_csv("parts.csv")[column], expected.predict(parts=True)[column], atol=1e-5
    )
    pd.testing.assert_frame_equal(
        pd.read_csv("effects.csv"), expected.random_effects(), atol=1e-5, check_dtype=False
    )
    assert {path.name for path in tmp_path.glob("*.png")} == {
        "fit-coefficients.png",
        "fit-random_effects.png",
    }
