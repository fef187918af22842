"""`dp`: the dynamic program of Austnes et al., from the observation alone."""

from typing import Any

import numpy as np

from baselines.policy import StepwisePolicy
from baselines.solvers.bellman import Bellman
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.observation import Reading
from plmp_gym.errors import PLMPError

_REMEMBERED = 50_000


class DynamicProgramming(StepwisePolicy):
    """Plans as if each future price were up or down, and knows this step's.

    A price is up with probability q = Pr(π_Δ > 0), at E|π_Δ| / 2q, or else down, at
    −E|π_Δ| / 2(1 − q). The policy allows for losses and wear, takes prices as given, and takes
    steps as independent.
    """

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        if self._prosumer.options.forecast == "coefficients":
            raise PLMPError(
                'dp reads E|π_Δ| and Pr(π_Δ > 0), which forecast="coefficients" does not show. '
                'Use forecast="summary", or FullDynamicProgramming.'
            )
        self._bellman = Bellman.create(self._storage, self._prosumer.discrete)
        self._values: dict[bytes, Array] = {}
        """V [node] for each outlook met so far. A day's first step solves all its later ones."""

    def _shares(self, seen: Reading, members: Array) -> Array:
        published = seen.observations.take(seen.layout.published, axis=1)
        _, first, row = np.unique(published.view(f"V{published[0].nbytes}").ravel(), True, True)
        distinct = Reading(seen.observations[first], seen.layout)
        spread = self._prosumer.prices.scale
        magnitude, chance_up = distinct.summary()
        day_ahead = distinct.day_ahead(self._prosumer)
        value = self._value(np.stack([magnitude * spread, chance_up, day_ahead[:, 1:]], axis=2))
        offer = Offer(seen.price * spread, day_ahead[row, 0])
        return self._bellman.best(seen.step, seen.state_of_charge, offer, value, row)

    def _value(self, outlooks: Array) -> Array:
        """Outlooks [row, step to come, (E|π_Δ|, q, day-ahead price)] -> V [node, row]."""
        if len(self._values) > _REMEMBERED:
            self._values.clear()
        new = outlooks[[outlook.tobytes() not in self._values for outlook in outlooks]]
        if len(new):
            magnitude, q, day_ahead = new.T
            chance = np.stack([q, 1 - q], axis=1)
            price = np.stack([magnitude, -magnitude], axis=1) / (2 * np.maximum(chance, 1e-9))
            values = self._bellman.values(list(map(Offer, price, day_ahead)), list(chance))
            for skipped, value in enumerate(values):
                self._values.update(
                    zip(map(np.ndarray.tobytes, new[:, skipped:]), value.T, strict=True)
                )
        return np.stack([self._values[outlook.tobytes()] for outlook in outlooks], axis=1)
