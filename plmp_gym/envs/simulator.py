"""The simulator: a step's rules, for every environment and every comparison.

The vector environment is one agent in many episodes, the parallel environment is many agents in
one, and the single environment is one in one. A step is `Simulator.act`: `_move` keeps the bounds
of `plmp_gym.store`, and `settle` pays by `plmp_gym.meter`.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from plmp_gym import meter
from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray, Number, clip, compact
from plmp_gym.envs.grid_operator import GridOperator
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.pricing import PRICINGS, Redispatched
from plmp_gym.envs.published import LIVE_TO_ENTRIES, need_unit_mwh
from plmp_gym.envs.scenarios import Episodes, Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market
from plmp_gym.meter import Rates
from plmp_gym.store import Store, energy_after, power_range, transition, within_envelope

_SAME_POWER = 1e-7
"""As a share of the rated power. Rounding leaves a closed envelope up to 1e-8 wide."""


class Rules:
    """What a spec's options make of each step, worked out once. Sizes are floats if all agree."""

    def __init__(self, spec: EnvironmentSpec) -> None:
        options = spec.options
        self.rated_mw = _shared(spec.power_mw)
        self.soc_per_mwh = _shared(2 / spec.capacity_mwh)
        self.need_unit_mwh = _shared(need_unit_mwh(spec.capacity_mwh, spec.power_mw))
        self.unit_mw = _shared(spec.by_agent(lambda each: each.unit_mw))
        self.flexible_mw = _shared(spec.by_agent(lambda each: each.devices.usual.flexible_mw))
        self.price_scale = _shared(spec.by_agent(lambda each: each.prices.scale))
        self.reward_unit = _shared(spec.by_agent(lambda each: each.reward_unit))
        self.has_wear = any(np.any(each.devices.usual.store.wear_cost) for each in spec.kinds)
        self.ramp_mw = None if spec.ramp_limit is None else spec.ramp_limit * self.rated_mw
        self.enforces = options.limits == "enforce"
        self.is_site = options.site is not None
        self.has_devices_to_sum = spec.devices > 1
        self.has_limits = options.behind_meter.has_limits
        self.curtails = options.behind_meter.export_limit_kw is not None
        self.has_peak = options.has_peak_charge
        self.shows_bill = options.tariff is not None
        self.delay = spec.layout.delay
        self.starts = {name: spec.layout[name].start for name in spec.layout.blocks}
        self.device_entries = spec.layout["devices"] if self.is_site else None


class Reading(NamedTuple):
    """What a meter makes of a step."""

    meter_mw: Number
    curtailed_mw: Number
    bill: Number
    peak_mw: Number
    """The running peak after the step."""


