"""`family="auto"`: which families it tries, how it scores them, and what the fit then does."""

import numpy as np
import pandas as pd
import pytest
import sdmtmb
from grids import LOC, tiny_mesh

import pyfns
from pyfns import Model
from pyfns.api.result import whole
from pyfns.inference.delta import parts_of

DATA, MESH, PLAIN = sdmtmb.table("data"), tiny_mesh(9), Model(nu=1, anisotropic=False)
POSITIVE = {"gaussian", "student", "gamma", "lognormal"}
pytestmark = pytest.mark.filterwarnings("ignore::pyfns.errors.PyfnsWarning")


def tried(fit):
    return {each.family: each for each in parts_of(whole(fit))[0].candidates}


def without_field(response, **options):
    return pyfns.fit(f"{response} ~ depth", DATA, model=Model(field=False), family="auto", **options)


@pytest.mark.parametrize(
    ("response", "options", "families"),
    [
        ("bernoulli", {}, {"binomial"}),
        ("binomial", {"trials": "trials"}, {"binomial", "betabinomial"}),
        ("nbinom2", {}, {"poisson", "nbinom2", "nbinom1", "hurdle_nbinom2"}),
        ("nbinom2", {"zero_inflation": "~ 1"}, {"poisson", "nbinom2", "nbinom1"}),
        ("nbinom2", {"dispersion": "~ depth"}, {"nbinom2", "nbinom1", "hurdle_nbinom2"}),
        ("tweedie", {}, {"tweedie", "delta_gamma", "delta_lognormal"}),
        ("tweedie", {"link": "poisson"}, {"delta_gamma", "delta_lognormal"}),
        ("gamma", {}, POSITIVE),
        ("beta", {}, POSITIVE | {"beta"}),
        ("gamma", {"censored": np.arange(400) % 9 // 8}, {"gaussian", "lognormal"}),
        ("gaussian", {}, {"gaussian", "student"}),
        ("log(gamma + 1)", {}, {"gaussian", "student"}),
    ],
)
def test_the_candidates_follow_the_values_and_the_arguments(response, options, families):
    found = without_field(response, **options)
    assert tried(found).keys() == families
    assert found.family == min(families, key=lambda name: tried(found)[name].log_score)


def test_a_candidate_that_cannot_be_fitted_is_listed_with_its_reason():
    assert (
        "hurdle_nbinom2  (not fitted)  The response I(nbinom2 + 1) is never 0"
        in without_field("I(nbinom2 + 1)").summary()
    )
    with pytest.raises(ValueError, match=r"tries 'gaussian' and 'student', and none will do.*link 'probit'"):
        without_field("gaussian", link="probit")
    with pytest.raises(ValueError, match="A pair is for a family of two parts"):
        without_field("tweedie", priors=(pyfns.Priors(), pyfns.Priors()))


@pytest.fixture(scope="module")
def chosen():
    return pyfns.fit("gamma ~ depth", DATA, loc=LOC, mesh=MESH, model=PLAIN, family="auto")


def test_the_scores_are_those_of_leave_one_out_validation(chosen):
    assert chosen.family == "gamma"
    for name, candidate in tried(chosen).items():
        named = pyfns.fit("gamma ~ depth", DATA, loc=LOC, mesh=MESH, model=PLAIN, family=name)
        assert candidate.log_score == pytest.approx(
            pyfns.cross_validate(named, folds="loo").scores["log_score"], abs=1e-6
        )
    both = tried(without_field("tweedie"))["delta_gamma"].log_score
    named = pyfns.fit("tweedie ~ depth", DATA, model=Model(field=False), family="delta_gamma")
    assert both == pytest.approx(pyfns.cross_validate(named, folds="loo").scores["log_score"], abs=1e-6)


def test_it_predicts_the_response_and_says_why_after_saving_too(chosen, tmp_path):
    chosen.save(tmp_path / "fit.pyfns")
    opened = pyfns.load(tmp_path / "fit.pyfns")
    pd.testing.assert_frame_equal(opened.predict(), chosen.predict(scale="response"), rtol=1e-6)
    assert opened.summary() == chosen.summary()
    assert all(f"  {name}  " in opened.summary().partition("Why this family")[2] for name in POSITIVE)
    labels = [
        [ax.get_title() + ax.get_ylabel() for ax in each.axes]
        for each in (opened.plot(), opened.plot(scale="response"))
    ]
    assert labels[0] == labels[1]
    opened.report(tmp_path / "report.html", folds="loo")
    assert f"{tried(opened)['lognormal'].log_score:.4f}" in (tmp_path / "report.html").read_text("utf-8")
