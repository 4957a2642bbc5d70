"""The warning of a smooth that the field can stand in for."""

import numpy as np
import pytest

from pyfns.api.result import unwrap
from pyfns.health.confounding import confounding, standard_errors

HELD = {"range": 0.8, "sigma": 1.0, "noise": 0.25}


def test_a_covariate_as_smooth_as_the_field_is_named_and_a_rough_one_is_not(fitted, data):
    rows = data.assign(slope=data["x"] + 0.3 * np.sin(3 * data["y"]))
    message, remedy = confounding(unwrap(fitted("z ~ s(a, k=5) + s(slope, k=5)", rows, fixed=HELD)))
    assert message.startswith("s(slope) is confounded") and "field=False" in remedy


def test_a_smooth_of_the_coordinates_is_confounded_only_with_a_field(fitted, smooth, linear):
    assert "smooth of the coordinates" in confounding(unwrap(fitted("z ~ s(y, x, k=8)", fixed=HELD)))[0]
    for clean in (fitted("z ~ s(y, x, k=8)", field=False), smooth, linear):
        assert confounding(unwrap(clean)) is None


def test_with_the_field_known_the_error_is_that_of_a_fit_without_it(fitted, smooth, data):
    params = smooth.params
    held = {
        "noise": params.noise,
        "sd:s(a)": params.terms["s(a)"]["sd"],
        "group_sd:boat": params.group_sd["boat"],
    }
    plain = fitted("z ~ s(a, k=5) + b + (1 | boat)", field=False, fixed=held)
    (errors,) = standard_errors(unwrap(smooth))
    for fit, error in ((plain, errors.known), (smooth, errors.fitted)):
        record = unwrap(fit)
        own = np.column_stack([data["a"], record.observations.extras.terms[0]])
        own, covariance = own - own.mean(axis=0), record.posterior.dense_covariance[2:, 2:]
        assert error == pytest.approx(np.sqrt(np.diag(own @ covariance @ own.T).mean()), rel=1e-6)
