"""Effects, importance and the variogram, against generalised least squares written out."""

import importlib

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.stats import norm

from pyfns.api.result import unwrap


def field_covariance(fit, data):
    sd = fit.local()["marginal_sd"].to_numpy()
    return np.outer(sd, sd) * np.array([fit.correlation(point) for point in data[["x", "y"]].to_numpy()])


class Dense:
    """`y = D b + e`, where `e` has the covariance `S`, and `b` the prior precision `P`."""

    def __init__(self, design, data, S, P=0):
        self.design, self.y, self.D, self.S, self.P = design, data["z"].to_numpy(), design(data), S, P
        self.b, self.V = self.given(np.ones(len(data), bool))

    def given(self, kept):
        weighted = np.linalg.solve(self.S[np.ix_(kept, kept)], self.D[kept])
        V = np.linalg.inv(self.D[kept].T @ weighted + self.P)
        return V @ weighted.T @ self.y[kept], V

    def without(self, i):
        """The coefficients, and the mean and the SD of observation `i`."""
        kept = np.arange(len(self.y)) != i
        (b, V), weights = self.given(kept), np.linalg.solve(self.S[np.ix_(kept, kept)], self.S[kept, i])
        left = self.D[i] - weights @ self.D[kept]
        variance = self.S[i, i] - weights @ self.S[kept, i] + left @ V @ left
        return b, left @ b + weights @ self.y[kept], np.sqrt(variance)


@pytest.fixture(scope="module")
def models(linear, smooth, data):
    def straight(rows):
        a, b, soil = np.log(rows["a"]), rows["b"], rows["soil"]
        return np.column_stack([0 * a + 1, a, b, a * b, soil == "peat", soil == "sand", rows["junk"]])

    def curved(rows):
        basis = unwrap(smooth).observations.roles.terms[0].encode(rows)
        return np.column_stack([np.ones(len(rows)), rows["a"], rows["b"], basis])

    def errors(fit):
        return field_covariance(fit, data) + fit.params.noise**2 * np.eye(len(data))

    boats = smooth.params.group_sd["boat"] ** 2 * np.equal.outer(*[data["boat"].to_numpy()] * 2)
    penalty = block_diag(np.zeros((3, 3)), np.eye(3) / smooth.params.terms["s(a)"]["sd"] ** 2)
    return {
        "linear": (linear, Dense(straight, data, errors(linear))),
        "smooth": (smooth, Dense(curved, data, errors(smooth) + boats, penalty)),
    }


@pytest.mark.parametrize(("model", "name"), [("linear", "a"), ("linear", "soil"), ("smooth", "a")])
def test_an_effect_is_the_average_predictor_with_its_standard_error(models, data, model, name):
    fit, dense = models[model]
    table = fit.effects(name, level=0.8)
    rows = np.array([dense.design(data.assign(**{name: value})).mean(axis=0) for value in table[name]])
    error = np.sqrt(np.diag(rows @ dense.V @ rows.T))
    assert list(table) == [name, "estimate", "std_error", "conf_low", "conf_high"]
    assert (table[name].min(), table[name].max()) == (data[name].min(), data[name].max())
    np.testing.assert_allclose(table["estimate"], rows @ dense.b, rtol=1e-6)
    np.testing.assert_allclose(table["std_error"], error, rtol=1e-6)
    np.testing.assert_allclose(table["conf_high"], rows @ dense.b + 1.2815516 * error, rtol=1e-6)


def test_a_sample_of_the_rows_leaves_an_additive_effect_exact(smooth, monkeypatch):
    whole = smooth.effects("a")
    monkeypatch.setattr(importlib.import_module("pyfns.explaining.effects"), "_ENTRIES", 1)
    monkeypatch.setattr("pyfns.explaining.predictor._ENTRIES", 5000)
    pd.testing.assert_frame_equal(smooth.effects("a"), whole, rtol=1e-9)


@pytest.mark.parametrize("model", ["linear", "smooth"])
def test_importance_is_the_rise_of_the_log_score_over_refits(models, data, model, monkeypatch):
    """These few rows each take every other row's value in turn."""
    monkeypatch.setattr(importlib.import_module("pyfns.explaining.importance"), "_MOST_ROWS", 90 * 89)
    (fit, dense), n = models[model], len(data)
    found = fit.importance().set_index("covariate")["importance"]
    coef, mean, sd = (np.array(each) for each in zip(*map(dense.without, range(n)), strict=True))
    row, donor = np.nonzero(~np.eye(n, dtype=bool))
    for name, value in found.items():
        change = dense.design(data.iloc[row].assign(**{name: data[name].to_numpy()[donor]})) - dense.D[row]
        after = norm.logpdf(dense.y[row], mean[row] + np.sum(change * coef[row], axis=1), sd[row]).mean()
        assert value == pytest.approx(norm.logpdf(dense.y, mean, sd).mean() - after, abs=1e-6)
    assert found.is_monotonic_decreasing and found.min() < found.max()
    assert set(found.index) == ({"a", "b", "soil", "junk"} if model == "linear" else {"a", "b"})


