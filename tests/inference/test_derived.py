"""`exclude` and `total(mean_of=)`, against the terms' own predictions and against draws."""

import numpy as np
import pandas as pd
import pytest
import sdmtmb
from grids import LOC, tiny_mesh

import pyfns
from pyfns import Model

MESH, DATA = tiny_mesh(8), sdmtmb.table("data")
NEW, PLAIN = DATA[:6].assign(x=lambda rows: 10 - rows.x), {"nu": 1, "anisotropic": False, "subgrid": True}
pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")


def fit(formula, model=None, **options):
    return pyfns.fit(formula, DATA, loc=LOC, mesh=MESH, model=Model(**PLAIN | (model or {})), **options)


@pytest.fixture(scope="module")
def rich():
    return fit("gaussian ~ s(depth, k=5) + spatial(trials) + (1 + log_effort | group)")


@pytest.mark.parametrize(
    ("exclude", "parts", "needless"),
    [
        ("group", ["1+log_effort|group"], ["group", "log_effort"]),
        (["1|group", "(log_effort | group)"], ["1+log_effort|group"], ["group", "log_effort"]),
        ("spatial(trials)", ["spatial(trials)"], ["trials"]),
        ("field", ["detail", "spatial(trials)"], ["x", "y", "trials"]),
    ],
)
def test_an_excluded_term_leaves_the_rest_and_needs_no_columns(rich, exclude, parts, needless):
    whole, found = rich.predict(NEW, parts=True), rich.predict(NEW.drop(columns=needless), exclude=exclude)
    parts = [next(name for name in whole if name.endswith(part)) for part in parts]
    np.testing.assert_allclose(found["mean"], whole["mean"] - whole[parts].sum(axis=1), atol=1e-8)
    draws = rich.sample(NEW.drop(columns=needless), 3000, seed=0, exclude=exclude)
    np.testing.assert_allclose(draws.std(axis=1), found["sd"], rtol=0.06)
    assert rich.total(NEW, exclude=exclude)["estimate"].item() == pytest.approx(found["mean"].sum())


def test_a_smooth_goes_with_its_linear_part_and_a_slope_without_its_intercept(rich):
    found = rich.predict(NEW[["x"]], exclude=["field", "group", "s(depth)"])
    np.testing.assert_allclose(found["mean"], rich.coef["Intercept"])
    np.testing.assert_allclose(found["sd"] ** 2, rich.vcov().iloc[0, 0])
    pd.testing.assert_frame_equal(
        rich.predict(NEW, exclude="log_effort|group"), rich.predict(NEW.assign(log_effort=0))
    )


@pytest.mark.parametrize(
    "options", [{"repl": "time"}, {"time": "time", "model": {"temporal": "ar1"}}], ids=["replicates", "time"]
)
def test_without_the_field_the_fixed_effects_are_left(options):
    found, X = fit("gaussian ~ depth", **options), np.column_stack([np.ones(6), NEW.depth])
    table = found.predict(NEW[["depth"]], exclude="field")
    np.testing.assert_allclose(table["mean"], X @ found.coef)
    np.testing.assert_allclose(table["sd"] ** 2, np.diag(X @ found.vcov().to_numpy() @ X.T))
    total = found.total(NEW[["depth"]], exclude="field")["std_error"].item()
    assert total**2 == pytest.approx(X.sum(axis=0) @ found.vcov().to_numpy() @ X.sum(axis=0), rel=0.02)


@pytest.mark.parametrize("link", [None, "poisson"])
def test_a_raster_and_both_parts_leave_a_term_out(link):
    found = fit("tweedie ~ s(depth, k=4) + (1 | group)", family="delta_gamma", link=link)
    cells = found.to_raster(size=4, exclude=["group", "s(depth)"]).to_dataframe().dropna().reset_index()
    expected = found.predict(cells[["x", "y"]], exclude=["group", "s(depth)"])
    np.testing.assert_allclose(cells["mean"], expected["mean"], rtol=1e-5)
    assert found.predict(NEW, exclude=["group", "s(depth)", "field"])["mean"].nunique() == 1


@pytest.mark.parametrize(
    ("exclude", "message"),
    [
        ("s(dept)", r"no term of this fit.*s\(depth\)"),
        ("depth", "fixed effect is not excluded"),
        (3, "Give a term's label"),
    ],
)
def test_an_unknown_label_is_refused(rich, exclude, message):
    with pytest.raises(ValueError, match=message):
        rich.predict(NEW, exclude=exclude)


def test_a_grouping_called_field_goes_by_its_label():
    found = pyfns.fit(
        "gaussian ~ (1 | field)", DATA.assign(field=DATA.group), loc=LOC, mesh=MESH, model=Model(**PLAIN)
    )
    whole = found.predict(parts=True)
    for exclude, part in (("field", "detail"), ("1|field", "group:field")):
        np.testing.assert_allclose(
            found.predict(exclude=exclude)["mean"], whole["mean"] - whole[part], atol=1e-8
        )


def test_a_weighted_mean_is_that_of_draws():
    found, cells = fit("tweedie ~ depth", family="delta_gamma"), DATA[:80].assign(half=[0, 1] * 40)
    table = found.total(cells, "trials", "half", mean_of=["x", "depth"])
    assert list(table.columns[:2]) == ["half", "variable"]
    weights = found.sample(cells, 4000, seed=0) * cells[["trials"]].to_numpy()
    for row in table.itertuples():
        own = (cells.half == row.half).to_numpy()
        draws = cells[row.variable][own].to_numpy() @ weights[own] / weights[own].sum(axis=0)
        assert row.estimate == pytest.approx(draws.mean(), abs=0.15 * draws.std())
        assert row.std_error == pytest.approx(draws.std(), rel=0.12)


@pytest.mark.parametrize(
    ("mean_of", "message"), [("group", "group"), ("lat", "lat"), ([], "is empty"), ("x", "negative in row")]
)
def test_what_cannot_be_averaged_is_refused(rich, mean_of, message):
    with pytest.raises(ValueError, match=message):
        rich.total(DATA, mean_of=mean_of)
