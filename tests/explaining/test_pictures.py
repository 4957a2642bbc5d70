"""The plots and the report show what the methods give, and maps take the new terms."""

import io
import re
from html import unescape

import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text

from pyfns.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")
ODD = "$a^^$</svg><img src=x>"


@pytest.fixture(scope="module")
def cells():
    x, y = np.mgrid[0.05:1:0.1, 0.05:1:0.1].reshape(2, -1)
    return pd.DataFrame({"x": x, "y": y, "a": 1 + 9 * x, "b": y - 0.5, "junk": 0.0, "soil": "clay"})


@pytest.fixture(scope="module")
def odd(fitted, data):
    rows = data.rename(columns={"a": ODD}).assign(soil=data["soil"].replace("clay", "$<i>^^$"))
    return fitted(f"z ~ `{ODD}` + soil + x", rows, field=False)


def words(figure):
    return " | ".join(text.get_text() for text in figure.findobj(Text))


def painted(ax):
    return np.ma.filled(ax.collections[0].get_array(), np.nan).T.ravel()


def test_charts_draw_the_methods_tables(linear):
    (ax,) = linear.plot("effects", covariate="a", level=0.5).axes
    table = linear.effects("a", level=0.5)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), table[["a", "estimate"]])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(table["conf_high"].max())

    (ax,), table = linear.plot("importance").axes, linear.importance(seed=0)
    assert [bar.get_width() for bar in ax.patches] == pytest.approx(list(table["importance"]))
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table["covariate"])

    (ax,), table = linear.plot("variogram", bins=4, directions=2).axes, linear.variogram(4, 2)
    np.testing.assert_allclose(ax.collections[1].get_offsets(), table[["distance", "semivariance"]][4:])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), table["model"][4:])


def test_of_many_covariates_the_most_important_are_drawn(fitted, data):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 11))).add_prefix("n")
    figure = fitted(f"z ~ {' + '.join(noise)} + b + a", data.join(noise), field=False).plot("effects")
    assert len(figure.axes) == 12 and {ax.get_xlabel() for ax in figure.axes[:2]} == {"a", "b"}
    assert "12 most important of 13" in words(figure)


def test_the_map_of_applicability_marks_what_is_outside(linear, cells):
    figure, table = linear.plot("applicability", cells), linear.applicability(cells)
    np.testing.assert_allclose(painted(figure.axes[0]), table["dissimilarity"])
    marked = figure.axes[0].collections[1].get_paths()[0]
    assert marked.contains_point((0.95, 0.55)) and not marked.contains_point((0.15, 0.55))
    assert f"{1 - table['applicable'].mean():.1%} of the map" in words(figure)


def test_a_map_without_a_field_is_made_in_pieces(learnt, cells, monkeypatch):
    monkeypatch.setattr("pyfns.inference.gridded._ROWS", 40)
    np.testing.assert_allclose(painted(learnt.plot("mean", cells).axes[0]), learnt.predict(cells)["mean"])
    assert learnt.mesh is None


def test_a_smooth_of_the_time_follows_it_where_covariates_are_averaged(fitted, data, monkeypatch):
    monkeypatch.setattr("pyfns.plotting.scene.Scene.points", data[["x", "y"]].to_numpy())
    rows = data.assign(year=np.arange(len(data)) % 6)
    rows["z"] += (rows["year"] - 2) ** 2
    fit = fitted("z ~ s(year, k=4) + b", rows, field=False, time="year")
    expected = fit.predict(rows.assign(year=5, b=rows["b"].mean()))["mean"]
    np.testing.assert_allclose(fit.plot(time=5).axes[0].collections[0].get_array(), expected)


def test_what_a_plot_cannot_use_or_lacks_is_named(linear, learnt, fitted, cells, tmp_path):
    nowhere = fitted("z ~ a", field=False, loc=None)
    for ask, message in [
        (lambda: linear.plot("applicability"), "covariates in `newdata`"),
        (lambda: linear.plot("effects", cells), "no use for `newdata`"),
        (lambda: linear.plot("importance", bins=3), "`bins` belongs to the plot 'variogram'"),
        (lambda: learnt.plot("range"), "'range' needs a spatial field"),
        (nowhere.plot, "A map needs coordinates"),
        (nowhere.to_raster, "A raster needs coordinates"),
        (lambda: nowhere.report(tmp_path / "report.html"), "A report needs coordinates"),
    ]:
        with pytest.raises(InputError, match=message):
            ask()


@pytest.mark.parametrize("kind", ["effects", "importance"])
def test_names_are_not_read_as_tex(odd, kind):
    figure = odd.plot(kind)
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert ODD in words(figure)


def test_the_report_explains_and_marks_its_map(odd, tmp_path, monkeypatch):
    monkeypatch.setattr("pyfns.reporting.pixels._LONGEST", 60)
    odd.report(tmp_path / "report.html", covariates={ODD: 30, "soil": "sand"}, folds="loo")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "<img" not in page and "<i>" not in page and ODD in unescape(page)
    shown = re.findall(r"</svg></td><td>(.*?)</td>", page)
    assert list(map(float, shown)) == pytest.approx(list(odd.importance(seed=0)["importance"]), abs=5e-4)
    estimate = odd.effects("soil", ["sand"])["estimate"][0]
    assert f"<title>sand: {estimate:.3g} (" in page and f"from {odd.variogram()['pairs'][3]} pairs" in page
    assert "100% of the map is outside" in page and '"outside":' in page and "no spatial field" in page
