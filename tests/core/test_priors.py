"""Draws from each prior, made from its density as the optimiser sees it, have what the user asked for."""

import dense
import numpy as np
import pytest
from scipy import integrate
from scipy.special import expit

from pyfns import Model, Priors
from pyfns.cli import models, parser
from pyfns.core.densities import PCPrior
from pyfns.models.components import structure_of
from pyfns.models.model import on_mesh
from pyfns.models.priors import prior_of

NU, RANGE, SIGMA, NOISE, VX, VY = range(6)
BOX = (0.0, 10.0, 2.0, 8.0)
BOUNDS = {"range": 10, "sigma": 2, "anisotropy": 5, "noise": 3}


def make_prior(mesh, background=False, functions=8, **options):
    covariates = {"range": {"east": lambda p: 100 * p[:, 0]}}
    model = Model(
        nonstationary=functions, varying=tuple(BOUNDS), background=background, covariates=covariates
    )
    bounds = {f"ns_{part}": bound for part, bound in BOUNDS.items()}
    priors = Priors(3.0, 0.7, 0.2, 2.5, background_range=20, background_sigma=2, **bounds, **options)
    return prior_of(priors, structure_of(on_mesh(model, mesh), mesh, BOX).table)


def draw(prior, where, count=100_000):
    """By inverting the distribution function of one coordinate."""
    width = min(6 * prior.unit[where], 14)
    grid, unit = np.linspace(-width, width, 1501), np.eye(prior.table.size)[where]
    density = np.exp([prior(x * unit)[0] - prior(0 * unit)[0] for x in grid])
    cumulative = np.cumsum(density) - density / 2
    return np.interp(np.random.default_rng(where).uniform(0, density.sum(), count), cumulative, grid)


def test_medians_and_the_tails_of_anisotropy_and_effects(small_mesh):
    prior = make_prior(small_mesh)
    for where, median, power in ((RANGE, 3.0, -1), (SIGMA, 0.7, 1), (NOISE, 0.2, 1)):
        values = np.exp(draw(prior, where))
        assert np.median(values) == pytest.approx(median, rel=0.02)
        assert np.mean((values / median) ** power > 3) == pytest.approx(1 / 8, abs=0.005)  # exponential
    assert np.mean(np.exp(np.hypot(draw(prior, VX), draw(prior, VY))) > 2.5) == pytest.approx(0.05, abs=0.003)
    change = (
        draw(prior, prior.table.where(lambda p: p.field == "effects")[0])
        * 2
        * np.std(100 * small_mesh.vertices[:, 0])
    )
    assert np.mean(np.abs(change) > np.log(4)) == pytest.approx(0.05, abs=0.003)


@pytest.mark.parametrize(("mean", "length", "top"), [(1, 1.8, 2), (0.5, 0.8, 1), (0.7, 0.9, 3)])
def test_nu_has_its_mean_and_shortest_interval(mean, length, top, small_mesh):
    nu = np.sort(top * expit(draw(make_prior(small_mesh, nu_mean=mean, nu_hpd=length, nu_max=top), NU)))
    assert nu.mean() == pytest.approx(mean, abs=0.01)
    assert (nu[95_000:] - nu[:5_000]).min() == pytest.approx(length, abs=0.01)


def test_a_nu_prior_that_no_unimodal_beta_has_is_refused():
    with pytest.raises(ValueError, match=r"unimodal.*nu_hpd"):
        Priors(nu_mean=0.3, nu_hpd=1.8)


@pytest.mark.parametrize("functions", [8, 24])
def test_variation_exceeds_its_bound_one_time_in_twenty(functions, small_mesh):
    prior, rng = make_prior(small_mesh, functions=functions), np.random.default_rng(5)
    points = np.stack(np.meshgrid(np.linspace(0, 10, 26), np.linspace(2, 8, 20)), axis=-1).reshape(-1, 2)
    shapes, precision = (
        dense.cosines(points, functions, BOX),
        np.diag(prior(np.zeros(prior.table.size))[2]),
    )
    for part, where in prior.table.penalised.items():
        coefs = rng.normal(size=(8_000, len(where))) / np.sqrt(precision[where])
        largest = np.linalg.norm(coefs.reshape(8_000, -1, functions) @ shapes.T, axis=1).max(axis=1)
        assert np.mean(largest > np.log(BOUNDS[part])) == pytest.approx(0.05, abs=0.009)
    frequencies = np.array(list(np.ndindex(*[round((functions + 1) ** 0.5)] * 2)))[1:] * np.pi / [10, 6]
    assert (
        np.ptp(np.log(precision[prior.table.penalised["range"]] / (frequencies**2).sum(axis=1) ** 2)) < 1e-12
    )


def test_gradient_and_curvature_meet_central_differences(small_mesh):
    prior = make_prior(small_mesh, background=True)
    u = np.random.default_rng(0).normal(size=prior.table.size) * np.minimum(prior.unit, 1)
    steps = 1e-5 * np.minimum(prior.unit, 1)
    pairs = [(prior(u + h), prior(u - h), 2 * h.sum()) for h in np.diag(steps)]
    np.testing.assert_allclose(prior(u)[1], [(a[0] - b[0]) / h for a, b, h in pairs], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(prior(u)[2], [(b[1] - a[1]) / h for a, b, h in pairs], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "sign"), [("range", -1), ("persistent_range", -1), ("sigma", 1), ("group_sd", 1)]
)
def test_a_pair_sets_a_tail_of_a_pc_prior(name, sign):
    density = PCPrior(getattr(Priors(**{name: (3.0, 0.05)}), name), sign)
    beyond = integrate.quad(lambda t: np.exp(density(np.log(3.0) + sign * t)[0] + density.constant), 0, 30)[0]
    assert beyond == pytest.approx(0.05)
    with pytest.raises(ValueError, match="the probability of lying"):
        Priors(**{name: (0.05, 3.0)})


def test_a_pair_serves_for_a_term_and_in_the_shell():
    flags = [
        "fit",
        "data.csv",
        "--formula",
        "z~s(a)",
        "--out",
        "fit",
        "--prior",
        "sd:s(a)=2,0.25",
        "--prior",
        "range=2,0.25",
    ]
    priors = models.options_of(parser.build().parse_args(flags)).priors
    assert (priors.terms["s(a)"]["sd"], priors.range) == pytest.approx((1.0, 4.0))
