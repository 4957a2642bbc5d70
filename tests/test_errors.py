"""Messages keep their parts, and each language spells them."""

import ast
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyfns
from pyfns.cli.messages import in_shell
from pyfns.errors import InputError, PyfnsWarning, arg, msg, name_rows, phrase, shown, spell
from pyfns.rbridge.session.wording import in_r

USERS_TEXT = "`nu` is True {0} or None `Model(nu=1)` method='ml'"


@pytest.mark.parametrize(
    ("message", "python", "shell", "r"),
    [
        (msg("`max_edge`"), "`max_edge`", "--max-edge", "`max_edge`"),
        (msg("`points`"), "`points`", "`points`", "`points`"),
        (
            msg("`Model(background=True)`"),
            "`Model(background=True)`",
            "--background",
            "`fns_model(background = TRUE)`",
        ),
        (msg("`loc=('x', 'y')`"), "`loc=('x', 'y')`", "--loc x y", "`loc = c('x', 'y')`"),
        (
            arg("fixed", {"noise": 0.5}),
            "`fixed={'noise': 0.5}`",
            "--fixed noise=0.5",
            "`fixed = list(noise = 0.5)`",
        ),
        (msg("`Priors(nu_max=3)`"), "`Priors(nu_max=3)`", "--prior nu_max=3", "`fns_priors(nu_max = 3)`"),
        (
            arg("make_mesh.extend", 2.5),
            "`make_mesh(points, extend=2.5)`",
            "--extend 2.5",
            "`fns_mesh(points, extend = 2.5)`",
        ),
        (msg("`check()`"), "`check()`", "`pyfns check`", "`fns_check()`"),
        (msg("`fit.mesh`"), "`fit.mesh`", "`fit.mesh`", "`fit$mesh`"),
        (shown(np.array([0.5, 1.5])), "array([0.5, 1.5])", "array([0.5, 1.5])", "c(0.5, 1.5)"),
        (shown(np.nan), "nan", "nan", "NA"),
        (name_rows(np.array([0, 2])), "rows 0 and 2", "rows 0 and 2", "rows 1 and 3"),
        (phrase("one", r="other"), "one", "one", "other"),
        (msg("{} {:.1f}", USERS_TEXT, 2), *[f"{USERS_TEXT} 2.0"] * 3),
    ],
)
def test_each_language_spells_the_parts_and_leaves_the_text(message, python, shell, r):
    message = pickle.loads(pickle.dumps(USERS_TEXT + message + "."))
    spelled = [message, spell(message, in_shell), spell(message, in_r)]
    assert spelled == [f"{USERS_TEXT}{words}." for words in (python, shell, r)]


@pytest.mark.parametrize("kind", [InputError, PyfnsWarning])
def test_the_parts_are_data_that_survive_pickling(kind):
    rows = name_rows(np.arange(12) > 0, pd.Index(range(100, 112)))
    problem = pickle.loads(pickle.dumps(kind(msg("`folds` is missing in {}.", rows), msg("Lower `given`."))))
    assert (problem.argument, problem.rows, problem.remedy) == ("folds", [*range(101, 112)], "Lower `given`.")
    assert spell(problem.message, in_shell).endswith("108 and 3 more. Lower --given.")
    assert problem.args == (str(problem),) == (problem.message,)


def test_templates_are_literal_and_parts_stay_out_of_f_strings():
    def called(node):
        return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None

    for path in Path(pyfns.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if called(node) == "msg":
                assert isinstance(node.args[0], ast.Constant), f"{path}:{node.lineno}"
                assert node.args[0].value.replace("{{", "").count("{") == len(node.args) - 1
                msg(node.args[0].value, *[1] * len(node.args))
            elif isinstance(node, ast.JoinedStr):
                parts = {"arg", "msg", "name_rows", "phrase", "shown"} & set(map(called, ast.walk(node)))
                assert not parts, f"{path}:{node.lineno}"
