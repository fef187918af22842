"""`Device`: any linear store of energy, and its part of the day's problem."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from plmp_gym.arrays import FloatArray
from plmp_gym.case.model import Case
from plmp_gym.checks import check_number
from plmp_gym.errors import PLMPError
from plmp_gym.problem import Bounds, Dynamics, Value, feasible_range, transition, unstack
from plmp_gym.schedules import (
    BY_DAY,
    Schedule,
    as_float_if_constant,
    check_same_shape,
    check_schedule,
    first_place,
    tabulate,
)

Rule = tuple[str, Callable[[Value], Value]]
"""What an argument must be, in words and as a test."""
POSITIVE: Rule = ("above 0", lambda x: x > 0)
_SHARE: Rule = ("from 0 to 1, as a share of the capacity", lambda x: (x >= 0) & (x <= 1))
_NUMBERS: dict[str, Rule] = {
    "capacity_mwh": POSITIVE,
    "power_mw": POSITIVE,
    "standing_loss": ("of 0 or more and below 1", lambda x: 0 <= x < 1),
    "discharge_efficiency": ("above 0 and at most 1", lambda x: 0 < x <= 1),
    "wear_cost": ("of 0 or more", lambda x: x >= 0),
}
_SCHEDULES: dict[str, Rule] = {
    "power_min": ("from -1 to 0, as a share of power_mw", lambda x: (x >= -1) & (x <= 0)),
    "power_max": ("from 0 to 1, as a share of power_mw", lambda x: (x >= 0) & (x <= 1)),
    "soc_min": _SHARE,
    "soc_max": _SHARE,
    "demand_mw": ("finite", np.isfinite),
    "charge_efficiency": POSITIVE,
}
_ROUNDING = 1e-9
"""A share of the capacity by which a day may miss its bounds."""


@dataclass(frozen=True, eq=False)
class Device:
    """A store of energy with losses, a demand, and bounds that may vary over time.

    With stored energy e, power p at the grid (p⁺ charging, p⁻ discharging) and steps of Δt hours,

        e′ = (1 − standing_loss)^Δt · e
             + Δt · (charge_efficiency · p⁺ − p⁻ / discharge_efficiency − demand_mw)

    An action is a share of `power_mw`. It is clipped to the power bounds, and then so that the
    rest of the day stays feasible. Profit is counted against the *uncontrolled* device, which at
    every step heads for `final_soc` as fast as it may.

    The four bounds, `demand_mw` and `charge_efficiency` may each be a number, an array `[step]`
    or an array `[day, step]`. All are known when the day begins.

    Args:
        capacity_mwh: The most energy that it holds, in MWh.
        power_mw: The rated power at the grid, in MW.
        power_min: The lowest power, as a share of `power_mw` from −1 to 0.
        power_max: The highest power, from 0 to 1. Set both to 0 while it is unplugged.
        soc_min: The lowest state of charge after a step, as a share of the capacity.
        soc_max: The highest one.
        initial_soc: The state of charge at the day's start: a number, or an array `[day]`.
        final_soc: Likewise, the one at which the day must end. By default `initial_soc`.
        standing_loss: The share of the stored energy that is lost in an hour.
        demand_mw: What is drawn from the store, in MW. An inflow is negative.
        charge_efficiency: Stored energy over bought energy. It may exceed 1, as for a heat pump,
            if the device never discharges.
        discharge_efficiency: Sold energy over the energy taken from the store.
        wear_cost: In currency for each MWh charged or discharged, measured at the grid.

    Returns:
        A device for the `device` option of an environment, `compare` or `train`.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> pump = plmp_gym.Device(2.0, 0.5, power_min=0, demand_mw=0.1)
        >>> env = gym.make("PLMP-ESS-v0", device=pump)
        >>> observation, info = env.reset(seed=0)
        >>> env.step([-1.0])[4]["power_mw"]
        0.0
    """

    capacity_mwh: float
    power_mw: float
    _: KW_ONLY
    power_min: Schedule = -1.0
    power_max: Schedule = 1.0
    soc_min: Schedule = 0.0
    soc_max: Schedule = 1.0
    initial_soc: ArrayLike = 0.5
    final_soc: ArrayLike | None = None
    standing_loss: float = 0.0
    demand_mw: Schedule = 0.0
    charge_efficiency: Schedule = 1.0
    discharge_efficiency: float = 1.0
    wear_cost: float = 0.0

    def __post_init__(self) -> None:
        given = vars(self)
        for name, rule in _NUMBERS.items():
            given[name] = check_number(name, given[name], *rule)
        for name, rule in _SCHEDULES.items():
            given[name] = check_schedule(name, given[name], *rule)
        given["initial_soc"] = check_schedule("initial_soc", self.initial_soc, *_SHARE, BY_DAY)
        if self.final_soc is not None:
            given["final_soc"] = check_schedule("final_soc", self.final_soc, *_SHARE, BY_DAY)
        check_same_shape({name: given[name] for name in _SCHEDULES})

        crossed = np.greater(self.soc_min, self.soc_max)
        if crossed.any():
            raise PLMPError(
                f"soc_min is above soc_max{first_place(crossed)}. Lower the one or raise the other."
            )
        amplifies = np.greater(self.charge_efficiency, 1)
        if amplifies.any() and np.any(self.power_min):
            raise PLMPError(
                f"charge_efficiency is above 1{first_place(amplifies)}, so a device that also "
                "discharges would make energy. For a heat pump, set power_min=0."
            )


def battery(capacity_mwh: float, c_rate: float, efficiency: float, wear_cost: float) -> Device:
    """The built-in battery. It splits the round trip's `efficiency` evenly between the two ways."""
    one_way = efficiency**0.5
    return Device(
        capacity_mwh,
        capacity_mwh * c_rate,
        charge_efficiency=one_way,
        discharge_efficiency=one_way,
        wear_cost=wear_cost,
    )


