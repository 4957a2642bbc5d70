"""A model with a table of roots, against the product formula and against what rSPDE recorded. No R is needed."""

import pickle
from dataclasses import replace

import dense
import jax
import numpy as np
import pandas as pd
import pytest
from root_tables import made_up, product, recomputed
from scipy.stats import multivariate_normal

import pyfns
from pyfns import Likelihood, Model, Params
from pyfns.core.rational import RootTable, Tabulated
from pyfns.errors import InputError, PyfnsWarning

SPECTRUM = np.geomspace(1, 1e4, 30)


def fractions(table, beta):
    a, s = table(beta, 0.0)
    return (a / (SPECTRUM[:, None] + s)).sum(axis=1)


@pytest.fixture(scope="module")
def case(recorded):
    mesh, rng = pyfns.read_mesh(recorded / "native_mesh.rds"), np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(0.05, 0.95, (40, 2)), columns=["x", "y"])
    data["z"] = np.sin(4 * data.x) + np.cos(3 * data.y) + 0.1 * rng.standard_normal(40)
    return {"formula": "z ~ 0", "data": data, "loc": ("x", "y"), "mesh": mesh}


def dense_loglik(case, params, power):
    A = dense.projection(case["mesh"], case["data"][["x", "y"]].to_numpy())
    S = A @ dense.field_covariance(case["mesh"], params, power=power) @ A.T
    return multivariate_normal(cov=S + params.noise**2 * np.eye(len(A))).logpdf(case["data"].z)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_partial_fractions_are_the_product(order):
    table = made_up(order)
    for beta in (0.6, 0.67, 0.75, 1.1, 1.3):
        np.testing.assert_allclose(fractions(table, beta), product(table, beta, SPECTRUM), rtol=1e-11)


def test_complex_step_and_jax_give_the_products_derivative():
    table, beta, h = made_up(3), 0.8, 1e-6
    slope = (product(table, beta + h, SPECTRUM) - product(table, beta - h, SPECTRUM)) / (2 * h)
    np.testing.assert_allclose(fractions(table, beta + 1e-30j).imag / 1e-30, slope, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(lambda b: fractions(table, b)))(beta), slope, rtol=1e-6)


def test_likelihood_and_gradient_are_the_dense_ones(case):
    table, rng = made_up(), np.random.default_rng(1)
    params = Params(0.62, 0.6, 1.2, 0.2, (0.2, -0.1), 0.1 * rng.standard_normal((4, 3)), (0, 1, 0, 1))
    lik = Likelihood(**case, model=Model(nonstationary=3, rational=table))

    def reference(p):
        return dense_loglik(case, p, lambda spectrum: product(table, (p.nu + 1) / 2, spectrum))

    value, gradient = jax.value_and_grad(lik)(params)
    assert value == pytest.approx(reference(params), abs=1e-9)
    for name in ("nu", "range", "sigma", "noise", "v", "coefs"):
        step = 1e-6 * rng.standard_normal(np.shape(getattr(params, name)))
        up, down = (reference(replace(params, **{name: getattr(params, name) + h})) for h in (step, -step))
        assert np.sum(getattr(gradient, name) * step) == pytest.approx((up - down) / 2, rel=1e-5), name


def test_whole_powers_come_off_a_high_nu(case):
    table, params = made_up(), Params(3.4, 0.6, 1.2, 0.2)
    expected = dense_loglik(case, params, lambda spectrum: product(table, 1.2, spectrum) / spectrum)
    assert Likelihood(**case, model=Model(nu=3.4, rational=table))(params) == pytest.approx(
        expected, abs=1e-8
    )


@pytest.mark.parametrize("order", [1, 2])
def test_linear_interpolation_gives_rspdes_recorded_likelihoods(order, recorded, small_mesh, small_obs):
    table, data = recomputed(order), small_obs.assign(z=small_obs.z - 2 - 0.5 * small_obs.depth)
    for row in pd.read_csv(recorded / "small_loglik.csv").query(f"order == {order}").itertuples():
        model = Model(nu=row.nu, order=order, rational=table)
        lik = Likelihood("z ~ 0", data, loc=("x", "y"), mesh=small_mesh, model=model)
        assert lik(Params(row.nu, row.range, row.sigma, row.noise)) == pytest.approx(row.loglik, abs=1e-6)


