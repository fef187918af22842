"""What `full-dp` and `mpc` share: they read the published market, so they must know the day."""

from abc import abstractmethod
from typing import Any

import numpy as np

from baselines.policy import StepwisePolicy
from baselines.solvers.bellman import Bellman
from plmp_gym.arrays import Array
from plmp_gym.envs.fleet import Fleet
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.prices import fixed_basis
from plmp_gym.errors import PLMPError


class Planner(StepwisePolicy):
    """Allows for losses, wear and its own price impact."""

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        prosumer = self._prosumer
        self._prices, self._basis = prosumer.prices, fixed_basis(prosumer.market.case.germ)
        self._impact = 0 * self._prices.day_ahead if prosumer.impact is None else prosumer.impact
        small_action = None
        if prosumer.impact is not None:
            # A price π is worth about π / (2·impact) of the rated power; resolve a fifth of that.
            small_action = 0.1 * self._prices.spread / (prosumer.impact.mean() + 1e-100)
        self._bellman = Bellman(self._storage, prosumer.discrete, small_action)
        self._days = np.empty(0, int)

    def begin_episodes(self, days: Any) -> None:
        """Call this after each reset, with `info["day"]`: one day, or one for each of a batch."""
        self._days = self._prosumer.market.case.check_days(days).ravel()

    def _check_fit(self, fleet: Fleet) -> None:
        own = self._prices
        for other in {each.prices for each in fleet.prosumers}:
            if own.delta.shape != other.delta.shape or not np.allclose(own.delta, other.delta):
                raise PLMPError(
                    f"It plans for bus {own.bus} of case {own.market.case.name!r}, whose prices "
                    "are not those played here. Pass its own `case` and `bus`."
                )

    def _shares(self, seen: Reading, members: Array) -> Array:
        if len(self._days) != len(members):
            raise PLMPError(
                f"{type(self).__name__} reads the day's market, and knows {len(self._days)} days "
                f'for {len(members)} observations. After reset, call begin_episodes(info["day"]).'
            )
        day, step, price = self._days[members], seen.step, seen.price * self._prices.spread
        return self._bellman.best(
            step,
            seen.state_of_charge,
            price,
            self._prices.day_ahead[day, step],
            self._impact[day, step],
            *self._value_after(step, day, price),
        )

    @abstractmethod
    def _value_after(self, step: int, day: Array, price: Array) -> tuple[Array, Array]:
        """V_{step+1} [node, row], and the row [batch] for each day and price."""
