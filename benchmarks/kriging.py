"""The kriging that users already have: an isotropic Matérn field and a nugget, with no mesh."""

from __future__ import annotations

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv

SMOOTHNESSES = (0.5, 1.5, 2.5)
NEIGHBOURS = 30  # of GPBoost's Vecchia approximation
Moments = tuple[np.ndarray, np.ndarray]


def matern(distance: np.ndarray, nu: float, range_: float) -> np.ndarray:
    """The Matérn correlation, with pyfns's definition of the range."""
    x = np.sqrt(8 * nu) * distance / range_
    if nu in SMOOTHNESSES:
        return np.exp(-x) * (1 + (nu > 1) * x + (nu > 2) * x**2 / 3)
    x = np.maximum(x, 1e-30)
    return 2 ** (1 - nu) / gamma(nu) * x**nu * kv(nu, x)


class Kriging:
    """Universal kriging at given parameters. `share` is the nugget's variance over the field's.

    `variance` is the field's, by restricted likelihood unless it is given, and `deviance` is minus twice that
    log-likelihood, less a constant.
    """

    def __init__(
        self,
        coords: np.ndarray,
        X: np.ndarray,
        y: np.ndarray,
        nu: float,
        range_: float,
        share: float,
        variance: float | None = None,
    ) -> None:
        self.coords, self.nu, self.range, self.share = coords, nu, range_, share
        self._factor = cho_factor(matern(cdist(coords, coords), nu, range_) + share * np.eye(len(y)))
        self._white = cho_solve(self._factor, X)
        self._precision = X.T @ self._white
        self._coef = np.linalg.solve(self._precision, self._white.T @ y)
        self._alpha = cho_solve(self._factor, y - X @ self._coef)
        free = len(y) - X.shape[1]
        self.variance = variance or float(y @ self._alpha) / free
        self.deviance = (
            free * np.log(self.variance)
            + y @ self._alpha / self.variance
            + 2 * np.log(np.diag(self._factor[0])).sum()
            + np.linalg.slogdet(self._precision)[1]
        )

    def predict(self, coords: np.ndarray, X: np.ndarray, noise: bool = True) -> Moments:
        """The mean and SD of a new observation, or without `noise` of the surface."""
        cross = matern(cdist(self.coords, coords), self.nu, self.range)
        unexplained = X.T - self._white.T @ cross
        left = 1 + noise * self.share - (cross * cho_solve(self._factor, cross)).sum(axis=0)
        left += (unexplained * np.linalg.solve(self._precision, unexplained)).sum(axis=0)
        return X @ self._coef + cross.T @ self._alpha, np.sqrt(self.variance * left)


def likeliest(coords: np.ndarray, X: np.ndarray, y: np.ndarray) -> Kriging:
    """Kriging at the restricted likelihood's maximum, searched from the best point of a grid for each nu."""
    extent = np.hypot(*np.ptp(coords, axis=0))
    grid = np.log([(r, s) for r in (0.03, 0.1, 0.3, 1) for s in (0.01, 0.3)])

    def best(nu: float) -> Kriging:
        def at(logs: np.ndarray) -> Kriging:
            return Kriging(coords, X, y, nu, extent * np.exp(logs[0]), np.exp(logs[1]))

        def deviance(logs: np.ndarray) -> float:
            return at(logs).deviance

        bounds = np.log([(1e-4, 100), (1e-8, 1e3)])
        return at(minimize(deviance, min(grid, key=deviance), method="L-BFGS-B", bounds=bounds, tol=1e-7).x)

    return min(map(best, SMOOTHNESSES), key=lambda kriging: kriging.deviance)


def vecchia(coords: np.ndarray, X: np.ndarray, y: np.ndarray, new: np.ndarray, new_X: np.ndarray) -> Moments:
    """The mean and SD of new observations from GPBoost, at the likeliest of the same smoothnesses."""
    import gpboost

    models = [
        gpboost.GPModel(
            gp_coords=coords,
            cov_function="matern",
            cov_fct_shape=nu,
            gp_approx="vecchia",
            num_neighbors=NEIGHBOURS,
        ).fit(y, X)
        for nu in SMOOTHNESSES
    ]
    model = min(models, key=lambda model: model.get_current_neg_log_likelihood())
    found = model.predict(gp_coords_pred=new, X_pred=new_X, predict_var=True)
    return found["mu"], np.sqrt(found["var"])