@dataclass(frozen=True, eq=False)
class DeviceModel:
    """A `Device` on the days of a case. Data are floats where they never vary, else [step, day]."""

    device: Device
    schedules: dict[str, Value]
    """The device's arguments that may vary by step, by name."""
    dynamics: Dynamics
    bounds: Bounds
    """The bounds on the state of charge are the feasible range, and always arrays."""
    initial_soc: Value
    final_soc: Value
    """Each a float, or [day]."""

    @classmethod
    def create(cls, device: Device, case: Case) -> Self:
        """Refuses a device that has a day on which no actions keep its bounds."""
        schedules = {name: tabulate(name, getattr(device, name), case) for name in _SCHEDULES}
        initial_soc = tabulate("initial_soc", device.initial_soc, case, BY_DAY)
        final_soc = initial_soc
        if device.final_soc is not None:
            final_soc = tabulate("final_soc", device.final_soc, case, BY_DAY)

        step_hours = 24 / case.steps
        full_step = device.power_mw * 24 / case.steps / device.capacity_mwh
        dynamics = Dynamics.create(
            retention=(1 - device.standing_loss) ** step_hours,
            drain=schedules["demand_mw"] * step_hours / device.capacity_mwh,
            rise=full_step * schedules["charge_efficiency"],
            fall=full_step / device.discharge_efficiency,
        )
        shape = (case.steps, case.days)
        soc_min = np.full(shape, schedules["soc_min"])
        soc_max = np.full(shape, schedules["soc_max"])
        given = Bounds(schedules["power_min"], schedules["power_max"], soc_min, soc_max)
        _check_feasible(dynamics, given, initial_soc, final_soc)

        soc_min[-1] = final_soc
        soc_max[-1] = final_soc
        lowest, highest = feasible_range(dynamics, given)
        bounds = given._replace(soc_min=lowest, soc_max=highest)
        return cls(device, schedules, dynamics, bounds, initial_soc, final_soc)

    @cached_property
    def uncontrolled(self) -> Value:
        """The actions that head for the final state of charge as fast as the bounds allow."""
        actions = np.empty(self.bounds.soc_min.shape)
        soc = self.initial_soc
        steps = unstack((self.dynamics, self.bounds), len(actions))
        for step, (dynamics, bounds) in enumerate(steps):
            wanted = dynamics.action_for(self.final_soc - dynamics.idle(soc))
            soc, actions[step] = transition(dynamics, bounds, soc, wanted)
        return as_float_if_constant(actions)

    @cached_property
    def flexibility(self) -> float:
        """The largest distance from the uncontrolled action that the power bounds ever allow.

        It is a share of the rated power, and the unit of an operating envelope.
        """
        up = np.max(self.bounds.power_max - self.uncontrolled)
        down = np.max(self.uncontrolled - self.bounds.power_min)
        return float(max(up, down)) or 1.0


def _check_feasible(
    dynamics: Dynamics, bounds: Bounds, initial_soc: Value, final_soc: Value
) -> None:
    """Follow the states of charge that can be reached, and name the first bound that none keeps."""
    steps, days = bounds.soc_min.shape
    lowest = np.full(days, initial_soc)
    highest = np.full(days, initial_soc)
    for step, (motion, limits) in enumerate(unstack((dynamics, bounds), steps)):
        lowest = motion.idle(lowest) + motion.change(limits.power_min)
        highest = motion.idle(highest) + motion.change(limits.power_max)
        _check_reach("soc_min", step, limits.soc_min, -np.inf, highest)
        _check_reach("soc_max", step, limits.soc_max, lowest, np.inf)
        lowest = lowest.clip(limits.soc_min, limits.soc_max)
        highest = highest.clip(limits.soc_min, limits.soc_max)
    _check_reach("final_soc", steps - 1, np.full(days, final_soc), lowest, highest)


def _check_reach(name: str, step: int, bound: FloatArray, lowest: Value, highest: Value) -> None:
    """Refuse a bound [day] that lies outside of the states that can be reached."""
    nearest = np.clip(bound, lowest, highest)
    missed = np.abs(nearest - bound) > _ROUNDING
    if not missed.any():
        return
    day = int(missed.argmax())
    if nearest[day] < bound[day]:
        reach = "at most"
        cure = f"Lower {name} or demand_mw, or raise power_max, soc_max or initial_soc before it"
    else:
        reach = "at least"
        cure = f"Raise {name} or demand_mw, or lower power_min, soc_min or initial_soc before it"
    raise PLMPError(
        f"The device cannot meet its demand and bounds on day {day}: after step {step}, {name} is "
        f"{bound[day]:.6g}, and the state of charge is {reach} {nearest[day]:.6g}. {cure}."
    )