def binned(data, residuals, covariance, edges, wanted=True):
    """The variogram's table, from a loop over the bins."""
    distance, variance = cdist(data[["x", "y"]], data[["x", "y"]]), np.diag(covariance)
    halves, model = (
        np.subtract.outer(residuals, residuals) ** 2 / 2,
        np.add.outer(variance, variance) / 2 - covariance,
    )
    bins = (
        np.triu(wanted & (distance > low) & (distance <= high)) for low, high in np.c_[edges[:-1], edges[1:]]
    )
    return [[distance[own].mean(), halves[own].mean(), model[own].mean(), own.sum()] for own in bins]


@pytest.mark.parametrize("model", ["linear", "smooth"])
def test_the_variogram_has_every_pair_and_its_expected_value(models, data, model):
    fit, dense = models[model]
    residuals, covariance = dense.y - dense.D @ dense.b, dense.S - dense.D @ dense.V @ dense.D.T
    edges = np.linspace(0, np.hypot(np.ptp(data["x"]), np.ptp(data["y"])) / 3, 6)
    table = fit.variogram(5)
    assert list(table) == ["distance", "semivariance", "model", "pairs"]
    np.testing.assert_allclose(table, binned(data, residuals, covariance, edges), rtol=1e-6)

    across, up = (np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2)) for name in "xy")
    table = fit.variogram([0.1, 0.3, 0.9], 2).set_index("direction")
    for angle, wanted in ((0, across > up), (90, across < up)):
        expected = binned(data, residuals, covariance, [0.1, 0.3, 0.9], wanted)
        np.testing.assert_allclose(table.loc[angle], expected, rtol=1e-6)


@pytest.mark.parametrize("kind", ["replicates", "rw"])
def test_pairs_share_their_replicate_or_time(fitted, data, kind):
    timed = {"time": "year", "model": {"temporal": "rw", "persistent": False}}
    fit = fitted("z ~ 1", **({"repl": "year"} if kind == "replicates" else timed))
    year = data["year"].to_numpy() - 2000
    growth = year if kind == "rw" else 1
    covariance = growth * field_covariance(fit, data) + fit.params.noise**2 * np.eye(len(data))
    expected = binned(data, data["z"].to_numpy(), covariance, [0, 0.2, 0.5], np.equal.outer(year, year))
    np.testing.assert_allclose(fit.variogram([0, 0.2, 0.5]), expected, rtol=1e-6)


def test_on_the_sphere_distances_are_great_circles(fitted, data):
    rows = data.assign(x=340 * data["x"] - 170, y=120 * data["y"] - 60)
    fit = fitted("z ~ 1", rows, field=False, crs="EPSG:4326", project="sphere")
    lon, lat = np.radians(rows[["x", "y"]].to_numpy().T)
    cosine = np.outer(np.sin(lat), np.sin(lat)) + np.outer(np.cos(lat), np.cos(lat)) * np.cos(
        lon - lon[:, None]
    )
    distance = 6371 * np.arccos(cosine[np.triu_indices(len(rows), 1)])
    table = fit.variogram([0, 5000, 20_100])
    np.testing.assert_allclose(
        table["distance"], [distance[distance < 5000].mean(), distance[distance > 5000].mean()]
    )
    np.testing.assert_allclose(table["model"], fit.params.noise**2)


def test_the_model_of_quantile_residuals_is_their_average_over_simulated_counts(fitted, data):
    from scipy.stats import poisson

    fit, rng = (
        fitted("count ~ 1", family="poisson", fixed={"range": 0.6, "sigma": 0.6}),
        np.random.default_rng(0),
    )
    latent = rng.multivariate_normal(np.zeros(len(data)), field_covariance(fit, data), 2000)
    counts = rng.poisson(np.exp(fit.coef.iloc[0] + latent))
    means = np.exp(
        fit.coef.iloc[0] + np.outer(fit.local()["marginal_sd"], norm.ppf((np.arange(60) + 0.5) / 60))
    )
    below = poisson.cdf(np.arange(-1, counts.max() + 1)[:, None, None], means).mean(axis=2)
    low, high = (below[counts + k, np.arange(len(data))] for k in (0, 1))
    scores = norm.ppf((low + (high - low) * rng.random(counts.shape)).clip(1e-6, 1 - 1e-6))
    expected = np.array(binned(data, scores[0], np.cov(scores.T), [0, 0.1, 0.25, 0.6]))[:, 2]
    np.testing.assert_allclose(fit.variogram([0, 0.1, 0.25, 0.6])["model"], expected, atol=0.03)
    assert expected[0] < expected[2] - 0.3
