"""The simulator: a step's rules, for every environment and every comparison.

The vector environment is one agent in many episodes, the parallel environment is many agents in
one, and the single environment is one in one. A step applies the stage of `plmp_gym.problem`.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray
from plmp_gym.envs.observation import BOUND, CHARGE, PRICE
from plmp_gym.envs.pricing import PRICINGS, Convert, Redispatched, steps_at_once
from plmp_gym.envs.prosumer import DayAheadData
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.problem import Value, clip, map_arrays, transition

_SAME_POWER = 1e-7
"""As a share of the rated power. Rounding leaves a closed envelope up to 1e-8 wide."""
_NO_COST = 1e-9
"""A share of the flexibility beyond the envelope that is only rounding."""


class Outcome(NamedTuple):
    """What a step brings. Each is [episode, agent], or None where the options don't have it."""

    reward: Value
    profit: Value
    power_mw: Value
    delta_price: Value
    """As settled, per MWh."""
    cost: Value
    """With `limits`, the power beyond the envelope, as a share of the device's flexibility."""
    violation: Value
    """With `limits` or redispatch, whether any grid limit is broken."""
    bill: Value
    """With a tariff, in currency."""


class Simulator:
    """A fleet's way through a batch of episodes, as arrays [episode, agent].

    Attributes:
        step: The step that comes next.
        over: Whether the day has ended.
        day: [episode, agent]
        rows: [episode, agent] The day's row in the spec's table.
        applied: The latest action, as a share of the rated power.
        history: For the latest steps, the settled delta price, power in MW and state of charge.
    """

    day: Value
    rows: Value
    state_of_charge: Value
    applied: Value
    history: deque[tuple[Value, ...]]
    _convert = staticmethod(np.asarray)

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes) -> None:
        self.spec = spec
        self.episodes = episodes
        self.step = 0
        self.over = False
        units = spec.units
        self._power_mw = units.power_mw
        self._step_mwh = units.step_mwh
        self._flexibility = units.flexibility
        self._price_scale = units.price_scale
        self._reward_scale = units.reward_scale
        self._begin()
        self._known = self._day_ahead_data(0)
        options = spec.options
        convert = self._convert
        self._has_bill = options.has_bill
        self._is_pure_trade = options.efficiency == 1 and not (options.wear_cost or self._has_bill)
        self._enforces = options.limits == "enforce"

        # Each part that the options select also writes its entries of the observation.
        self._showing: list[Callable[[FloatArray, int], None]] = []
        self._pricing = PRICINGS[options.price_impact](spec, episodes, convert)
        if isinstance(self._pricing, Redispatched):
            self._showing.append(self._pricing.show)
        if options.forecast == "updated":
            from plmp_gym.envs.forecast import UpdatedForecast  # A default start is spared it.

            self._showing.append(UpdatedForecast(spec, episodes).show)
        self._operator = None
        if options.limits != "ignore":
            self._operator = GridOperator(spec, episodes, convert)
            self._showing.append(self._operator.show)
        self._own_load = None
        if (own_load := spec.own_loads(episodes)) is not None:
            self._own_load = convert(own_load)

    def observe(self) -> FloatArray:
        """[episode, agent, feature]"""
        step = self.step
        observation, entries = self._published(step)
        entries[CHARGE] = 2 * self.state_of_charge - 1
        if self.over:
            return observation
        delay = self.spec.price_delay
        if step >= delay:
            price = self.history[-delay][0] if delay else self._pricing.at_rest[step]
            entries[PRICE] = clip(price / self._price_scale, -BOUND, BOUND)
            if self._own_load is not None:
                own_load = clip(self._own_load[step - delay], -BOUND, BOUND)
                entries[self.spec.layout["own_load"].start] = own_load
        for show in self._showing:
            show(entries, step)
        return observation

    def act(self, action: Value) -> Outcome:
        """Apply shares of the rated power [episode, agent], and move on a step."""
        step = self.step
        known = self._known
        soc, applied = self._move(action)
        power_mw = applied * self._power_mw
        delta_price, violation = self._pricing.settle(step, power_mw)

        bill = cost = None
        if self._is_pure_trade:
            # The stage cost without kinks, written out: building it would slow a step by a fifth.
            profit = -applied * delta_price
        else:
            own_load = 0.0 if self._own_load is None else self._own_load[step]
            stage_cost = known.rates.stage_cost(delta_price, own_load, known.uncontrolled)
            profit = stage_cost.profit(applied)
            if self._has_bill:
                bill = known.rates.bill(delta_price, applied + own_load) * self._step_mwh
        if self._operator:
            deviation = applied - known.uncontrolled
            cost = self._operator.cost(deviation / self._flexibility)
            violation = self._operator.violation(deviation * self._power_mw)

        self.state_of_charge = soc
        self.applied = applied
        self.history.append((delta_price, power_mw, soc))
        self.step = step = step + 1
        self.over = step == self.spec.steps
        if not self.over:
            self._known = self._day_ahead_data(step)
            if self._operator:
                self._operator.enter(step)
        reward = profit / self._reward_scale
        values = (reward, profit * self._step_mwh, power_mw, delta_price, cost, violation, bill)
        return tuple.__new__(Outcome, values)  # The constructor is a twentieth of a single step.

    def idle(self) -> Outcome:
        """The outcome of no step, for `reset`, whose info has the same keys as that of `step`."""
        zero = self.applied
        has_limits = self._operator is not None
        cost = zero * 0 if has_limits else None
        violation = zero != 0 if has_limits or isinstance(self._pricing, Redispatched) else None
        bill = zero * 0 if self._has_bill else None
        return Outcome(zero, zero * 0, zero * 0, zero, cost, violation, bill)

    def info(self, outcome: Outcome) -> dict[str, Any]:
        _, profit, power_mw, price, cost, violation, bill = outcome
        info = {"day": self.day, "profit": profit, "power_mw": power_mw, "delta_price": price}
        if cost is not None:
            info["cost"] = cost
        if violation is not None:
            info["violation"] = violation
        if bill is not None:
            info["bill"] = bill
        return info

    def as_applied(self, action: Value) -> Value:
        """The share of rated power that an action would come to at this step."""
        return self._move(action)[1]

    def action_masks(self) -> BoolArray:
        """[episode, agent, 3] Which of discharge, hold and charge are worth choosing.

        Of actions that lead to the same power, only the one that names its direction is true.
        """
        if self.over:
            return np.ones((*np.shape(self.rows), 3), bool)
        down, hold, up = (np.asarray(self.as_applied(action)) for action in (-1.0, 0.0, 1.0))
        can_lower = down < hold - _SAME_POWER
        can_raise = up > hold + _SAME_POWER
        must_discharge = hold < -_SAME_POWER
        must_charge = hold > _SAME_POWER
        may_hold = (can_lower | ~must_discharge) & (can_raise | ~must_charge)
        return np.stack([can_lower | must_discharge, may_hold, can_raise | must_charge], axis=-1)

    def _move(self, action: Value) -> tuple[Value, Value]:
        """The next state of charge, and the action as applied."""
        known = self._known
        ramp = self.spec.ramp_limit
        if ramp is not None:
            action = clip(action, self.applied - ramp, self.applied + ramp)
        bounds = known.bounds
        if self._enforces and self._operator:
            bounds = known.bounds_within(self._operator.envelope, self._flexibility)
        return transition(known.dynamics, bounds, self.state_of_charge, action)

    # These three are all that `ScalarSimulator` does differently.

    def _begin(self) -> None:
        spec = self.spec
        self.day = self.episodes.day[:, None].repeat(len(spec), axis=1)
        self.rows = self.day + spec.kind * spec.market.case.days
        self.state_of_charge = spec.initial_soc[self.episodes.day]
        self.applied = np.zeros(self.rows.shape)
        self.history = deque(maxlen=min(spec.price_delay, spec.steps))

    def _day_ahead_data(self, step: int) -> DayAheadData:
        if not self.spec.varies_by_day:
            return self.spec.by_step[step]
        day = self.episodes.day
        return map_arrays(
            lambda table: table.take(day, axis=0) if len(table) > 1 else table,
            self.spec.by_step[step],
        )

    def _published(self, step: int) -> tuple[FloatArray, FloatArray]:
        """A new observation, and a view of it with the features first."""
        observation = self.spec.table.at(step, self.rows)
        return observation, observation.transpose(2, 0, 1)


