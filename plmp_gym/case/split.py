"""Which days are for training, and which for testing."""

import numpy as np

from plmp_gym.arrays import Array

SPLITS = ("train", "test", "all")


def held_out(days: int) -> Array:
    """[day] Whether it is a test day: those of every fifth week are."""
    return np.arange(days) // 7 % 5 == 4
