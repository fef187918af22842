"""What `full-dp`, `markov-dp` and `mpc` share: they read the market, so they must know the day."""

import warnings
from abc import abstractmethod
from typing import Any

import numpy as np

from baselines.planning import offering
from baselines.planning.inference import Inference
from baselines.planning.outcomes import Outcomes
from baselines.policy import StepwisePolicy
from baselines.solvers.bellman import Bellman
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, PLMPWarning

_AFTER_RESET = 'After each reset, call begin_episodes(info["day"]).'


class Planner(StepwisePolicy):
    """Allows for losses, wear, its own price impact and its envelope."""

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._prices = self._prosumer.prices
        self._limited = offering.is_limited(self._prosumer)
        self._sees_germ = "score" in self._prosumer.layout
        self._inference = None if self._prosumer.redispatch is None else Inference(self._prosumer)
        self._outcomes = Outcomes(self._prosumer, self._inference)
        self._bellmans: dict[int, Bellman] = {}
        self._days, self._next_step = np.empty(0, int), -1

    def begin_episodes(self, days: Any) -> None:
        """Call this after each reset, with `info["day"]`: one day, or one for each of a batch."""
        self._days, self._next_step = self._prosumer.market.case.check_days(days).ravel(), -1

    def _check_fit(self, spec: EnvironmentSpec) -> None:
        own = self._prices
        for other in {each.prices for each in spec.prosumers}:
            if own.delta.shape != other.delta.shape or not np.allclose(own.delta, other.delta):
                raise PLMPError(
                    f"It plans for bus {own.bus} of case {own.market.case.name!r}, whose prices "
                    "are not those played here. Pass its own `case` and `bus`."
                )

    def _shares(self, seen: Reading, members: Array) -> Array:
        if len(self._days) != len(members):
            raise PLMPError(
                f"{type(self).__name__} reads the day's market, and knows {len(self._days)} days "
                f"for {len(members)} observations. {_AFTER_RESET}"
            )
        day = self._days[members]
        if seen.step != self._next_step or not members.all():
            self._next_step = -1
            self._check_days(seen, day)
        self._next_step = seen.step + 1
        return self._choose(seen, day, self._offer(seen, day))

    def _offer(self, seen: Reading, day: Array) -> Offer:
        """[batch] This step's."""
        price = seen.price * self._prices.scale
        if self._inference is not None:
            return Offer(price, curve=self._inference.curve(seen, day))
        envelope = seen.envelope if self._limited else None
        return offering.at_price(self._prosumer, day, seen.step, price, envelope)

    def _check_days(self, seen: Reading, day: Array) -> None:
        """An episode that does not simply go on must show the forecasts of the day that is held."""
        table, published = self._prosumer.table, self._prosumer.layout.published
        shown = seen.observations[:, published]
        wrong = (np.abs(shown - table.at(seen.step, day)[:, published]) > 1e-5).any(axis=1)
        if not wrong.any():
            return
        first, name = wrong.argmax(), type(self).__name__
        every = table.at(seen.step, np.arange(self._prosumer.market.case.days))[:, published]
        fitting = np.flatnonzero((np.abs(every - shown[first]) <= 1e-5).all(axis=1))
        if len(fitting):
            raise PLMPError(
                f"{name} plans for day {day[first]}, and the observation is of day {fitting[0]}. "
                f"{_AFTER_RESET}"
            )
        warnings.warn(
            f"{name} got forecasts that are not those of any day at its own bus and options. It "
            "plans on its own market all the same. Make it from the environment that it plays.",
            PLMPWarning,
            stacklevel=5,
        )

    def _choose(self, seen: Reading, day: Array, offer: Offer) -> Array:
        """[batch] The share that is best by `_value_after`."""
        shares = np.empty(len(day))
        for each, part in offering.by_day(day) if self._limited else [(0, slice(None))]:
            own = Reading(seen.observations[part], self._prosumer.layout) if self._limited else seen
            shares[part] = self._bellman(each).best(
                seen.step, own.state_of_charge, offer[part], *self._value_after(own, day[part])
            )
        return shares

    def _bellman(self, day: int) -> Bellman:
        """Under an envelope each day has a corridor, and so nodes, of its own."""
        key = int(day) if self._limited else 0
        if key not in self._bellmans:
            self._bellmans[key] = self._make_bellman(key)
        return self._bellmans[key]

    def _make_bellman(self, day: int) -> Bellman:
        prosumer = self._prosumer
        if self._limited or self._inference is not None:
            return offering.bellman_for(prosumer, day, offering.CELLS, prosumer.discrete)
        return Bellman.create(self._storage, prosumer.discrete, offering.small_action(prosumer))

    @abstractmethod
    def _value_after(self, seen: Reading, day: Array) -> tuple[Array, Array]:
        """V_{step+1} [node, row], and the row [batch] for each, on days that share their nodes."""
