"""The Bellman step on polylines of any shape, against trying every move that can be best."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines.solvers import polyline


def random_line(rng, points, width):
    """Whole numbers make the ties and the shared corners that the step must survive."""
    is_whole = rng.random() < 0.5
    gaps = rng.integers(1, 4, points) if is_whole else rng.uniform(0.01, width, points)
    heights = rng.integers(-3, 4, points) if is_whole else rng.normal(size=points)
    return np.column_stack([gaps.cumsum() - gaps.sum() // 2, heights]).astype(float)


@pytest.mark.parametrize("seed", range(80))
def test_the_step_back_is_the_best_of_all_corners(seed):
    rng = np.random.default_rng(seed)
    costs = random_line(rng, rng.integers(1, 6), rng.choice([1, 5, 30]))
    line = random_line(rng, rng.integers(1, 15), 2)
    scratch = np.empty((polyline.SCRATCH_LINES, 500, 2))
    which, count = polyline.step_back(line, costs, scratch)
    found = scratch[which, :count]
    assert (np.diff(found[:, 0]) > 0).all()

    for state in rng.uniform(line[0, 0] - costs[-1, 0], line[-1, 0] - costs[0, 0], 40):
        moves = np.append(costs[:, 0], line[:, 0] - state)
        moves = moves.clip(
            max(costs[0, 0], line[0, 0] - state), min(costs[-1, 0], line[-1, 0] - state)
        )
        best = (np.interp(state + moves, *line.T) - np.interp(moves, *costs.T)).max()
        assert np.interp(state, *found.T) == pytest.approx(best, abs=1e-9)


def test_a_simplified_line_stays_within_its_tolerance():
    x = np.linspace(0, 3, 400)
    line = np.column_stack([x, np.sin(3 * x)])
    count = polyline.simplify(line, 0.01)
    assert count < 40
    assert_allclose(np.interp(x, *line[:count].T), np.sin(3 * x), atol=0.01)
