"""What people map with when they have many covariates. Each gives the mean and the SD of new observations."""

from __future__ import annotations

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import kriging
from benchmarks.common import LOC
from benchmarks.kriging import Moments
from benchmarks.league import DENSE_ROWS

_FOLDS = 3  # within the training rows, for the residuals of gradient boosting


def _dummies(train: pd.DataFrame, test: pd.DataFrame, coordinates: bool) -> tuple[np.ndarray, np.ndarray]:
    known = pd.get_dummies(train.drop(columns=["z", *LOC * (not coordinates)]), dtype=float)
    return known.to_numpy(), pd.get_dummies(test, dtype=float).reindex(
        columns=known.columns, fill_value=0
    ).to_numpy()


def _coords(rows: pd.DataFrame) -> np.ndarray:
    return rows[list(LOC)].to_numpy()


def _forest(X: np.ndarray, z: pd.Series) -> Any:
    from sklearn.ensemble import RandomForestRegressor

    options = {
        "max_features": 1 / 3,
        "min_samples_leaf": 5,
        "oob_score": True,
        "n_jobs": -1,
        "random_state": 0,
    }
    return RandomForestRegressor(500, **options).fit(X, z)


def kriged_forest(train: pd.DataFrame, test: pd.DataFrame) -> Moments:
    """A random forest, with its out-of-bag residuals kriged as in the league."""
    X, new = _dummies(train, test, coordinates=False)
    forest = _forest(X, train.z)
    known = _coords(train), np.ones((len(train), 1)), train.z.to_numpy() - forest.oob_prediction_
    asked = _coords(test), np.ones((len(test), 1))
    dense = len(train) <= DENSE_ROWS
    mean, sd = kriging.likeliest(*known).predict(*asked) if dense else kriging.vecchia(*known, *asked)
    return forest.predict(new) + mean, sd


def forest_with_coordinates(train: pd.DataFrame, test: pd.DataFrame) -> Moments:
    """The SD is that of the out-of-bag residuals."""
    X, new = _dummies(train, test, coordinates=True)
    forest = _forest(X, train.z)
    return forest.predict(new), np.full(len(test), np.std(train.z - forest.oob_prediction_))


def boosting(train: pd.DataFrame, test: pd.DataFrame) -> Moments:
    """scikit-learn's defaults, with the coordinates as covariates. The SD is that of cross-validated residuals."""
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import KFold, cross_val_predict

    X, new = _dummies(train, test, coordinates=True)
    trees = HistGradientBoostingRegressor(random_state=0)
    errors = train.z - cross_val_predict(trees, X, train.z, cv=KFold(_FOLDS, shuffle=True, random_state=0))
    return trees.fit(X, train.z).predict(new), np.full(len(test), np.std(errors))


def gpboost_trees(train: pd.DataFrame, test: pd.DataFrame) -> Moments:
    """Trees of depth 4, with an exponential covariance under Vecchia's approximation.

    A fifth of the training locations choose the number of trees. They scale the SDs too, since GPBoost estimates its
    covariance from residuals that the trees have fitted, and its own intervals then cover as little as 65%.
    """
    import gpboost

    X, new = _dummies(train, test, coordinates=False)
    coords, z = _coords(train), train.z.to_numpy()
    options = {"learning_rate": 0.1, "line_search_step_length": True, "max_depth": 4, "min_data_in_leaf": 10}
    options |= {"metric": "mse", "verbose": -1}

    def field(at: np.ndarray) -> Any:
        return gpboost.GPModel(
            gp_coords=at, cov_function="exponential", gp_approx="vecchia", num_neighbors=10
        )

    def predicted(known: Any, count: int, at: np.ndarray, covariates: np.ndarray) -> Moments:
        trees = gpboost.train(
            options, gpboost.Dataset(X[known], z[known]), count, gp_model=field(coords[known])
        )
        found = trees.predict(covariates, gp_coords_pred=at, predict_var=True, pred_latent=False)
        return found["response_mean"], np.sqrt(found["response_var"])

    held = pd.factorize(coords @ [1, 1j])[0] % 5 == 0
    trial, rows = field(coords[~held]), gpboost.Dataset(X[~held], z[~held])
    trial.set_prediction_data(gp_coords_pred=coords[held])
    stopping = {"valid_sets": gpboost.Dataset(X[held], z[held], reference=rows), "early_stopping_rounds": 10}
    count = gpboost.train(options, rows, 100, gp_model=trial, verbose_eval=False, **stopping).best_iteration
    mean, sd = predicted(~held, count, coords[held], X[held])
    widening = np.sqrt(np.mean(((z[held] - mean) / sd) ** 2))
    mean, sd = predicted(slice(None), count, _coords(test), new)
    return mean, widening * sd


def mgcv(train: pd.DataFrame, test: pd.DataFrame) -> Moments:
    """The model of mgcv.R."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / f"{name}.csv" for name in ("train", "test", "found")]
        train.to_csv(paths[0], index=False)
        test.to_csv(paths[1], index=False)
        subprocess.run(["Rscript", Path(__file__).with_name("mgcv.R"), *paths], check=True)
        found = pd.read_csv(paths[2])
    return found["mean"].to_numpy(), found["sd"].to_numpy()
