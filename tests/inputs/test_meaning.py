"""Labels, dates, offsets and trials mean in new data what they meant in the fit."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from grids import LOC, tiny_mesh
from heard import silence

import pyfns
from pyfns.cli import main
from pyfns.errors import InputError, PyfnsWarning
from pyfns.inputs.preparing import prepare
from pyfns.storage import rows

RNG, N = np.random.default_rng(0), 120
DATA = pd.DataFrame(RNG.uniform(0, 10, (N, 2)), columns=LOC).assign(
    z=RNG.normal(size=N), e=RNG.uniform(900, 1100, N)
)
STEP = np.arange(N) % 4


def prepared(formula, data=DATA, **options):
    """The rows, as a saved fit gives them back."""
    return rows.from_state(*rows.to_state(prepare(formula, data, loc=LOC, **options)))


@pytest.mark.parametrize(
    ("known", "new"),
    [
        ("Anna", "anna"),
        ("Anna", "Anna "),
        ("Van  Dam", "van_dam"),
        ("Søren É", "Søren E"),
        ("001", 1),
        (7, "007"),
        ("1.10", 1.1),
        (pd.Timestamp("2024-03-09"), "9 Mar 2024"),
    ],
)
def test_a_new_level_that_nearly_matches_a_known_one(known, new):
    fitted = prepared(
        "z ~ (1 | g)", DATA.assign(g=pd.Series([known, "B", "C", "D"], dtype=object)[STEP].values)
    )
    with pytest.warns(PyfnsWarning, match="taken as a new level") as caught:
        fitted.new_data(DATA[:2].assign(g=pd.Series(["B", new], dtype=object)))
    assert caught[0].message.rows == [1]
    with silence():
        fitted.new_data(DATA[:2].assign(g=pd.Series([known, "Z"], dtype=object)))


def test_a_number_and_its_text_are_one_label():
    data = DATA.assign(g=[int(k) if i % 3 else str(k) for i, k in enumerate(STEP)])
    fitted = prepared("z ~ C(g) + (1 | g)", data, repl="g")
    assert fitted.X.shape[1] == len(fitted.labels) == len(fitted.roles.groups["g"]) == 4
    np.testing.assert_array_equal(fitted.replicate, STEP)


def test_a_number_cannot_choose_between_labels_that_spell_it():
    fitted = prepared("z ~ C(g)", DATA.assign(g=np.array(["1.1", "1.10", "a", "b"])[STEP]))
    with pytest.warns(PyfnsWarning, match="cannot tell the labels"):
        fitted.new_data(DATA[:1].assign(g=1.1))


def test_an_unknown_level_names_random_intercepts():
    with pytest.raises(InputError, match=r"\(1 \| soil\)"):
        prepared("z ~ C(soil)", DATA.assign(soil=STEP)).new_data(DATA[:1].assign(soil=9))


@pytest.mark.parametrize("copies", [1, 300])  # a large file is read in another way
def test_labels_in_a_file_keep_their_spelling(copies, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = DATA.assign(g=np.array(["1.1", "1.10", "1.2", "2.1"])[STEP], z=DATA["z"] / 9 + STEP)
    pd.concat([data] * copies).to_csv("data.csv", index=False)
    data[STEP == 1].to_csv("new.csv", index=False)
    assert (
        main(
            [
                "fit",
                "data.csv",
                "--formula",
                "z~C(g)",
                "--loc",
                *LOC,
                "--nu",
                "1",
                "--max-edge",
                "4",
                "--out",
                "f",
            ]
        )
        == 0
    )
    assert main(["predict", "f", "new.csv", "--out", "out.csv"]) == 0
    assert len(pyfns.load("f").coef) == 4
    np.testing.assert_allclose(pd.read_csv("out.csv")["mean"], 1, atol=0.3)


def test_an_offset_keeps_what_it_learnt():
    fitted = prepared("z ~ offset(log(scale(e, center=False)))")
    np.testing.assert_allclose(fitted.new_data(DATA[:3]).extras.offset, fitted.extras.offset[:3])
    fitted.design.states.pop("o0")  # as in a file of version 2
    with pytest.raises(InputError, match="Fit the model again"):
        fitted.new_data(DATA[:3])
    with pytest.warns(PyfnsWarning, match="depends on the other rows"):
        prepare("z ~ offset(log(e / e.mean()))", DATA, loc=LOC)


@pytest.mark.parametrize("formula", ["z ~ offset(log(e))", "z ~ offset(e)", "z ~ log(e)"])
def test_an_effort_of_one_is_no_code(formula):
    fitted = prepared(formula)
    with silence("code for no data"), np.errstate(all="ignore"):
        fitted.new_data(DATA.assign(e=1))


@pytest.mark.parametrize(
    "times",
    [
        [20240330, 20240331, 20240401, 20240402],
        [202011, 202012, 202101, 202102],
        [2020365, 2020366, 2021001, 2021002],
    ],
)
def test_dates_that_are_run_together(times):
    with pytest.warns(PyfnsWarning, match="look like dates"):
        prepare("z ~ 1", DATA.assign(t=np.array(times)[STEP]), loc=LOC, time="t")
    with silence():
        prepare("z ~ 1", DATA.assign(t=2001 + STEP), loc=LOC, time="t")


@pytest.mark.parametrize(
    "spell",
    [
        lambda day: f"{day} Mar 1650",
        lambda day: f"March {day}, 1650",
        lambda day: f"1650/3/{day}",
        lambda day: f"{day}.03.1650",
        lambda day: f"3/{day}/1650",
        lambda day: dt.date(1650, 3, day),
        lambda day: np.datetime64(f"1650-03-{day}", "s"),
    ],
)
def test_dates_in_any_clear_form(spell):
    fitted = prepared("z ~ 1", DATA.assign(t=[spell(11 + k) for k in STEP]), time="t")
    np.testing.assert_array_equal(
        fitted.extras.time, (dt.date(1650, 3, 11) - dt.date(1970, 1, 1)).days + STEP
    )
    assert fitted.roles.calendar.spelt(fitted.roles.times)[0] == "1650-03-11"


@pytest.mark.parametrize(
    ("text", "words"),
    [("0{}/02/2024", "day or the month"), ("{} March", "no date"), ("week {} 2024", "no date")],
)
def test_unclear_dates_are_refused(text, words):
    with pytest.raises(InputError, match=words):
        prepare("z ~ 1", DATA.assign(t=[text.format(3 + k) for k in STEP]), loc=LOC, time="t")


@pytest.mark.parametrize("as_text", [False, True])
def test_a_plain_date_is_in_the_zone_of_the_fit(as_text):
    days = pd.Series(pd.date_range("2024-01-01", periods=4, tz="Pacific/Auckland")[STEP])
    fitted = prepared("z ~ 1", DATA.assign(t=days.astype(str) if as_text else days), time="t")
    for new in ("2024-01-03", pd.Timestamp("2024-01-03"), dt.date(2024, 1, 3), "2024-01-02T11:00Z", days[2]):
        assert fitted.new_data(DATA[:1].assign(t=new)).extras.time[0] == days[2].timestamp() / 86400
    calendar = fitted.roles.calendar
    np.testing.assert_array_equal(
        calendar.read(pd.Series(calendar.as_given(fitted.roles.times))), fitted.roles.times
    )
    assert calendar.spelt(fitted.roles.times)[2] == "2024-01-03"
    with pytest.warns(PyfnsWarning, match="had no zone in the fit"):
        prepared("z ~ 1", DATA.assign(t=days.dt.tz_localize(None)), time="t").new_data(DATA.assign(t=days))


@pytest.mark.filterwarnings("ignore:.*spatial structure")
def test_trials_that_were_given_by_value():
    trials = RNG.integers(2, 30, N)
    data, options = (
        DATA.assign(k=RNG.binomial(trials, 0.4)),
        {"loc": LOC, "mesh": tiny_mesh(), "family": "binomial"},
    )
    for column in ("n", "trials"):
        fit = pyfns.fit("k ~ 1", data.assign(n=trials) if column == "n" else data, trials=trials, **options)
        expected = fit.predict(scale="response")
        pd.testing.assert_frame_equal(
            fit.predict(data.assign(**{column: trials}), scale="response"), expected
        )
        for ask in (
            lambda fit: fit.predict(data, scale="response"),
            lambda fit: fit.total(data),
            lambda fit: fit.sample(data, noise=True),
        ):
            with pytest.warns(PyfnsWarning, match=f"one trial.*add the column '{column}'"):
                ask(fit)
    with silence("trial"):
        fit.predict(data)
        pyfns.fit("k ~ 1", data.assign(n=trials), trials="n", **options).predict(data, scale="response")
