"""The evidence against sums over grids and draws, and the prior on the automatic penalties."""

import numpy as np
import pytest
from grids import LOC, simulated, tiny_mesh
from scipy import stats
from scipy.special import logsumexp

import pyfns
from pyfns import Model, Params, Priors
from pyfns.api.result import unwrap
from pyfns.errors import InputError
from pyfns.inference.evidence import gain_from
from pyfns.inference.specification import evaluate

MESH = tiny_mesh()
PLAIN = Model(nu=1, anisotropic=False)
VARYING = Model(nu=1, anisotropic=False, nonstationary=3, varying="sigma")
HELD = {"range": 5, "sigma": 1, "noise": 0.2}


def fitted(data, model=PLAIN, formula="z ~ depth", **options):
    return pyfns.fit(formula, data, loc=LOC, mesh=MESH, model=model, **options)


def tilted(size, n=80, replicates=2):
    coefs = np.zeros((4, 3))
    coefs[1, 0] = size
    return simulated(MESH, n, replicates, params=Params(1, 5, 1, 0.2, coefs=coefs), model=VARYING)


def test_the_evidence_is_the_integral_over_the_priors():
    fit = fitted(simulated(MESH, 150), priors=Priors(range=3, sigma=2), fixed={"noise": 0.2})
    record, steps = unwrap(fit), np.linspace(-5, 5, 15)
    places = [record.structure.table[name] for name in ("range", "sigma")]
    root, terms = np.linalg.cholesky(record.estimate.covariance[np.ix_(places, places)]), []
    for step in np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2):
        phi = record.estimate.theta.copy()
        phi[places] += root @ step
        rates = np.exp(phi[places] * [-1, 1])  # these have the exponential priors
        prior = stats.expon.logpdf(rates, scale=np.array([1 / 3, 2]) / np.log(2)) + np.log(rates)
        terms.append(evaluate(record.posterior.problem, phi).value + prior.sum())
    cell = np.linalg.det(root) * (steps[1] - steps[0]) ** 2
    assert fit.evidence == pytest.approx(logsumexp(terms) + np.log(cell), abs=0.2)


@pytest.mark.parametrize("names", [["nu"], ["vx"], ["background_range"], ["range", "background_range"]])
def test_the_priors_integrate_to_one(names):
    record = unwrap(fitted(simulated(MESH, 40), Model(order=1, background=True)))
    prior, terms = record.prior, [term for p in record.structure.table for term in p.entries]
    free, u = np.array([terms.index(name) for name in names]), prior.centre
    axis, total = np.arange(-7, 7, 0.7), 0
    for offset in np.stack(np.meshgrid(*[axis] * len(free)), axis=-1).reshape(-1, len(free)):
        moved = u.copy()
        moved[free] += offset
        total += np.exp(prior.log_density(moved, free)) * 0.7 ** len(free)
    assert total == pytest.approx(1, abs=0.03)


def test_a_normal_prior_on_the_fixed_effects_enters_the_evidence():
    data = simulated(MESH, 40)
    fit = fitted(data, priors=Priors(fixed_precision=0.25), fixed=HELD)
    sd, X = fit.local()["marginal_sd"].to_numpy(), np.column_stack([np.ones(40), data["depth"]])
    field = np.outer(sd, sd) * [fit.correlation(point) for point in data[list(LOC)].to_numpy()]
    expected = stats.multivariate_normal.logpdf(data["z"], cov=field + 0.04 * np.eye(40) + 4 * X @ X.T)
    assert fit.evidence == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("size", [0, 8])
def test_an_automatic_penalty_is_integrated_out(size):
    data, levels = tilted(size), np.arange(-5, 1.2, 1 / 3)
    auto, constant = (
        fitted(data, model, repl="year", priors=Priors(ns_sigma="auto"), fixed=HELD)
        for model in (VARYING, PLAIN)
    )
    each = [
        fitted(data, VARYING, repl="year", priors=Priors(ns_sigma=np.exp(np.exp(x))), fixed=HELD).evidence
        for x in levels
    ]
    weights = stats.halfnorm.logpdf(np.exp(levels), scale=np.log(1.5)) + levels + np.log(1 / 3)
    assert auto.evidence == pytest.approx(logsumexp(each + weights), abs=0.3)
    gain = auto.evidence - constant.evidence
    assert gain > 20 if size else gain < 1
    assert gain_from(unwrap(auto), ["sigma"]) == pytest.approx(gain, abs=0.3, rel=0.35)


def test_few_data_keep_the_penalty_near_its_prior_and_many_overrule_it():
    few, many = (
        unwrap(fitted(tilted(*shape), VARYING, repl="year", priors=Priors(ns_sigma="auto"))).estimate.bounds
        for shape in ((0, 20, 1), (12, 80, 10))
    )
    assert 1.3 < few["sigma"] < 1.7 and many["sigma"] > 4


def test_a_maximum_likelihood_fit_has_no_evidence():
    with pytest.raises(InputError, match="maximum likelihood fit has none"):
        _ = fitted(simulated(MESH), method="ml").evidence
