"""Doubtful values draw a warning where they enter, in a fit and in a prediction. Clean ones stay quiet."""

import re
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray

import pyfns
from pyfns.core.optimisers import OPTIMISERS, Status
from pyfns.errors import InputError, PyfnsWarning
from pyfns.inputs.preparing import prepare
from pyfns.support.no_data import find_codes

pytestmark = pytest.mark.filterwarnings("error::pyfns.errors.PyfnsWarning")
LOC = ("x", "y")
PLAIN = pyfns.Model(nu=1, anisotropic=False)


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, y, z = rng.random(200), rng.random(200), rng.normal(size=200)
    return pd.DataFrame({"x": x, "y": y, "z": z, "v": np.sin(5 * x) + y + z / 2 + rng.normal(0, 0.1, 200)})


@pytest.fixture(scope="module")
def mesh(data):
    return pyfns.make_mesh(data[["x", "y"]], max_edge=(0.15, 0.5))


@pytest.fixture(scope="module")
def fit(data, mesh):
    return pyfns.fit("v ~ z", data, loc=LOC, mesh=mesh, model=PLAIN)


def said(call, *args, **options):
    """The warnings of a call."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*args, **options)
    return [w.message for w in caught if issubclass(w.category, PyfnsWarning)]


def changed(data, name, rows, value):
    return data.assign(**{name: data[name].mask(data.index.isin(rows), value)})


@pytest.mark.parametrize(
    ("low", "high", "codes"),
    [
        (-3, 3, [-9999]),
        (-3, 3, [-12345]),
        (10, 30, [9999, 9999, -8888]),
        (-5600, -400, [-9999]),
        (0, 3000, [-99, -99]),
        (0, 3000, [32767]),
        (0, 3000, [float(np.float32(9.96921e36))]),
        (0, 30, [float(np.float32(999.9))] * 500),
        (990, 1030, [0, 0]),
        (0, 1, [7, 7, 7]),
    ],
)
def test_a_code_is_found_by_standing_apart(low, high, codes):
    values = np.random.default_rng(0).uniform(low, high, 100)
    assert find_codes(np.r_[values, codes, np.nan]).tolist() == sorted(set(codes))


def test_counts_catches_and_other_lumpy_values_are_no_codes():
    rng, alarms = np.random.default_rng(0), 0
    for n in [30, 100, 1000] * 50:
        scale = np.exp(rng.normal(rng.uniform(-2, 5), 1.5, n))
        catches = rng.gamma(0.7, scale) * (rng.random(n) < 0.4)
        for values in (
            rng.poisson(scale),
            catches,
            np.log1p(catches),
            rng.random(n) < 0.05,
            rng.choice([0, 1, 10, 100, 1000], n),
            rng.choice([-1, 0, 1], n),
            np.minimum(rng.gamma(1, 30, n), 100),
            np.repeat(rng.lognormal(5, 1, n), 5),
            rng.standard_t(3, n),
        ):
            alarms += len(find_codes(values.astype(float))) > 0
    assert alarms <= 2  # of 1,350


@pytest.mark.parametrize(("formula", "name"), [("v ~ z", "z"), ("v ~ scale(z)", "z"), ("v ~ z", "v")])
def test_a_code_draws_a_warning_with_its_rows(data, mesh, formula, name):
    heard = said(pyfns.fit, formula, changed(data, name, [3, 9], -9999), loc=LOC, mesh=mesh, model=PLAIN)
    assert (heard[0].rows, heard[0].remedy) == ([3, 9], "If it is a code for no data, replace it with NaN.")
    assert f"{name!r} has -9999" in heard[0].cause
    assert name != "v" or len(heard) == 1


def test_codes_are_found_in_errors_in_times_and_in_covariates_of_the_covariance(data, mesh):
    assert said(prepare, "v ~ 1", data, loc=LOC, noise_sd=np.r_[999, data["x"][1:]])[0].rows == [0]
    assert said(prepare, "v ~ 1", data, loc=LOC, time=np.r_[-9999, 2000 + np.arange(199) % 4])[0].rows == [0]
    depth = np.r_[-9999, mesh.vertices[1:, 0]]
    assert said(pyfns.Model, covariates={"sigma": {"depth": depth}})[0].rows == [0]


@pytest.mark.parametrize(("value", "words"), [(-9999, "has -9999"), (150.5, "far beyond")])
def test_new_data_are_held_to_the_fitted_values(fit, data, value, words):
    (warning,) = said(fit.predict, changed(data[4:5], "z", [4], value))
    assert warning.rows == [4] and words in str(warning)
    assert not said(fit.predict, data.assign(z=3 * data["z"]))


def test_masked_means_missing(data, mesh):
    depth = np.ma.masked_array(mesh.vertices[:, 0], np.arange(len(mesh.vertices)) == 5)
    for given in (depth, lambda vertices: depth):
        with pytest.raises(InputError, match="missing or infinite at vertex 5"):
            pyfns.fit(
                "v ~ z", data, loc=LOC, mesh=mesh, model=pyfns.Model(covariates={"sigma": {"d": given}})
            )
    masked = np.ma.masked_array(data["x"], data.index == 7)
    assert prepare("v ~ z", {**data, "z": masked}, loc=LOC).dropped == 1
    assert prepare("v ~ z", data, loc=LOC, noise_sd=masked).dropped == 1
    records = np.ma.masked_array(data.to_records(index=False))
    records["z"][7] = np.ma.masked
    assert prepare("v ~ z", records, loc=LOC).dropped == 1
    assert said(pyfns.scores, masked, 0, 1)[0].rows == [7]


def test_a_quantity_is_refused(data):
    class Quantity(float):
        magnitude, units, to = 0.3, "km", None

    with pytest.raises(InputError, match="`extend` is in km"):
        pyfns.make_mesh(data[["x", "y"]], extend=Quantity(0.3))


def test_datasets_and_record_arrays_are_tables(fit, data, mesh):
    assert fit.predict(data.to_records()).equals(fit.predict(data))
    assert fit.local(data.to_records()).equals(fit.local(data))
    points = xarray.Dataset.from_dataframe(data)
    assert pyfns.fit("v ~ z", points, loc=LOC, mesh=mesh, model=PLAIN).loglik == fit.loglik
    grid = xarray.Dataset({"z": (("y", "x"), [[1.0, 2.0], [0.0, 0.5]])}, {"x": [0.2, 0.8], "y": [0.3, 0.6]})
    cells = pd.DataFrame({"x": [0.2, 0.8, 0.2, 0.8], "y": [0.3, 0.3, 0.6, 0.6], "z": [1, 2, 0, 0.5]})
    assert fit.predict(grid).equals(fit.predict(cells))
    assert fit.predict(grid["z"]).equals(fit.predict(cells))


def test_a_stray_point_is_named_by_its_label(data):
    rows = changed(data, "x", [7], 45.0)[5:60]
    assert said(pyfns.fit, "v ~ z", rows, loc=LOC, model=PLAIN)[0].rows == [7]


def test_a_missing_coordinate_is_named_by_row_and_column(data):
    with pytest.raises(InputError, match=r"in row 7\. .*'y'"):
        prepare("v ~ z", changed(data, "y", [7], np.nan), loc=LOC)


@pytest.mark.parametrize(
    ("lon", "lat", "loc"),
    [
        (10, 60, ("lon", "lat")),
        (179, -18, ("decimalLongitude", "decimalLatitude")),
        (10, 60, ("Lat", "Long")),
    ],
)
def test_degrees_draw_a_warning_with_a_projection_that_suits_them(data, lon, lat, loc):
    east, north = (lon + 2 * data["x"] + 180) % 360 - 180, lat + data["y"]
    columns = dict(zip(loc, (north, east) if loc[0] == "Lat" else (east, north), strict=True))
    (warning,) = said(prepare, "v ~ 1", data.assign(**columns), loc=loc)
    points = geopandas.GeoSeries.from_xy(east, north, crs=4326)
    bounds = points.to_crs(re.search(r"'(\+proj.*)'", warning.remedy)[1]).total_bounds
    np.testing.assert_allclose(bounds[2:] - bounds[:2], [222 * np.cos(np.radians(lat + 0.5)), 111], rtol=0.04)
    assert np.abs(bounds).max() < 120
    assert ("jump by 360" in warning.cause) == (lon == 179)
    assert not said(prepare, "v ~ 1", data.assign(**{k: 1000 * v for k, v in columns.items()}), loc=loc)


def test_metres_that_are_declared_as_degrees_are_refused(data):
    points = geopandas.GeoDataFrame(data, geometry=geopandas.points_from_xy(data.x, 1e5 * data.y), crs=4326)
    with pytest.raises(InputError, match="cannot be degrees"):
        prepare("v ~ 1", points)


@pytest.mark.parametrize(
    ("labels", "twins"),
    [
        (["2020-03-04", "4.3.2020"], True),
        (["2020-03-04", "2020-3-4"], True),
        (["2020-03-04", "4 Mar 2020"], True),
        (["2020-03-04", "2020-03-04 00:00:00"], True),
        (["2020-03-04", "43894"], True),
        (["04/03/2020", "03/04/2020"], False),
        (["2020-03-04", "2020-04-03"], False),
        (["2020-03-04 06:00", "2020-03-04 18:00"], False),
    ],
)
def test_two_spellings_of_a_date_draw_a_warning(data, labels, twins):
    assert len(said(prepare, "v ~ 1", data, loc=LOC, repl=labels * 100)) == twins


@pytest.mark.parametrize("form", ["{:.2f} mg/l", "${:.2f}", "{:.2f}%"])
def test_amounts_with_a_unit_are_named_as_text(data, form):
    with pytest.raises(InputError, match="'z' is text"):
        prepare("v ~ z", data.assign(z=(100 * data["x"]).map(form.format)), loc=LOC)
    assert not said(prepare, "v ~ z", data.assign(z=[form.format(k) for k in (1, 2)] * 100), loc=LOC)


@pytest.mark.parametrize(("name", "value"), [("v", 12.3), ("z", 15.5), ("z", 120.5)])
def test_a_wild_row_draws_a_warning(data, mesh, name, value):
    (warning,) = said(pyfns.fit, "v ~ z", changed(data, name, [11], value), loc=LOC, mesh=mesh, model=PLAIN)
    assert warning.rows == [11] and "sways the whole fit" in warning.cause


def test_a_fit_that_misses_its_data_draws_a_warning(data, mesh):
    options = {"loc": LOC, "mesh": mesh, "model": PLAIN}
    assert any(
        "misses its data" in w.cause for w in said(pyfns.fit, "v ~ z", data, fixed={"noise": 1e-3}, **options)
    )
    assert not said(pyfns.fit, "v ~ z", data, fixed={"noise": 0.1}, **options)


def test_a_wild_row_is_found_beside_random_intercepts_and_offsets_but_not_in_counts(data, mesh):
    rows = data.assign(g=np.arange(200) % 8, shift=np.arange(200.0))
    rows = rows.assign(v=rows["v"] + rows["shift"], count=np.random.default_rng(0).poisson(np.exp(rows["z"])))
    options = {"loc": LOC, "mesh": mesh, "model": PLAIN}
    (warning,) = said(pyfns.fit, "v ~ z + offset(shift) + (1 | g)", changed(rows, "v", [11], 24.3), **options)
    assert warning.rows == [11]
    assert not any(w.rows for w in said(pyfns.fit, "count ~ z", rows, family="poisson", **options))


def test_a_fit_that_did_not_converge_has_no_standard_errors(data, mesh, monkeypatch):
    newton = OPTIMISERS["newton"]
    monkeypatch.setitem(
        OPTIMISERS, "newton", lambda objective: (newton(objective).point, Status.UNFINISHED, "it was stopped")
    )
    with pytest.warns(PyfnsWarning, match="did not converge"):
        fit = pyfns.fit("v ~ z + (1 | g)", data.assign(g=np.arange(len(data)) % 4), loc=LOC, mesh=mesh)
    with pytest.warns(PyfnsWarning, match="no standard errors"):
        total = fit.total(data.assign(g=0))
    for table in (fit.tidy(), fit.random_effects(), total):
        assert table[["std_error", "conf_low", "conf_high"]].isna().all(axis=None)
        assert table["estimate"].notna().all()
    assert fit.vcov().isna().all(axis=None)
