"""`ns`, against the values of R 4.2.2's `splines::ns`."""

import numpy as np
import pandas as pd
import pytest

from pyfns.errors import InputError
from pyfns.inputs.design import learn

DATA = pd.DataFrame({"x": np.arange(10.0) ** 2, "z": 1.0})


def test_the_basis_is_that_of_r_inside_and_beyond_the_data():
    design, _, _ = learn("z ~ 0 + ns(x, df=3)", DATA)
    in_r = [
        [0.1017471439, -0.264542574, 0.1627954302],
        [-0.0064326384, 0.5962782817, -0.361088594],
        [-0.6705426357, 0.476744186, 1.1937984496],
    ]
    np.testing.assert_allclose(design.matrix(pd.DataFrame({"x": [-5.0, 20.0, 100.0]})), in_r, atol=1e-9)


@pytest.mark.parametrize(
    "term", ["ns(x, df=0)", "ns(x, knots=[99])", "ns(x, df=3, knots=[5])", "ns(0 * x, df=2)"]
)
def test_impossible_knots_are_refused(term):
    with pytest.raises(InputError, match="Cannot compute ns"):
        learn(f"z ~ {term}", DATA)
