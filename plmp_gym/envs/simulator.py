"""A step's rules, for every environment and every comparison.

The batched environment is one agent in many episodes, the parallel environment is many agents in
one, and the single environment is one in one. Options select the parts that a step asks.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.forecast import UpdatedForecast
from plmp_gym.envs.grid_operator import Operator
from plmp_gym.envs.observation import BOUND, CHARGE, PRICE
from plmp_gym.envs.pricing import PRICINGS, Redispatched
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.storage import HALF_FULL, clip
from plmp_gym.errors import PLMPError

_SAME_POWER = 1e-7
"""As a share of the rated power. Rounding leaves a closed envelope up to 1e-8 of room."""


class Outcome(NamedTuple):
    """Each [episode, agent]."""

    reward: Any
    profit: Any
    power_mw: Any
    delta_price: Any
    """As settled, per MWh."""
    cost: Any
    """The share of rated power beyond the envelope; None if limits are ignored."""
    violation: Any
    """Whether any grid limit is broken; None without `limits` or redispatch."""


class Simulator:
    """A fleet's way through a batch of episodes, as arrays [episode, agent]."""

    _form = staticmethod(np.asarray)

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes) -> None:
        self.spec, self.episodes, self.step, self.over = spec, episodes, 0, False
        options, form = spec.options, self._form
        self._storage, self._spread = spec.storage, cast(Any, spec.spread)
        if len(spec) == 1:  # Plain numbers broadcast quicker.
            self._storage, self._spread = spec.prosumers[0].storage, float(spec.spread[0])
        self.day, self.rows, nothing = self._begin()
        self.state_of_charge, self.applied = nothing + HALF_FULL, nothing
        self.history: deque[tuple[Any, Any, Any]] = deque(maxlen=self._memory())
        """For the latest steps: the settled delta price, power in MW and state of charge."""
        self._pricing = PRICINGS[options.price_impact](spec, episodes, form)
        self._operator = None if options.limits == "ignore" else Operator(spec, episodes, form)
        self._enforcer = self._operator if options.limits == "enforce" else None
        self._day_ahead: Any = [0] * self._storage.steps
        if options.efficiency < 1:
            self._day_ahead = form(spec.per_agent(spec.day_ahead[:, episodes.day]))
        self._showing: list[Callable[[Array, int], None]] = []
        if isinstance(self._pricing, Redispatched):
            self._showing.append(self._pricing.show)
        if options.forecast == "updated":
            self._showing.append(UpdatedForecast(spec, episodes).show)
        if self._operator:
            self._showing.append(self._operator.show)

    def observe(self) -> Array:
        """[episode, agent, feature]"""
        step, delay = self.step, self.spec.price_delay
        observation, entries = self._published(step)
        entries[CHARGE] = 2 * self.state_of_charge - 1
        if self.over:
            return observation
        if step >= delay:
            price = self.history[0][0] if delay else self._pricing.at_rest[step]
            entries[PRICE] = clip(price / self._spread, -BOUND, BOUND)
        for show in self._showing:
            show(entries, step)
        return observation

    def act(self, shares: Any) -> Outcome:
        """Apply shares of the rated power [episode, agent], and move on a step."""
        storage, step, operator, cost = self._storage, self.step, self._operator, None
        self.state_of_charge, self.applied = state, applied = self._move(shares)
        power_mw = applied * storage.power_mw
        price, violation = self._pricing.settle(step, power_mw)
        margin = storage.margin(applied, price, self._day_ahead[step])
        self.history.append((price, power_mw, state))
        self.step, self.over = step + 1, step + 1 == storage.steps
        if operator:
            cost, violation = operator.cost(applied), operator.violation(power_mw)
            if not self.over:
                operator.enter(step + 1)
        values = margin / self._spread, margin * storage.step_mwh, power_mw, price, cost, violation
        return tuple.__new__(Outcome, values)  # The constructor is a twentieth of a single step.

    def idle(self) -> Outcome:
        """The outcome of no step, for `reset`, whose info has the same keys as that of `step`."""
        rest, watched = self.applied, self._operator is not None
        cost = rest * 0 if watched else None
        violation = rest != 0 if watched or isinstance(self._pricing, Redispatched) else None
        return Outcome(rest, rest * 0, rest * 0, rest, cost, violation)

    def info(self, outcome: Outcome) -> dict[str, Any]:
        _, profit, power_mw, price, cost, violation = outcome
        info = {"day": self.day, "profit": profit, "power_mw": power_mw, "delta_price": price}
        if cost is not None:
            info["cost"] = cost
        if violation is not None:
            info["violation"] = violation
        return info

    def action_masks(self) -> Array:
        """[episode, agent, 3] Of discrete actions that lead to the same power, only the one that
        names this power's direction is true."""
        if self.over:
            return np.ones((*np.shape(self.rows), 3), bool)
        down, hold, up = (np.asarray(self._move(share)[1]) for share in (-1.0, 0.0, 1.0))
        less, more = down < hold - _SAME_POWER, up > hold + _SAME_POWER
        must_discharge, must_charge = hold < -_SAME_POWER, hold > _SAME_POWER
        may_hold = (less | ~must_discharge) & (more | ~must_charge)
        return np.stack([less | must_discharge, may_hold, more | must_charge], axis=-1)

    def _begin(self) -> tuple[Any, ...]:
        """The day, its row of the table, and a power of 0."""
        spec = self.spec
        day = self.episodes.day[:, None].repeat(len(spec), axis=1)
        rows = day + spec.kind * spec.market.case.days
        return day, rows, np.zeros(rows.shape)

    def _memory(self) -> int | None:
        return min(self.spec.price_delay, self._storage.steps)

    def _published(self, step: int) -> tuple[Array, Array]:
        """A new observation, and a view of it with the features first."""
        observation = self.spec.table.at(step, self.rows)
        return observation, observation.transpose(2, 0, 1)

    def _move(self, shares: Any) -> tuple[Any, Any]:
        if (ramp := self.spec.ramp_limit) is not None:
            shares = clip(shares, self.applied - ramp, self.applied + ramp)
        bounds = self._enforcer.bounds if self._enforcer else None
        return self._storage.move(self.step, self.state_of_charge, shares, bounds)


class ScalarSimulator(Simulator):
    """One agent in one episode, in plain floats: numpy's scalars would take most of a step."""

    @staticmethod
    def _form(values: Array) -> Any:  # type: ignore[override]
        return values[..., 0, 0].tolist()

    def _begin(self) -> tuple[Any, ...]:
        day = int(self.episodes.day[0])
        return day, day, 0.0

    def _memory(self) -> int | None:
        return None  # `render` shows the whole day.

    def _published(self, step: int) -> tuple[Array, Array]:
        observation = self.spec.table.row(step, self.rows)
        return observation, observation


def under_way(simulator: Simulator | None, call: str) -> Simulator:
    """An environment's play, for a call that needs one."""
    if simulator is None or (simulator.over and call == "step"):
        raise PLMPError(f"The day is over, or has not begun. Call reset() before {call}().")
    return simulator
