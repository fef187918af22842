"""Which days are for training, and which for testing."""

import numpy as np

from plmp_gym.arrays import Array

SPLITS = ("train", "test", "all")


def held_out(days: int, first_test_day: int | None = None) -> Array:
    """[day] Whether it is a test day: all from the first one on, or else every fifth week."""
    if first_test_day is not None:
        return np.arange(days) >= first_test_day
    return np.arange(days) // 7 % 5 == 4
