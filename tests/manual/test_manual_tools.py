"""The checks that `make guides` and `make docs` make can fail, and do so only where they should."""

import runpy
from dataclasses import dataclass
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def tool(path, name):
    return runpy.run_path(str(ROOT / path))[name]


@pytest.mark.parametrize(
    ("printed", "same"),
    [
        ("range   1,790 after 17 steps, gain 7e-07, sd 0.11, slope 2.14e-05", True),
        ("range 1,850 after 16 steps, gain 2e-06, sd 0.10, slope 2.13e-05", False),
        ("range 1,779 after 18 steps, gain 2e-06, sd 0.10, slope 2.13e-05", False),
        ("range 1,779 after 16 steps, gain 2e-06, sd -0.10, slope 2.13e-05", False),
        ("range 1,779 after 16 steps, gain 2e-06, sd 0.10, slope 2.5e-05", False),
        ("range 1,779 after 16 steps, gain 2e-06, sd nan, slope 2.13e-05", False),
        ("sigma 1,779 after 16 steps, gain 2e-06, sd 0.10, slope 2.13e-05", False),
        ("", False),
    ],
)
def test_printed_output_is_compared_within_a_tolerance(printed, same):
    shown = "range 1,779 after 16 steps, gain 2e-06, sd 0.10, slope 2.13e-05"
    assert tool("vignettes/run.py", "agree")(shown, printed) is same


def test_a_stale_guide_fails_until_it_is_refreshed(tmp_path):
    run, guide = tool("vignettes/run.py", "run"), tmp_path / "guide.md"
    guide.write_text("```python\nprint(6 * 7)\n```\n\n```output\n24\n```\n")
    with pytest.raises(SystemExit, match=r"(?s)guide\.md:5.*-24\n\+42.*--refresh"):
        run(guide, refresh=False)
    run(guide, refresh=True)
    assert guide.read_text().endswith("```output\n42\n```\n")
    run(guide, refresh=False)


def test_the_reference_names_what_a_docstring_leaves_out():
    @dataclass
    class Result:
        """Has a `value`."""

        value: float
        error: float

        def draw(self, kind, seed, size, mesh):
            """Draws `kind="mean"`. The other arguments are those of `make_mesh`.

            Parameters
            ----------
            seed : used with `size`.
            """

        @property
        def ok(self): ...

    assert list(tool("docs/site/site_reference.py", "omissions")("Result", Result)) == [
        "The docstring of Result does not explain `error`.",
        "The docstring of Result.draw does not explain `mesh`.",
        "The docstring of Result.draw does not explain `size`.",
        "Result.ok has no docstring.",
    ]


def test_maths_with_an_unknown_command_is_refused():
    typeset = tool("docs/site/site_maths.py", "typeset")
    assert "<mfrac>" in typeset(r"\frac{a}{b}")
    with pytest.raises(ValueError, match="kapa"):
        typeset(r"\kapa^2")
