"""The area of applicability, against its steps written out, and as a raster's band."""

import importlib

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

from pyfns.errors import PyfnsWarning


def written_out(fit, data, new, apart):
    """The new rows' dissimilarities, and the threshold. Rows that are not `apart` are held out together."""
    weights = fit.importance(seed=0).set_index("covariate")["importance"].clip(lower=0)

    def placed(rows):
        columns = []
        for name, weight in weights.items():
            if name == "soil":
                columns += [weight * (rows[name] == level) for level in ("sand", "clay", "peat", "loam")]
            else:
                columns.append(weight * ((rows[name] - data[name].mean()) / data[name].std()).fillna(0))
        return np.column_stack(columns)

    fitted = placed(data)
    own = np.where(apart, cdist(fitted, fitted), np.inf).min(axis=1) / pdist(fitted).mean()
    lower, upper = np.percentile(own, [25, 75])
    return cdist(placed(new), fitted).min(axis=1) / pdist(fitted).mean(), min(
        2.5 * upper - 1.5 * lower, own.max()
    )


@pytest.fixture(scope="module")
def new(data):
    rows = data[["a", "b", "junk", "soil"]].assign(a=np.linspace(1, 9, len(data)))
    return rows.set_axis([f"cell {k}" for k in range(len(rows))])


@pytest.mark.parametrize("tree", [0, 99])
def test_it_follows_its_definition(linear, data, new, tree, monkeypatch):
    module = importlib.import_module("pyfns.explaining.applicability")
    monkeypatch.setattr(module, "_TREE", tree)
    monkeypatch.setattr(module, "_ENTRIES", 300)
    table = linear.applicability(new)
    expected, threshold = written_out(linear, data, new, ~np.eye(len(data), dtype=bool))
    np.testing.assert_allclose(table["dissimilarity"], expected, rtol=1e-7)
    assert table.attrs["threshold"] == pytest.approx(threshold)
    assert table["applicable"].tolist() == list(expected <= threshold) and table.index.equals(new.index)
    assert table["applicable"].iloc[:40].mean() > 0.8 and not table["applicable"].iloc[-20:].any()


def test_repeated_visits_do_not_shrink_it(fitted, data, new):
    twice = pd.concat([data, data.assign(z=data["z"] + 0.1)], ignore_index=True)
    fit = fitted("z ~ a + b", twice, field=False)
    threshold = written_out(fit, twice, new, np.not_equal.outer(*[twice["x"].to_numpy()] * 2))[1]
    assert fit.applicability(new).attrs["threshold"] == pytest.approx(threshold) and threshold > 0.05


def test_gp_takes_gaps_and_new_levels_where_a_fixed_effect_cannot(learnt, linear, data, new):
    rows = new.iloc[:4].assign(b=[np.nan, 0, 1, 0], soil=["sand", "loam", "clay", "peat"])
    gappy = data.assign(junk=data["junk"].mask(data.index < 5))
    expected = written_out(learnt, gappy, rows, ~np.eye(len(data), dtype=bool))[0]
    np.testing.assert_allclose(learnt.applicability(rows)["dissimilarity"], expected, rtol=1e-7)
    with pytest.warns(PyfnsWarning, match="missing in row cell 0"):
        table = linear.applicability(rows)
    assert (
        table["dissimilarity"].isna().tolist() == [True, False, False, False]
        and not table["applicable"].iloc[0]
    )


@pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
def test_a_raster_has_it_last_and_takes_gaps_in_gp_as_missing_values(learnt, monkeypatch, tmp_path):
    import rasterio
    import xarray

    x = (np.arange(10) + 0.5) / 10
    a, b = (xarray.DataArray(values, {"y": x[::-1], "x": x}) for values in np.meshgrid(1 + 9 * x, x - 0.5))
    b[:3], a[0, :2] = np.nan, np.nan
    square, given = [(0, 0), (1, 0), (1, 1), (0, 1)], {"a": a, "b": b, "junk": 0.0, "soil": "clay"}
    monkeypatch.setattr("pyfns.inference.gridded._ROWS", 60)
    raster = learnt.to_raster(tmp_path / "map.tif", 0.1, square, given, "link", applicability=True)

    cells = xarray.Dataset({"a": a, "b": b}).to_dataframe().reset_index().assign(junk=0.0, soil="clay")
    known = cells[["a", "b"]].notna().any(axis=1)
    mean, inside = learnt.predict(cells)["mean"], learnt.applicability(cells)["applicable"] * 1.0
    np.testing.assert_allclose(raster["mean"].values.ravel(), mean.where(known), rtol=1e-5)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions[-1] == "applicable"
        np.testing.assert_array_equal(file.read(file.count).ravel(), inside.where(known))
    assert known.sum() == 98 and 0.2 < inside.mean() < 0.8
