"""Effects and importance for other families and terms, and what they refuse."""

import numpy as np
import pandas as pd
import pytest

import pyfns
from pyfns.errors import InputError, PyfnsWarning


def test_the_response_scale_goes_through_the_link_with_the_average_offset(fitted, data):
    fit = fitted("count ~ a + offset(log(effort))", field=False, family="poisson")
    link, response = fit.effects("a", [1, 4]), fit.effects("a", [1, 4], "response")
    expected = fit.coef["Intercept"] + fit.coef["a"] * np.array([1, 4]) + np.log(data["effort"]).mean()
    np.testing.assert_allclose(link["estimate"], expected)
    ends = ["estimate", "conf_low", "conf_high"]
    np.testing.assert_allclose(response[ends], np.exp(link[ends]))
    np.testing.assert_allclose(response["std_error"], np.exp(expected) * link["std_error"])
    with pytest.raises(InputError, match="'effort', which is no column of a fixed effect"):
        fit.effects("effort")


def test_the_response_scale_undoes_a_logarithm_and_levels_keep_their_type(fitted, data):
    fit = fitted("log(a) ~ C(year)", field=False, loc=None)
    table = fit.effects("year", scale="response")
    assert table["year"].tolist() == [2001, 2002, 2003]
    np.testing.assert_allclose(table["estimate"], np.exp(np.log(data["a"]).groupby(data["year"]).mean()))
    with pytest.raises(InputError, match="A variogram needs coordinates"):
        fit.variogram()


def test_a_delta_fit_multiplies_its_parts_and_adds_their_scores(delta, data):
    parts = [part.effects("a", [2, 4], "response") for part in (delta.presence, delta.amount)]
    table, rows = delta.effects("a", [2, 4]), np.column_stack([[1, 1], [2, 4], [data["b"].mean()] * 2])
    amount = np.exp(rows @ delta.amount.coef + np.log(data["effort"]).mean())
    np.testing.assert_allclose(table["estimate"], parts[0]["estimate"] * amount)
    relative = (parts[0]["std_error"] / parts[0]["estimate"]) ** 2 + np.diag(
        rows @ delta.amount.vcov() @ rows.T
    )
    np.testing.assert_allclose(table["std_error"] / table["estimate"], np.sqrt(relative))

    whole, presence, amount = (
        each.importance(0).set_index("covariate")["importance"]
        for each in (delta, delta.presence, delta.amount)
    )
    expected = presence + np.mean(data["catch"] > 0) * amount
    np.testing.assert_allclose(whole, expected[whole.index], atol=0.01)
    for refused in (
        lambda: delta.effects("a", scale="link"),
        delta.variogram,
        lambda: delta.plot("variogram"),
    ):
        with pytest.raises(InputError, match=r"fit\.presence"):
            refused()


def test_the_effect_in_gp_is_the_average_prediction(learnt, data):
    rows = data.assign(junk=data["junk"].mask(data.index < 5))
    for name, values in {"a": [1.5, 4.5], "soil": ["sand", "clay"]}.items():
        expected = [learnt.predict(rows.assign(**{name: value}))["mean"].mean() for value in values]
        np.testing.assert_allclose(learnt.effects(name, values)["estimate"], expected, rtol=1e-8)


def test_among_many_covariates_those_that_matter_lead(fitted, data):
    noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(data), 30))).add_prefix("n")
    fit = fitted(f"z ~ a + b + {' + '.join(noise)}", data.join(noise), field=False)
    found = fit.importance(seed=1).set_index("covariate")["importance"]
    assert set(found.index[:2]) == {"a", "b"}
    assert len(found) == 32 and found.iloc[2:].median() < 0.02


def test_a_loaded_fit_explains_itself_alike(learnt, data, tmp_path):
    learnt.save(tmp_path / "fit.pyfns")
    loaded, new = pyfns.load(tmp_path / "fit.pyfns"), data.assign(a=data["a"] + 1)
    for ask in (
        lambda fit: fit.effects("soil"),
        lambda fit: fit.applicability(new),
        lambda fit: fit.variogram(),
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(learnt))


def test_a_fit_without_covariates_says_so(fitted, data):
    fit = fitted("z ~ 1 + (1 | boat)", field=False, dispersion="~ a")
    for ask in (
        lambda: fit.effects("a"),
        fit.importance,
        lambda: fit.applicability(data),
        lambda: fit.plot("effects"),
    ):
        with pytest.raises(InputError, match="has no covariates"):
            ask()


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("effects", ["soyl"], "Did you mean 'soil'"),
        ("effects", [["a", "b"]], "name of one column"),
        ("effects", ["a", []], "`values`"),
        ("effects", ["a", [1, None]], "none of them missing"),
        ("effects", ["a", ["deep"]], "`values`"),
        ("effects", ["a", [2, 0]], r"cannot be computed at 0: log\(a\) is infinite or undefined\."),
        ("effects", ["soil", ["loam"]], "level 'loam'"),
        ("effects", ["a", None, "log"], "`scale`"),
        ("effects", ["a", None, "link", 95], "`level`"),
        ("importance", [-1], "`seed`"),
        ("variogram", [0], "`bins`"),
        ("variogram", [[0.3, 0.1]], "`bins`"),
        ("variogram", [[5, 6]], "No two observations"),
        ("variogram", [15, 0], "`directions`"),
        ("applicability", [pd.DataFrame({"a": [1.0]})], "column"),
    ],
)
def test_bad_arguments_are_named(linear, method, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(linear, method)(*arguments)


def test_values_in_another_unit_get_a_warning(linear):
    with pytest.warns(PyfnsWarning, match="far beyond the fitted 'a'"):
        linear.effects("a", [3000])
