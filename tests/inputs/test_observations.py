"""The rows of a fit and of a prediction: missing values, replicates, bad input and the saved state."""

import datetime as dt
import io
import json
import pickle

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyfns.errors import InputError, PyfnsWarning
from pyfns.inputs.preparing import prepare
from pyfns.storage.rows import from_state, to_state

LOC = ("x", "y")


def make_data():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({name: rng.uniform(1, 2, 24) for name in ("x", "y", "z", "elev", "se")})
    return data.assign(month=np.resize(["jan", "feb", "mar"], 24)).set_axis(range(101, 125))


@pytest.fixture
def data():
    return make_data()


def reloaded(obs):
    state, arrays = to_state(obs)
    file = io.BytesIO()
    np.savez(file, **arrays)
    file.seek(0)
    return from_state(json.loads(json.dumps(state, allow_nan=False)), np.load(file))


def test_rows_with_gaps_are_left_out_before_transforms_learn(data):
    data["unused"] = np.nan
    for row, name, gap in [(0, "z", np.nan), (3, "elev", np.nan), (5, "month", " "), (6, "se", np.nan)]:
        data.loc[data.index[row], name] = gap
    data.loc[101, ["elev", "x"]] = 1e6, np.nan
    obs = prepare("z ~ scale(elev)", data, loc=LOC, repl="month", noise_sd="se")
    kept = data.drop([101, 104, 106, 107])
    assert obs.dropped == 4
    assert obs.index.equals(kept.index) and data.index[obs.rows].equals(kept.index)
    np.testing.assert_allclose(obs.X[:, 1], (kept.elev - kept.elev.mean()) / kept.elev.std())
    np.testing.assert_array_equal(np.c_[obs.y, obs.coords, obs.known_sd], kept[["z", "x", "y", "se"]])
    assert [obs.labels[code] for code in obs.replicate] == kept.month.tolist()


def test_targets_keep_every_row_under_repeated_labels(data):
    data.index = [7] * 24
    obs = prepare("z ~ elev + C(month)", data, loc=LOC, noise_sd="se")
    new = data.iloc[:3].drop(columns=["z", "se"]).assign(elev=[data.elev.iloc[0], None, data.elev.iloc[2]])
    with pytest.warns(PyfnsWarning, match="covariate is missing in row 7"):
        targets = obs.new_data(new)
    assert targets.index.equals(new.index) and targets.known_sd is None
    assert np.isnan(targets.X[1]).all()
    np.testing.assert_array_equal(targets.X[[0, 2]], obs.X[[0, 2]])
    np.testing.assert_array_equal(obs.new_data(data).known_sd, data.se)


def test_take_keeps_the_design_and_labels(data):
    obs = prepare("z ~ poly(elev, 2)", data, loc=LOC, repl="month", noise_sd="se")
    part = pickle.loads(pickle.dumps(obs.take([3, 0])))
    assert part.labels == obs.labels and part.index.tolist() == [104, 101] and part.rows.tolist() == [3, 0]
    own, new = part.as_new_data(), part.new_data(data.iloc[[3, 0]])
    for name in ("X", "coords", "replicate", "known_sd"):
        np.testing.assert_allclose(getattr(own, name), getattr(new, name))


def test_an_array_of_points_can_be_predicted(data):
    obs = prepare("z ~ x", data, loc=LOC)
    assert obs.labels == (None,)
    np.testing.assert_array_equal(obs.new_data(np.array([[3.0, 4.0]])).X, [[1, 3]])


def test_vectors_serve_for_repl_and_noise_sd(data):
    named = prepare("z ~ 1", data, loc=LOC, repl="month", noise_sd="se")
    given = prepare("z ~ 1", data, loc=LOC, repl=data.month.tolist(), noise_sd=(2 * data.se)[::-1])
    np.testing.assert_array_equal(given.replicate, named.replicate)
    np.testing.assert_array_equal(given.known_sd, 2 * named.known_sd)
    targets = given.new_data(data.assign(repl="jan"))
    assert targets.known_sd is None  # The column "se" is not what was fitted.
    assert {given.labels[code] for code in targets.replicate} == {"jan"}


LABELS = [
    [3, 1, 20],
    [0.5, 2.0, -1.0],
    ["b", 1, "2"],
    [True, False, True],
    [(1, "a"), (1, "b"), (0, "a")],
    [dt.date(2020, month, 1) for month in (3, 1, 2)],
    list(pd.date_range("2020-01-01", periods=3, freq="6h", tz="Europe/Oslo")),
    list(pd.period_range("2020-01", periods=3, freq="M")),
    list(pd.to_timedelta([1, 2, 3], unit="D")),
]


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(LABELS), st.permutations(range(24)))
def test_replicate_codes_ignore_row_order_and_survive_saving(names, order):
    data = make_data().assign(r=names * 8)
    obs = prepare("z ~ 1", data, loc=LOC, repl="r")
    shuffled = prepare("z ~ 1", data.iloc[order], loc=LOC, repl="r")
    assert [obs.labels[code] for code in obs.replicate] == names * 8
    np.testing.assert_array_equal(shuffled.replicate, obs.replicate[order])
    np.testing.assert_array_equal(reloaded(shuffled).new_data(data).replicate, obs.replicate)