class Simulator:
    """The way of a site or a fleet through a batch of episodes.

    Values are [episode, device] for the devices, and [episode, agent] at the meters.

    Attributes:
        step: The step that comes next.
        over: Whether the episodes have ended.
        energy: In each device, in MWh.
        power: Each device's latest, in MW.
        uncontrolled: The meter's latest reading if nobody had controlled the devices.
        history: For the latest steps: the settled delta price, the powers, the energies and the
            meter's power.
    """

    energy: Any
    power: Any
    day: Any
    history: deque[tuple[Any, ...]]
    _convert = staticmethod(np.asarray)
    _is_batch = True

    def __init__(
        self, spec: EnvironmentSpec, episodes: Episodes, rules: Rules | None = None
    ) -> None:
        self.spec = spec
        self.episodes = episodes
        self.rules = rules = rules or Rules(spec)
        self.length = episodes.length
        self.step = 0
        self.over = False
        self.outlook, rows = spec.outlook(episodes)
        self._begin(rows)
        self._store, self._rates = self._known_at(0)
        self._range_at = -1
        self._peak_mw: Number = 0.0
        self.uncontrolled = Reading(0.0, 0.0, 0.0, 0.0)

        # Each part that the options select also writes its entries of the observation.
        convert = self._convert
        self._showing: list[Callable[[FloatArray, int], None]] = []
        self._pricing = PRICINGS[spec.options.price_impact](spec, episodes, convert)
        if isinstance(self._pricing, Redispatched):
            self._showing.append(self._pricing.show)
        if spec.options.forecast == "updated":
            from plmp_gym.envs.updates import Updates  # A default start is spared it.

            self._showing.append(Updates(spec, episodes, is_batch=self._is_batch).show)
        self._operator = None
        if spec.options.limits != "ignore":
            self._operator = GridOperator(spec, episodes, convert)
            self._showing.append(self._operator.show)
        self._own_load = self._curtailable = None
        if own := spec.own_loads(episodes):
            self._own_load = convert(own[0])
            self._curtailable = convert(own[1].clip(0)) if rules.curtails else None
        self._is_idle_unless_controlled = own is None and self.outlook.is_at_rest

    def act(self, action: Any) -> tuple[Any, dict[str, Any]]:
        """Apply shares of the rated powers, and move on a step. Return the reward and the info."""
        return self.settle(*self._move(action * self.rules.rated_mw))

    def _move(self, power: Any) -> tuple[Any, Any]:
        """The next energy, and the power that was asked for as far as it can be applied."""
        rules = self.rules
        store = self._store
        if rules.ramp_mw is not None:
            power = clip(power, self.power - rules.ramp_mw, self.power + rules.ramp_mw)
        if rules.enforces:
            power = clip(power, *self._envelope_mw())
        if not rules.has_limits:
            return transition(store, self.energy, power)
        allowed = self._allowed()
        own_load = 0.0 if self._own_load is None else self._own_load[self.step]
        power = meter.give_way(self._rates, own_load, clip(power, *allowed), allowed, self._total)
        return energy_after(store, self.energy, power), power

    def settle(
        self, energy: Any, power: Any, curtailed_mw: Any = None
    ) -> tuple[Any, dict[str, Any]]:
        """Pay for a step that leads to this energy, and move on. A plan may set the curtailment."""
        rules = self.rules
        store = self._store
        rates = self._rates
        step = self.step
        total = self._total(power) if rules.has_devices_to_sum else power
        delta_price, violation = self._pricing.settle(step, total)

        meter_mw, curtailed_mw, bill, self._peak_mw = self._read(
            total, delta_price, self._peak_mw, curtailed_mw
        )
        if not self._is_idle_unless_controlled:
            peak_mw = self.uncontrolled.peak_mw
            self.uncontrolled = Reading(
                *self._read(self._total(store.uncontrolled), delta_price, peak_mw)
            )
        profit = self.uncontrolled.bill - bill
        if rules.has_wear:
            spared = meter.wear(rates, store.wear_cost, store.uncontrolled)
            profit = profit + self._total(spared - meter.wear(rates, store.wear_cost, power))

        info = {"day": self.day, "profit": profit, "power_mw": power, "delta_price": delta_price}
        if self._operator:
            deviation = power - store.uncontrolled
            info["cost"] = self._operator.cost(deviation / rules.flexible_mw)
            violation = self._operator.violation(deviation)
        if violation is not None:
            info["violation"] = violation
        if rules.shows_bill:
            info["bill"] = bill
        if rules.is_site:
            excess_mw = meter.excess(rates, meter_mw)
            info["profit"] = profit = profit - meter.excess_cost(rates, excess_mw)
            info |= {"meter_mw": meter_mw, "curtailed_mw": curtailed_mw + 0 * meter_mw}
            info["excess_mw"] = excess_mw

        self.energy = energy
        self.power = power
        self.meter_mw = meter_mw
        self.history.append((delta_price, power, energy, meter_mw))
        self.step = step = step + 1
        self.over = step == self.length
        if not self.over:
            self._store, self._rates = self._known_at(step)
            if self._operator:
                self._operator.enter(step)
        return profit / rules.reward_unit, info

    def _read(
        self, total: Any, delta_price: Any, peak_mw: Any, curtailed_mw: Any = None
    ) -> tuple[Any, Any, Any, Any]:
        """The fields of a `Reading`, for the devices' total power and the peak so far."""
        rates = self._rates
        meter_mw = total if self._own_load is None else total + self._own_load[self.step]
        if self._curtailable is None:
            curtailed_mw = 0.0
        else:
            if curtailed_mw is None:
                known_delta = 0.0 if self.rules.delay else delta_price
                curtailable = self._curtailable[self.step]
                curtailed_mw = meter.curtailment(rates, known_delta, meter_mw, curtailable)
            meter_mw = meter_mw + curtailed_mw
        bill = meter.bill(rates, delta_price, meter_mw)
        if self.rules.has_peak:
            charge, peak_mw = meter.peak_charge(rates, peak_mw, meter_mw)
            bill = bill + charge
        return meter_mw, curtailed_mw, bill, peak_mw

    def observe(self) -> FloatArray:
        """[episode, agent, feature]"""
        rules = self.rules
        step = self.step
        observation, entries = self._published(step)
        if rules.is_site:
            self._show_devices(observation[..., rules.device_entries])
        else:
            entries[0] = self.energy * rules.soc_per_mwh - 1
        if self.over:
            return observation
        shown_step = step - rules.delay
        if shown_step >= 0:
            price = self.history[-rules.delay][0] if rules.delay else self._pricing.at_rest[step]
            entries[rules.starts["price"]] = clip(price / rules.price_scale, -BOUND, BOUND)
            if self._own_load is not None:
                entries[rules.starts["own_load"]] = self._in_units(self._own_load[shown_step])
            if self._curtailable is not None:
                entries[rules.starts["own_pv"]] = self._in_units(self._curtailable[shown_step])
        if rules.has_peak:
            entries[rules.starts["peak"]] = self._in_units(self._peak_mw * self._rates.peak_kept)
        for show in self._showing:
            show(entries, step)
        return observation

    def idle_info(self) -> dict[str, Any]:
        """The info of no step, for `reset`, with the same keys as that of `step`."""
        options = self.spec.options
        zero = self.day * 0.0
        keys = ["delta_price"]
        if self._operator:
            keys.append("cost")
        if self.rules.shows_bill:
            keys.append("bill")
        if self.rules.is_site:
            keys += ["meter_mw", "curtailed_mw", "excess_mw"]
        info = {"day": self.day, "profit": zero, "power_mw": self.power + 0.0}
        for key in keys:
            info[key] = zero + 0.0
        if self._operator or options.price_impact == "redispatch":
            info["violation"] = zero != 0
        return info

    def as_applied(self, action: Any) -> Any:
        """The share of rated power that an action would come to at this step."""
        return self._move(action * self.rules.rated_mw)[1] / self.rules.rated_mw

    def action_masks(self) -> BoolArray:
        """[episode, agent, 3] Which of discharge, hold and charge are worth choosing.

        Of actions that lead to the same power, only the one that names its direction is true.
        """
        if self.over:
            return np.ones((*np.shape(self.day), 3), bool)
        down, hold, up = (np.asarray(self.as_applied(action)) for action in (-1.0, 0.0, 1.0))
        can_lower = down < hold - _SAME_POWER
        can_raise = up > hold + _SAME_POWER
        must_discharge = hold < -_SAME_POWER
        must_charge = hold > _SAME_POWER
        may_hold = (can_lower | ~must_discharge) & (can_raise | ~must_charge)
        return np.stack([can_lower | must_discharge, may_hold, can_raise | must_charge], axis=-1)

    def _envelope_mw(self) -> tuple[Number, Number]:
        assert self._operator is not None
        return within_envelope(self._store, *self._operator.envelope, self.rules.flexible_mw)

    def _allowed(self) -> tuple[Number, Number]:
        """Each device's lowest and highest power at this step."""
        lowest, highest = self._own_range()
        if self.rules.enforces:
            least, most = self._envelope_mw()
            return clip(least, lowest, highest), clip(most, lowest, highest)
        return lowest, highest

    def _own_range(self) -> tuple[Number, Number]:
        """The same without any envelope. A site both shows it and keeps to it."""
        if self._range_at != self.step:
            self._range = power_range(self._store, self.energy)
            self._range_at = self.step
        return self._range

    def _show_devices(self, block: FloatArray) -> None:
        """Add what follows from the stored energy to a site's block [..., device · entry]."""
        rules = self.rules
        live = [self.energy * rules.soc_per_mwh - 1]
        if not self.over:
            lowest, highest = self._own_range()
            live += [lowest / rules.rated_mw, highest / rules.rated_mw]
            live.append(self.energy / rules.need_unit_mwh)
        by_device = np.array(live, np.float32).reshape(len(live), -1).T
        # One product is several times quicker than writing to every 17th entry.
        block += by_device.dot(LIVE_TO_ENTRIES[: len(live)]).reshape(block.shape)

    def _in_units(self, power_mw: Number) -> Number:
        return clip(power_mw / self.rules.unit_mw, -BOUND, BOUND)

    # The rest is all that `ScalarSimulator` does differently.

    def _begin(self, rows: IntArray) -> None:
        spec = self.spec
        self._rows = rows
        self.day = self.episodes.day[:, None].repeat(len(spec), axis=1)
        initial = self.outlook.initial
        self.energy = np.full(
            (len(rows), len(spec.power_mw)), initial[rows % len(initial)], order="F"
        )
        self.power = np.zeros_like(self.energy)
        self.history = deque(maxlen=min(spec.layout.delay, self.length))

    def _known_at(self, step: int) -> tuple[Store, Rates]:
        return self.outlook.known_at(step, self._rows)

    def _published(self, step: int) -> tuple[FloatArray, FloatArray]:
        """A new observation, and a view of it with the features first."""
        by_kind = self.outlook.published_at(step, self._rows)
        observation = self.spec.kind_to_agent(by_kind, axis=1)
        return observation, observation.transpose(2, 0, 1)

    def _total(self, by_device: Any) -> Any:
        """The sum over each meter's devices."""
        if not self.rules.has_devices_to_sum:
            return by_device
        if np.shape(by_device) != self.energy.shape:
            by_device = np.broadcast_to(by_device, self.energy.shape)
        return by_device.sum(axis=1, keepdims=True)


