"""What must not change a fit: row order, repeated locations, label types, units, origin and response scale."""

import datetime as dt
from functools import cache

import numpy as np
import pandas as pd
import pytest
from grids import LOC, simulated, tiny_mesh
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import pyfns

pytestmark = pytest.mark.filterwarnings("error")
MESH = tiny_mesh()
CASES = {
    "default": {},
    "non-stationary": {"model": pyfns.Model(nonstationary=3)},
    "ml": {"model": pyfns.Model(nu=1), "method": "ml"},
}
# Where rows at one location swap places, the start differs, and the optimiser's tolerance shows.
OTHER_START = 3e-3
cases = st.sampled_from(list(CASES))
scales = st.floats(-6, 6).map(lambda exponent: 10**exponent)
shifts = st.floats(-1e5, 1e5)


def quick(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        phases=[Phase.explicit, Phase.generate],
    )


@cache
def table():
    """Two replicates of 45 rows, in which the last five locations repeat the first five."""
    data = simulated(MESH, 40, replicates=2)
    again = data.groupby("year").head(5)
    again = again.assign(z=again["z"] + 0.2 * np.random.default_rng(1).standard_normal(10))
    return pd.concat([data, again], ignore_index=True)


def fitted(data, case, mesh=MESH):
    return pyfns.fit("z ~ depth", data, loc=LOC, mesh=mesh, repl="year", **CASES[case])


@cache
def reference(case, mesh=MESH):
    return fitted(table(), case, mesh)


def assert_same_fit(fit, data, expected, length=1.0, scale=1.0, shift=0.0, tolerance=1e-5):
    """`data` are the rows of `table()`, with coordinates times `length` and the response `scale z + shift`."""

    def close(found, wanted):
        np.testing.assert_allclose(found, wanted, tolerance, tolerance)

    p, q = fit.params, expected.params
    assert fit.converged
    close(
        [p.nu, p.range / length, p.sigma / abs(scale), p.noise / abs(scale), *p.v],
        [q.nu, q.range, q.sigma, q.noise, *q.v],
    )
    close((fit.coef - [shift, 0]) / scale, expected.coef)
    close(fit.loglik + (fit.nobs - 2 * (fit.method == "map")) * np.log(abs(scale)), expected.loglik)
    found, wanted = fit.predict(data).sort_index(), expected.predict()
    close((found["mean"] - shift) / scale, wanted["mean"])
    close(found[["sd", "sd_obs"]] / abs(scale), wanted[["sd", "sd_obs"]])


@quick(4)
@given(cases, st.integers(0, 2**32 - 1))
def test_row_order(case, seed):
    data = table().sample(frac=1, random_state=seed)
    assert_same_fit(fitted(data, case), data, reference(case), tolerance=1e-8)


@quick(4)
@given(cases, st.integers(0, 2**32 - 1))
def test_repeated_locations_are_the_limit_of_near_ones(case, seed):
    data = table().copy()
    data.loc[80:, list(LOC)] += 1e-10 * np.random.default_rng(seed).standard_normal((10, 2))
    assert_same_fit(fitted(data, case), data, reference(case), tolerance=OTHER_START)


label_kinds = [
    st.integers(),
    st.floats(allow_nan=False, allow_infinity=False),
    st.text("abcXY09é -", min_size=1).filter(str.strip),
    st.booleans(),
    st.dates(),
    st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)),
    st.tuples(st.integers(0, 3), st.sampled_from("ab")),
]
label_pairs = st.one_of(
    st.lists(kind, min_size=2, max_size=2, unique_by=(lambda v: v, lambda v: str(v).strip().casefold()))
    for kind in [*label_kinds, st.one_of(label_kinds)]
)


@quick(14)
@given(label_pairs, st.sampled_from([None, object, "category"]))
@example([1, "a"], None)
@example([(1, "a"), (0, "b")], "category")
@example([2**70, -1], None)
def test_replicate_labels_of_any_type(pair, dtype):
    labels = pd.Series([pair[year - 2000] for year in table()["year"]])
    data = table().assign(year=labels if dtype is None else labels.astype(dtype))
    assert_same_fit(fitted(data, "ml"), data, reference("ml"), tolerance=1e-8)


def moved(length, east, north):
    data = table().copy()
    data[list(LOC)] = (data[list(LOC)] + [east, north]) * length
    return data


@quick(5)
@given(cases, scales, shifts, shifts)
@example("non-stationary", 1000.0, 500.0, 7000.0)
@example("non-stationary", 1e-6, -1e5, 1e5)
def test_units_and_origin_with_a_given_mesh(case, length, east, north):
    data, mesh = (
        moved(length, east, north),
        pyfns.Mesh((MESH.vertices + np.array([east, north])) * length, MESH.triangles),
    )
    assert_same_fit(fitted(data, case, mesh), data, reference(case), length)


@quick(2)
@given(scales, shifts, shifts)
@example(1000.0, 500.0, 7000.0)
def test_units_origin_and_order_with_the_default_mesh(length, east, north):
    data = moved(length, east, north)[::-1]
    assert_same_fit(fitted(data, "ml", None), data, reference("ml", None), length)


@quick(5)
@given(cases, scales, st.sampled_from([1, -1]), shifts)
@example("non-stationary", 1e-59, 1, 0.0)
@example("default", 1e59, 1, 1e5)
def test_a_rescaled_response(case, size, sign, offset):
    data = table().assign(z=sign * size * (table()["z"] + offset))
    scale, tolerance = sign * size, 1e-5 if sign > 0 else OTHER_START
    assert_same_fit(fitted(data, case), data, reference(case), 1, scale, scale * offset, tolerance)
