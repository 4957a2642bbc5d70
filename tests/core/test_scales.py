"""Default priors and starting values follow the data's spacing and variogram, and not their bounding box."""

import dense
import numpy as np
import pandas as pd
import pytest
from grids import LOC
from scipy.spatial.distance import cdist

import pyfns
from pyfns.core.start import Scales

SQUARE = pyfns.Mesh([[-2e3, -2e3], [2e3, -2e3], [2e3, 2e3], [-2e3, 2e3]], [[0, 1, 2], [0, 2, 3]])


def drawn(points, range_):
    S = dense.matern(8**0.5 / range_ * cdist(points, points), 1) + 0.04 * np.eye(len(points))
    z = np.linalg.cholesky(S) @ np.random.default_rng(1).standard_normal(len(points))
    return pd.DataFrame(points, columns=LOC).assign(z=z)


def two_areas(gap):
    points = np.random.default_rng(0).random((200, 2)) + np.outer(np.arange(200) % 2, [1 + gap, 0])
    return drawn(points, 0.3)


def scales(data):
    return Scales(pyfns.Likelihood("z ~ 1", data, loc=LOC, mesh=SQUARE)._spec.data)


@pytest.mark.parametrize("gap", [10, 1000])
def test_gaps_between_areas_do_not_count(gap):
    data = two_areas(gap)
    found = scales(data)
    assert found.range == pytest.approx(2 / 5, rel=0.05)
    assert 0.15 < found.guess["range"] < 0.6
    moved = scales(data.assign(x=data.x / 7 + 3, y=data.y / 7).sample(frac=1, random_state=0))
    assert 7 * moved.guess["range"] == pytest.approx(found.guess["range"])


def test_one_area_keeps_a_fifth_of_its_diagonal():
    found = scales(two_areas(0))
    assert found.range == found.extent / 5


def test_repeats_around_sites_are_no_areas():
    rng = np.random.default_rng(0)
    found = scales(drawn(np.repeat(rng.random((40, 2)), 6, axis=0) + rng.normal(0, 1e-4, (240, 2)), 0.4))
    assert found.range == found.extent / 5


def test_a_short_variogram_shortens_the_median_and_noise_does_not():
    data = drawn(np.random.default_rng(0).random((1200, 2)), 0.04)
    assert 0.04 < scales(data).range < 0.2
    noise = scales(data.assign(z=np.random.default_rng(2).permutation(data.z)))
    assert noise.range == noise.extent / 5


def test_the_default_fit_finds_the_range_of_areas_far_apart():
    near, far = (pyfns.fit("z ~ 1", two_areas(gap), loc=LOC, model=pyfns.Model(nu=1)) for gap in (0, 1000))
    assert far.converged and far.params.range == pytest.approx(near.params.range, rel=0.2)
    assert far.params.range == pytest.approx(0.3, rel=0.4)