@pytest.mark.parametrize("nu", [0.19, 1.61, 3.7])
def test_a_fixed_nu_outside_the_table_is_refused(nu):
    reach = "3 to 3.6" if nu > 3 else "0.2 to 1.6"
    with pytest.raises(InputError, match=f"nu is {nu}.* from nu = {reach}. It is not extrapolated"):
        Model(nu=nu, rational=made_up())


def test_the_ends_of_the_table_and_exact_powers_are_allowed(case):
    for nu in (0.2, 1.6, 5):
        assert np.isfinite(Likelihood(**case, model=Model(nu=nu, rational=made_up()))(Params(nu, 1, 1, 0.2)))


def test_a_free_nu_outside_the_table_is_never_extrapolated(case):
    table, params = made_up(), Params(1.7, 0.6, 1.0, 0.2)
    model = Model(rational=table)
    lik = Likelihood(**case, model=model)
    for use in (
        lambda: lik(params),
        lambda: pyfns.simulate(case["mesh"], params, model=model),
        lambda: pyfns.fit(**case, model=model, start=params),
    ):
        with pytest.raises(InputError, match="not extrapolated"):
            use()
    with pytest.warns(RuntimeWarning, match="outside the `rational` table"):
        assert np.isnan(jax.jit(lik)(params))
    assert np.isnan(jax.jit(lambda beta: fractions(table, beta))(1.31)).all()


def test_a_fit_stops_at_the_tables_end_and_says_so(case):
    whole = recomputed(1)
    short = RootTable(1, *(getattr(whole, name)[:20] for name in ("beta", "factor", "rb", "rc")))
    with pytest.warns(PyfnsWarning, match="did not converge"):
        fit = pyfns.fit(**case, model=Model(order=1, rational=short, anisotropic=False), start={"nu": 0.4})
    assert 0.5 < fit.params.nu <= 2 * short.beta[-1] - 1 + 1e-11


def test_a_fit_with_a_table_is_the_pade_fit_and_can_be_kept(small_mesh, small_obs, tmp_path):
    fit, pade = (
        pyfns.fit(
            "z ~ depth", small_obs, loc=("x", "y"), mesh=small_mesh, model=Model(order=1, rational=rational)
        )
        for rational in (recomputed(1), "pade")
    )
    assert fit.converged
    assert fit.params.nu == pytest.approx(pade.params.nu, abs=0.02)
    assert fit.loglik == pytest.approx(pade.loglik, abs=0.02)
    fit.save(tmp_path / "fit.pyfns")
    for copy in (pyfns.load(tmp_path / "fit.pyfns"), pickle.loads(pickle.dumps(fit))):
        assert copy.model == fit.model
        np.testing.assert_allclose(copy.predict()["mean"], fit.predict()["mean"], atol=1e-10)


def test_the_rows_around_beta_one_are_joined_with_no_pole():
    table, exact = recomputed(2), Tabulated("pade", 2)
    for beta in np.linspace(0.9974, 1.0063, 101):
        np.testing.assert_allclose(fractions(table, beta), fractions(exact, beta), rtol=1e-3)
    slope = jax.jacfwd(lambda beta: fractions(table, beta))(1.001)
    np.testing.assert_allclose(
        slope, (fractions(table, 1.002) - fractions(table, 1.0)) / 0.002, rtol=1e-3, atol=1e-6
    )


def test_bad_tables_are_refused():
    table = made_up()
    with pytest.raises(InputError, match="has order 2"):
        Model(order=1, rational=table)
    with pytest.raises(ValueError, match="must increase"):
        replace(table, beta=table.beta[::-1])
    with pytest.raises(ValueError, match="rb must be finite"):
        replace(table, rb=table.rc)
    with pytest.raises(ValueError, match="lie outside"):
        replace(table, rb=-table.rb)
