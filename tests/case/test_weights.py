import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plmp_gym.case.weights import Weights

RNG = np.random.default_rng(0)
DENSE = RNG.standard_normal((3, 4, 5, 6)) * (RNG.random((5, 6)) < 0.4) * [1, 1, 0, 1, 1, 1]


@pytest.mark.parametrize("steps", [slice(None), slice(3, 9), slice(0, 0), np.array([11, 2, 2])])
@pytest.mark.parametrize("terms", [None, np.array([0, 2, 5])])
def test_weights_stand_for_the_whole_array(steps, terms):
    weights, whole = Weights.from_dense(DENSE), DENSE.reshape(12, 5, 6)[steps]
    expected = whole if terms is None else whole[..., terms]
    assert_array_equal(weights.dense(steps, terms), expected)
    assert_array_equal(weights.mean(steps), whole[..., 0])
    for slopes in (RNG.random(5), RNG.random((2, 7, 5)), np.zeros((0, 5))):
        combined = np.einsum("...g,tgk->t...k", slopes, expected)
        assert_allclose(weights.combine(slopes, steps, terms), combined)
