"""The mode under "pade", where it lies on a kink of the objective."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pyfns
from pyfns.core.kink import Kink
from pyfns.core.optimisers import bounded_step
from pyfns.core.replicates.likelihood import ReplicateEvaluation


@pytest.mark.parametrize("seed", range(6))
def test_the_step_solves_the_quadratic_programme(seed):
    rng = np.random.default_rng(seed)
    columns, heights = rng.normal(size=(40, 3)), np.append(0, rng.exponential(0.2 * (seed % 3), 39))
    mix, root, gradient = rng.normal(size=(3, 5)), rng.normal(size=(5, 9)), rng.normal(size=5)
    hessian, slopes = root @ root.T, (columns - columns[0]) @ mix
    best = minimize(
        lambda x: x[:5] @ hessian @ x[:5] / 2 - gradient @ x[:5] - 2 * x[5],
        np.zeros(6),
        constraints={"type": "ineq", "fun": lambda x: heights + slopes @ x[:5] - x[5]},
        tol=1e-13,
    )
    step = bounded_step(hessian, gradient, Kink(2.0, heights, columns, columns[0], mix), radius=100)
    np.testing.assert_allclose(step.move, best.x[:5], atol=1e-5)
    assert step.gain == pytest.approx(-best.fun, abs=1e-5)
    assert step.gain < bounded_step(hessian, gradient, radius=100).gain - 1e-3


def test_a_fit_converges_on_a_kink(small_mesh):
    rng = np.random.default_rng(0)
    points = rng.uniform(0, 10, (200, 2))
    field = pyfns.simulate(small_mesh, pyfns.Params(0.3, 6, 1, 1), points, n=20, seed=rng)
    z = field + 0.05 * rng.normal(size=field.shape)
    data = pd.DataFrame(np.tile(points, (20, 1)), columns=["x", "y"])
    data = data.assign(z=z.T.ravel(), r=np.repeat(range(20), 200))
    model = pyfns.Model(nu=0.3, order=1, nonstationary=8, varying="range", rational="pade", box="mesh")
    fit = pyfns.fit("z ~ 0", data, loc=("x", "y"), mesh=small_mesh, repl="r", model=model)
    found, problem = fit._record.estimate, fit._record.posterior.problem

    def posterior(move):
        phi = found.theta.copy()
        phi[found.free] += move * found.scale
        evaluation, (prior, slope, _) = (
            ReplicateEvaluation(problem, phi, True),
            fit._record.prior(np.append(0, phi[1:])),
        )
        return evaluation.value + prior, (evaluation.gradient + slope)[found.free] * found.scale

    top, one_sided = posterior(0)
    uphill, _, promised, _ = bounded_step(found.information + found.prior_precision, one_sided)
    assert promised > 0.1, "these data no longer put the mode on a kink"
    assert (fit.converged, found.message) == (True, "the gradient is negligible")
    moves = [*np.outer([1e-3, 1e-2, 0.1, 1], uphill), *0.003 * rng.normal(size=(12, len(uphill)))]
    assert max(posterior(move)[0] for move in moves) < top + 1e-4
    assert fit.check()["gradient"].ok