class ScalarSimulator(Simulator):
    """One agent in one episode, in plain floats: numpy's scalars would take most of a step.

    A site of several devices has arrays [device] for those, and floats at its meter.
    """

    _is_batch = False

    @staticmethod
    def _convert(values: Array) -> Any:  # type: ignore[override]
        return values[..., 0, 0].tolist()

    def _begin(self, rows: IntArray) -> None:
        row = int(rows[0])
        outlook = self.outlook
        self.day = int(self.episodes.day[0])
        initial = outlook.initial[row % len(outlook.initial)]
        self.energy = (
            np.full(self.spec.devices, initial) if self.rules.has_devices_to_sum else initial.item()
        )
        self.power = self.energy * 0.0
        self.history = deque()  # `render` shows the whole episode.
        self._known_at = outlook.listed(row).__getitem__  # type: ignore[assignment, method-assign]
        self._row = row
        self._laid_out_until = 0

    def _published(self, step: int) -> tuple[FloatArray, FloatArray]:
        if step >= self._laid_out_until:
            self._observations = self.outlook.published_from(step, self._row)
            self._laid_out_until = step + len(self._observations)
        observation = self._observations[step - self._laid_out_until].copy()
        return observation, observation

    def _total(self, by_device: Any) -> Any:
        if type(by_device) is float:
            return by_device * self.spec.devices
        return sum(by_device.tolist()) if len(by_device) < 50 else float(by_device.sum())


class Playing:
    """What the three kinds of environment have in common."""

    _simulator: Simulator | None = None

    def _play(self, spec: EnvironmentSpec, split: Split) -> None:
        self._spec = spec
        self._rules = Rules(spec)
        self._sampler = spec.sampler(split)

    @property
    def market(self) -> Market:
        """The cleared market that the episodes are drawn from."""
        return self._spec.market

    @property
    def observation_names(self) -> list[str]:
        """A name for each entry: its block, how many steps it looks ahead, and its item."""
        return self._spec.layout.names

    def _under_way(self, call: str) -> Simulator:
        """The simulator, for a call that needs an episode."""
        if self._simulator is None or (self._simulator.over and call == "step"):
            raise PLMPError(f"The episode is over, or has not begun. Call reset() before {call}().")
        return self._simulator


def _shared(values: FloatArray) -> Number:
    return values.item(0) if compact(values).size == 1 else values