class ScalarSimulator(Simulator):
    """One agent in one episode, in plain floats: numpy's scalars would take most of a step."""

    @staticmethod
    def _convert(values: Array) -> Value:  # type: ignore[override]
        return values[..., 0, 0].tolist()

    def _begin(self) -> None:
        self.day = self.rows = int(self.episodes.day[0])
        self.state_of_charge = self.spec.initial_soc.item(self.day, 0)
        self.applied = 0.0
        self.history = deque()  # `render` shows the whole day.
        self._by_step = self.spec.in_floats(self.day)

    def _day_ahead_data(self, step: int) -> DayAheadData:
        return self._by_step[step]

    def _published(self, step: int) -> tuple[FloatArray, FloatArray]:
        observation = self.spec.table.row(step, self.rows)
        return observation, observation


class GridOperator:
    """Sets the operating envelopes in a batch of episodes, and watches the grid's limits.

    It stands at one step, and works a few steps ahead, as many as stay in the processor's cache.

    Attributes:
        envelope: The shares of the flexibility, up and down, that this step allows.
    """

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, convert: Convert) -> None:
        self._spec = spec
        self._episodes = episodes
        self._convert = convert
        self._entry = spec.layout["charge_limit"].start
        self._delay = spec.layout.delay
        self._past: deque[tuple[Value, Value]] = deque(maxlen=min(self._delay, spec.steps) + 1)
        self._block = slice(0, 0)
        self.enter(0)

    def enter(self, step: int) -> None:
        if step == self._block.stop:
            self._work_out(slice(step, step + steps_at_once(len(self._episodes))))
        self._place = step - self._block.start
        self.envelope = self._envelopes[self._place]
        self._past.append(self.envelope)

    def show(self, entries: FloatArray, step: int) -> None:
        if step >= self._delay:
            entries[self._entry], entries[self._entry + 1] = self._past[0]

    def cost(self, deviation: Value) -> Value:
        """How far a deviation from the uncontrolled action lies beyond the envelope."""
        charge, discharge = self.envelope
        beyond = abs(deviation - clip(deviation, -discharge, charge))
        return beyond * (beyond > _NO_COST)

    def violation(self, deviation_mw: Value) -> Value:
        """[episode, agent] Whether these deviations break any grid limit."""
        if self._safe_mw:
            most_up, most_down = self._safe_mw[self._place]
            return (deviation_mw > most_up) | (-deviation_mw > most_down)
        first_sample = self._place * len(deviation_mw)
        broken = self._headroom.broken(first_sample, deviation_mw @ self._spec.at_site)
        return broken[:, None].repeat(len(self._spec), axis=1)

    def _work_out(self, block: slice) -> None:
        spec = self._spec
        episodes = self._episodes
        germ = episodes.germ.swapaxes(0, 1)[block]
        by_site, self._headroom = spec.envelopes.in_force(
            episodes.steps[block], germ, spec.envelope_sites, episodes.is_drawn
        )
        self._block = block
        self._envelopes = self._pairs(spec.per_agent(by_site))
        self._safe_mw = []
        if len(spec) == 1:
            # Its violations follow from two numbers, which is quicker than asking each limit.
            self._safe_mw = self._pairs(self._headroom.safe_power().reshape(by_site.shape))

    def _pairs(self, values: FloatArray) -> list[tuple[Value, Value]]:
        """[(up, down), step, episode, agent] -> for each step, the pair."""
        return list(zip(*self._convert(values), strict=True))


def under_way(simulator: Simulator | None, call: str) -> Simulator:
    """An environment's simulator, for a call that needs an episode."""
    if simulator is None or (simulator.over and call == "step"):
        raise PLMPError(f"The day is over, or has not begun. Call reset() before {call}().")
    return simulator
