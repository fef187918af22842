"""The grid of scores, against sampling and quadrature."""

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy.special import ndtri

from baselines.solvers.score_grid import ScoreGrid
from plmp_gym.envs.copula import LEVELS


@pytest.mark.parametrize("correlation", [[0.9] * 6, [0.95, 0, -0.6, 0.5, 0.8, 0.3]], ids=str)
def test_the_grid_expects_what_the_next_scores_bring(correlation):
    rng, correlation = np.random.default_rng(6), np.array(correlation)
    slopes = rng.normal(size=(9, 6))
    grid = ScoreGrid.fitted(slopes.T @ slopes, correlation, 200)
    values, before = rng.normal(size=(len(grid.scores), 3)), rng.normal(size=(1, 6))
    noise = rng.standard_normal((100_000, 6))
    for score, mean in (
        (correlation * before + np.sqrt(1 - correlation**2) * noise, grid.expected(values, before)),
        (noise, grid.expected_at_first(values)),
    ):
        found = grid.at(values, score)
        assert (np.abs(found.mean(axis=0) - mean[0]) < 4 * found.std(axis=0) / 316).all()
    assert_allclose(grid.at(values, grid.scores), values, atol=1e-9)


def test_the_drawn_levels_leave_the_expectation_exact_to_a_millionth():
    grid = ScoreGrid.fitted(np.ones((1, 1)), np.zeros(1), 40)
    values = np.abs(grid.scores - hermegauss(5)[0])
    levels = ndtri((np.arange(LEVELS) + 0.5) / LEVELS)[:, None]
    exact = grid.expected(values, levels[:1])[0]
    assert_allclose(grid.at(values, levels).mean(axis=0), exact, atol=3e-6)
