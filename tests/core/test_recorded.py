"""Against what fmesher and rSPDE gave: see data/README.md."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import pyfns
from pyfns import Model, Params
from pyfns.core.rational import Tabulated
from pyfns.inference.specification import project
from pyfns.models.model import elements_of

LOC = ("x", "y")
LME = {
    "Intercept": 1.8508595977,
    "depth": 0.5229877871,
    "range": 3.9472707831,
    "sigma": 1.1919282223,
    "noise": 0.3459191640,
}
LME_ERRORS = [0.41097, 0.03102, 0.89397, 0.18743, 0.03357]


def triplets(path, shape):
    i, j, value = pd.read_csv(path).to_numpy().T
    return sp.coo_array((value, (i.astype(int) - 1, j.astype(int) - 1)), shape=shape)


def test_mass_stiffness_and_projection_are_fmeshers(recorded, small_mesh, small_obs):
    elements, n = elements_of(small_mesh), len(small_mesh.vertices)
    assert abs(elements.mass - pd.read_csv(recorded / "small_c0.csv")["c0"]).max() < 1e-12
    assert (
        abs(
            elements.pattern.matrix(elements.laplacian) - triplets(recorded / "small_g1.csv.gz", (n, n))
        ).max()
        < 1e-12
    )
    A = project(small_mesh, small_obs[list(LOC)]).matrix
    assert abs(A - triplets(recorded / "small_A.csv", A.shape)).max() < 1e-12


def test_log_likelihoods_are_rspdes(recorded, small_mesh, small_obs):
    data = small_obs.assign(r=small_obs.z - 2 - 0.5 * small_obs.depth)
    for row in pd.read_csv(recorded / "small_loglik.csv").itertuples():
        model = Model(nu=row.nu, order=row.order, rational="pade")
        lik = pyfns.Likelihood("r ~ 0", data, loc=LOC, mesh=small_mesh, model=model)
        value = lik(Params(row.nu, row.range, row.sigma, row.noise))
        assert value == pytest.approx(row.loglik, abs=1e-8 if row.nu == 1 else 0.01)


def test_pade_values_are_rspdes(recorded):
    for order, beta, lam, value in pd.read_csv(recorded / "rational_values.csv").itertuples(index=False):
        a, s = Tabulated("pade", order)(beta, 0.0)
        assert np.sum(a / (lam + s)) == pytest.approx(value, rel=1e-6, abs=0)


def test_maximum_likelihood_is_rspde_lmes(small_mesh, small_obs):
    model = Model(nu=1, anisotropic=False)
    fit = pyfns.fit("z ~ depth", small_obs, loc=LOC, mesh=small_mesh, model=model, method="ml")
    table = fit.tidy().set_index("term").loc[list(LME)]
    assert fit.converged
    assert fit.loglik == pytest.approx(-183.145451381512, abs=0.01)
    np.testing.assert_allclose(table["estimate"], list(LME.values()), rtol=0.01)
    np.testing.assert_allclose(table["std_error"], LME_ERRORS, rtol=0.1)


def test_predictions_are_rspde_lmes(small_mesh, small_obs):
    def trend(frame):
        return LME["Intercept"] + LME["depth"] * frame.depth

    data = small_obs.assign(r=small_obs.z - trend(small_obs))
    new = pd.DataFrame({"x": [1, 5, 9, 2.5, 7.5], "y": [1, 5, 9, 7.5, 2.5], "depth": [0, 1, -1, 0.5, 0]})
    lik = pyfns.Likelihood("r ~ 0", data, loc=LOC, mesh=small_mesh, model=Model(nu=1))
    predicted = lik.predict(Params(1, LME["range"], LME["sigma"], LME["noise"]), new)
    means = [3.4510741858, 2.5291514544, 1.8339276344, 1.6568675188, 1.3838216315]
    variances = [0.1002223504, 0.2186381666, 0.1366116725, 0.1924527493, 0.1913045736]
    np.testing.assert_allclose(predicted["mean"] + trend(new), means, atol=1e-6, rtol=0)
    np.testing.assert_allclose(predicted["sd"] ** 2, variances, atol=1e-6, rtol=0)
