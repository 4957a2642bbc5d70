"""Whole fits against what sdmTMB gave for the same data and mesh."""

import numpy as np
import pytest
import sdmtmb


@pytest.mark.parametrize("name", [name for name in sdmtmb.table("fits").model if name != "delta_gamma"])
def test_maximum_likelihood_is_sdmtmbs(name):
    fit, theirs, case = sdmtmb.refit(name), sdmtmb.estimates(name), sdmtmb.recorded("fits", name).iloc[0]
    ours = fit.tidy().set_index("term").loc[theirs.index]
    assert fit.converged
    assert fit.df == case.df
    assert fit.loglik == pytest.approx(case.loglik, abs=1e-3)
    np.testing.assert_allclose(ours.estimate, theirs.estimate, rtol=0.01)
    np.testing.assert_allclose(ours.std_error, theirs.std_error, rtol=0.05)
    predicted = fit.predict(sdmtmb.table("newdata"))
    mode = predicted["mean" if case.family == "gaussian" else "mode"]
    np.testing.assert_allclose(mode, sdmtmb.recorded("predictions", name).eta, atol=1e-3, rtol=0)