def spoil(name, value):
    return lambda d: d.assign(
        **{name: d[name].astype(type(value) if value != "?" else object).mask(d.index == 103, value)}
    )


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("z ~ elev", spoil("z", np.inf), "'z' is infinite in row 103"),
        ("z ~ scale(elev)", spoil("elev", -np.inf), "'elev' is infinite in row 103"),
        ("log(z) ~ elev", spoil("z", 0.0), r"log\(z\) is infinite or undefined in row 103"),
        ("z ~ scale(log(elev))", spoil("elev", -1.0), r"log\(elev\).* undefined in row 103\."),
        ("z ~ elev", spoil("elev", "?"), r"'elev' should hold numbers.*'\?' in row 103"),
        ("z ~ elev", spoil("z", "?"), "'z' should hold numbers.*row 103"),
        ("z ~ 1", spoil("x", np.nan), "coordinates.*row 103"),
        ("z ~ 1", spoil("se", -0.1), "'se'.*negative in row 103"),
        ("z ~ t", lambda d: d.assign(t=pd.date_range("2020", periods=24)), "'t' holds dates"),
        ("z ~ 0", lambda d: d.assign(z=0.1), "response z is constant"),
        ("z ~ elev", lambda d: d.assign(z=3 + 1e5 * d.elev), "fit the response z exactly"),
        ("z ~ elev + x + ft", lambda d: d.assign(ft=d.elev / 0.3048), "'ft' is a multiple of 'elev'"),
        (
            "z ~ x + y + s",
            lambda d: d.assign(s=1e9 * d.x + 1e9),
            "'s' is a combination of 'Intercept', 'x'\\.",
        ),
        ("z ~ k", lambda d: d.assign(k=0), "'k' is 0 in every row"),
        ("z ~ 0 + k", lambda d: d.assign(k=0), "'k' is 0 in every row"),
        ("z ~ elev", lambda d: d.iloc[:6], "Too few rows: 6.*at least 7"),
        ("z ~ elev", lambda d: d.iloc[:0], "Too few rows"),
        ("z ~ elev", lambda d: d.assign(elev=None), "Too few rows.*'elev' in 24"),
        ("z ~ 1", lambda d: d.assign(y=5e6 + 0.3 * d.x), "on one line"),
        ("z ~ 1", lambda d: d.assign(x=1, y=2), "one location"),
        ("z ~ 1", lambda d: d.rename(columns={"se": "SE"}), "`noise_sd` needs.*Did you mean 'SE'"),
        ("z ~ 1", lambda d: d.rename(columns={"elev": "z"}), "2 columns called 'z'"),
        ("z ~ 1", lambda d: "rain.csv", "must be a data frame"),
    ],
)
def test_bad_data_are_explained(formula, change, message, data):
    with pytest.raises(InputError, match=message):
        prepare(formula, change(data), loc=LOC, noise_sd="se")


@pytest.mark.parametrize("factor", [1e-200, 1e-9, 1e12, 1e200])
def test_units_and_origins_raise_no_false_alarm(factor, data):
    z = (data.z + 1e6) * np.clip(factor, 1e-50, 1e50)  # beyond that its variance cannot be computed with
    data = data.assign(elev=data.elev * factor, z=z, x=data.x + 5e8, y=data.y + 5e8)
    assert prepare("z ~ elev + x + y", data, loc=LOC).X.shape == (24, 4)


def test_few_rows_will_do_at_given_parameters(data):
    assert len(prepare("z ~ 1", data.iloc[:2], loc=LOC, estimable=False).y) == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.drop(columns="month"), "3 replicates.*need the column 'month'"),
        (lambda d: d.assign(month="Jan"), "replicate 'Jan' in rows 101, .*Did you mean 'jan'"),
        (lambda d: d.assign(month=None), "'month' is missing in rows 101"),
        (lambda d: d.rename(columns={"elev": "elv"}), "column 'elev'.*Did you mean 'elv'"),
        (spoil("y", np.inf), "coordinates.*row 103"),
    ],
)
def test_bad_targets_are_explained(change, message, data):
    obs = prepare("z ~ elev", data, loc=LOC, repl="month")
    with pytest.raises(InputError, match=message):
        obs.new_data(change(data))


def test_geometry_is_brought_into_the_crs_of_the_fit(data):
    points = geopandas.points_from_xy(5e5 + 1e4 * data.x, 6e6 + 1e4 * data.y, crs=32632)
    frame = geopandas.GeoDataFrame(data, geometry=points)
    obs = reloaded(prepare("z ~ elev", frame))
    assert obs.crs.to_epsg() == 32632 and obs.loc is None
    np.testing.assert_allclose(obs.new_data(frame.to_crs(4326)).coords, obs.coords, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(2, 26, name="line"),
        pd.Index([f"{i:03}" for i in range(24)], name="id"),
        pd.date_range("2020", periods=24),
        pd.MultiIndex.from_product([range(12), ["a", "b"]], names=["site", None]),
    ],
)
def test_the_state_holds_everything(index, data):
    obs = prepare("log(z) ~ poly(elev, 2)", data.set_axis(index), loc=LOC, repl="month", noise_sd="se")
    copy = reloaded(obs)
    assert copy.index.equals(obs.index) and copy.index.names == obs.index.names
    for name in ("y", "X", "coords", "replicate", "known_sd", "rows"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(obs, name))
    for name in ("labels", "dropped", "loc", "repl", "noise_sd", "crs"):
        assert getattr(copy, name) == getattr(obs, name)
    assert (copy.design.response, copy.design.variables) == ("log(z)", ("elev",))


def test_a_damaged_state_is_refused(data):
    state, arrays = to_state(prepare("z ~ elev", data, loc=LOC))
    for bad_state, bad_arrays in [
        ({}, arrays),
        (state | {"design": []}, arrays),
        (state | {"crs": "nonsense"}, arrays),
        (state, arrays | {"y": arrays["y"][1:]}),
        (state, arrays | {"replicate": arrays["replicate"] + 1}),
    ]:
        with pytest.raises(InputError, match="damaged"):
            from_state(bad_state, bad_arrays)
