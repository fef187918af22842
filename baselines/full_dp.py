"""`full-dp`: the optimal policy when steps are independent."""

from typing import Any

import numpy as np

from baselines.planning.planner import Planner
from baselines.policy import distinct
from plmp_gym.arrays import Array
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.storage import HALF_FULL

_SLICES_OF_SAMPLES = 128
"""Where a slice has the envelope or the curve of just one of its germs."""


class FullDynamicProgramming(Planner):
    """Dynamic programming over each step's whole distribution of the price.

    The distribution is cut into equally likely slices, each taken at its mean.
    """

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._values: dict[int, list[Array]] = {}
        """[day][step + 1][node]"""

    def expected_profit(self, days: Any) -> Array:
        """The value function at the start of each day, in currency."""
        days = self._prosumer.market.case.check_days(days)
        start = [
            np.interp(HALF_FULL, self._bellman(day).nodes[0], self._solved(day)[0])
            for day in np.unique(days).tolist()
        ]
        return np.take(start, np.unique(days, return_inverse=True)[1]) * self._storage.step_mwh

    def _value_after(self, seen: Reading, day: Array) -> tuple[Array, Array]:
        days, row = distinct(day)
        return np.stack([self._solved(each)[seen.step + 1] for each in days.tolist()], axis=1), row

    def _solved(self, day: int) -> list[Array]:
        if day not in self._values:
            bellman = self._bellman(day)
            slices = 512 if max(map(len, bellman.nodes)) <= 20 else 64
            if self._limited or self._inference is not None:
                slices = _SLICES_OF_SAMPLES
            offers = self._outcomes.sliced(day, slices)
            values = bellman.values([offers[step, :, None] for step in range(self._storage.steps)])
            self._values[day] = [value[:, 0] for value in values]
        return self._values[day]
