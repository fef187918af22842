"""A hot-water tank, as a `Device`.

The tank is fully mixed, at one temperature T. With its heat capacity C, its loss coefficient UA and
an electric power p,

    C · dT/dt = cop · p − UA · (T − T_room) − draw · c_water · (T_min − T_inlet)

A tap mixes the tank's water with cold water down to T_min, so a draw takes the same heat at any T.
The stored energy is C · (T − T_min). The loss on that part is the device's standing loss, and the
rest, UA · (T_min − T_room), is a constant demand.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from plmp_gym.arrays import FloatArray, Number
from plmp_gym.case.distributions import normal_quantiles
from plmp_gym.case.model import Case
from plmp_gym.checks import (
    POSITIVE,
    NotNegative,
    Positive,
    Rule,
    check_count,
)
from plmp_gym.devices.device import Device, for_each_day
from plmp_gym.devices.tables import DeviceTables
from plmp_gym.errors import PLMPError
from plmp_gym.schedules import (
    Schedule,
    check_arguments,
    draw_by_date,
    on_wall_clock,
    tabulate,
    tabulate_local,
)
from plmp_gym.store import by_step, change, idle
from plmp_gym.timeline import Span

WATER_KWH_PER_LITRE_KELVIN = 4.186 / 3600
DAILY_VARIATION = 0.3
"""The standard deviation of a day's drawn volume, as a share of the mean."""
_DRAW_PEAKS = ((0.4, 7.25, 0.9), (0.2, 13.5, 3.0), (0.4, 19.75, 1.4))
"""Bell curves over the day: each one's share of the water, its hour, and its width in hours."""
Celsius = Annotated[float, Rule("from 0 to 100", lambda x: 0 <= x <= 100)]


@dataclass(frozen=True, eq=False, kw_only=True)
class WaterHeater:
    """An electric hot-water tank, resistive or with a heat pump. Its name is "water-heater".

    The state of charge runs from 0 at `min_celsius` to 1 at `max_celsius`. Uncontrolled, it holds
    `initial_celsius`. Draws are known ahead.

    Args:
        volume_litres: The tank's.
        power_kw: The electric power.
        cop: Heat over electricity: 1 if resistive, and about 3 for a heat pump. It may also be an
            array `[step]` or `[day, step]`.
        min_celsius: The lowest temperature of the tank, and the one at which water is drawn.
        max_celsius: The highest.
        initial_celsius: The one at which each episode starts and ends.
        room_celsius: Around the tank.
        inlet_celsius: Of the cold water.
        loss_watts_per_kelvin: The tank's heat loss to the room.
        daily_litres: The mean of the default draws. They peak in the morning and the evening, vary
            by 30% between days, and are capped at what the heater can serve.
        draws_litres: Your own draws in each step, in their place: a number, `[step]` or
            `[day, step]`. Step 0 begins at the case's `day_starts`, and `[step]` values keep their
            local times of day across a clock change.
        seed: Of the default draws. By default 0, and in a `Site` another for each heater.

    Returns:
        A device for the `device` option of an environment, `compare` or `train`.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> heat_pump = plmp_gym.WaterHeater(power_kw=1.0, cop=3)
        >>> env = gym.make("PLMP-ESS-v0", device=heat_pump)
        >>> observation, info = env.reset(seed=0)
        >>> round(env.step([0.5])[4]["power_mw"], 6)
        0.0005
    """

    volume_litres: Positive = 250.0
    power_kw: Positive = 4.5
    cop: Annotated[Schedule, POSITIVE] = 1.0
    min_celsius: Celsius = 45.0
    max_celsius: Celsius = 65.0
    initial_celsius: Celsius = 55.0
    room_celsius: Annotated[float, Rule("from -50 to 50", lambda x: -50 <= x <= 50)] = 20.0
    inlet_celsius: Celsius = 10.0
    loss_watts_per_kelvin: NotNegative = 2.2
    daily_litres: NotNegative = 150.0
    draws_litres: Annotated[Schedule, Rule("0 or more", lambda x: x >= 0)] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_arguments(self)
        if self.seed is not None:
            check_count("seed", self.seed, least=0)
        if not self.inlet_celsius < self.min_celsius < self.max_celsius:
            raise PLMPError(
                "inlet_celsius, min_celsius and max_celsius must rise in this order, and they are "
                f"{self.inlet_celsius:g}, {self.min_celsius:g} and {self.max_celsius:g}."
            )
        if not self.min_celsius <= self.initial_celsius <= self.max_celsius:
            raise PLMPError(
                f"initial_celsius is {self.initial_celsius:g}. Set it from min_celsius to "
                f"max_celsius, which are {self.min_celsius:g} and {self.max_celsius:g}."
            )

    def to_device(self, case: Case) -> Device:
        """The heater on the days and steps of a case, with each day as an episode.

        Args:
            case: Its dates choose the default draws.

        Returns:
            The device, whose capacity and demand are heat.

        Examples:
            >>> import plmp_gym
            >>> device = plmp_gym.WaterHeater().to_device(plmp_gym.load_case("balancing"))
            >>> round(1000 * device.capacity_mwh, 2)  # kWh
            5.81
        """
        return for_each_day(self._on, case)

    def _on(self, span: Span) -> tuple[Device, str]:
        case = span.case
        tabulate("cop", self.cop, case)  # To refuse a wrong shape under this name.
        tank, _ = self._tank()._on(span)
        mwh_per_litre = WATER_KWH_PER_LITRE_KELVIN * (self.min_celsius - self.inlet_celsius) / 1000
        wanted_litres = self._draws_litres(case)[span.times.T]
        litres = _servable_mwh(tank, wanted_litres * mwh_per_litre, span) / mwh_per_litre
        is_short = litres < wanted_litres - 1e-6
        note = ""
        if is_short.any() and self.draws_litres is not None:
            row, step = np.argwhere(is_short)[0]
            raise PLMPError(
                f"draws_litres is {wanted_litres[row, step]:g} at {span.place(step, row)}, and the "
                f"heater can serve {litres[row, step]:.4g} there, if it is to end the episode at "
                f"{self.initial_celsius:g} °C. Lower it, or raise power_kw or volume_litres."
            )
        if is_short.any():
            days = is_short.reshape(-1, case.steps).any(axis=1).sum()
            note = (
                f"The heater cannot serve all draws on {days:,} days, so "
                f"{1 - litres.sum() / wanted_litres.sum():.2%} of the water is left out. Raise "
                "power_kw or volume_litres, or lower daily_litres."
            )
        draws_mw = litres * mwh_per_litre / (24 / case.steps)
        return replace(tank, demand_mw=draws_mw + np.asarray(tank.demand_mw)), note

    def _tank(self) -> Device:
        """The heater with no draws."""
        kwh_per_kelvin = self.volume_litres * WATER_KWH_PER_LITRE_KELVIN
        span_kelvin = self.max_celsius - self.min_celsius
        loss_kw_per_kelvin = self.loss_watts_per_kelvin / 1000
        return Device(
            kwh_per_kelvin * span_kelvin / 1000,
            self.power_kw / 1000,
            power_min=0,
            initial_soc=(self.initial_celsius - self.min_celsius) / span_kelvin,
            standing_loss=1 - math.exp(-loss_kw_per_kelvin / kwh_per_kelvin),
            demand_mw=loss_kw_per_kelvin * (self.min_celsius - self.room_celsius) / 1000,
            charge_efficiency=self.cop,
        )

    def _draws_litres(self, case: Case) -> FloatArray:
        """[time]"""
        if self.draws_litres is not None:
            tabulate("draws_litres", self.draws_litres, case)  # Litres are by step, never by hour.
            return tabulate_local("draws_litres", self.draws_litres, case)
        hours = (case.day_starts + (np.arange(24 * 60) + 0.5) / 60) % 24
        by_minute = np.zeros(len(hours))
        for share, peak, width in _DRAW_PEAKS:
            by_minute += share / width * np.exp(-(((hours - peak) / width) ** 2) / 2)
        shares = on_wall_clock(by_minute / by_minute.sum(), case) * case.step_minutes
        # A lognormal factor with a mean of 1.
        levels = draw_by_date("heater", self.seed or 0, case.time(0).date(), case.days, 1)[:, 0]
        scores = normal_quantiles(levels)
        sigma = math.sqrt(math.log(1 + DAILY_VARIATION**2))
        day_litres = self.daily_litres * np.exp(sigma * scores - sigma**2 / 2)
        return (day_litres[:, None] * shares).ravel()


def _servable_mwh(tank: Device, draws_mwh: FloatArray, span: Span) -> FloatArray:
    """[row, step] The draws, each cut to what full power can serve and still end right."""
    try:
        tables = DeviceTables.create({"": tank}, span)
    except PLMPError as error:
        raise PLMPError(
            "The heater cannot hold initial_celsius, even with no draws. Raise power_kw, or check "
            "loss_watts_per_kelvin and room_celsius."
        ) from error
    served = np.empty((*draws_mwh.T.shape, 1))
    hottest: Number = tables.initial
    for step, store in enumerate(by_step(tables.store, span.length)):
        heated = idle(store, hottest) + change(store, store.power_max)
        served[step] = np.clip(heated - store.energy_min, 0, draws_mwh[:, step, None])
        hottest = np.minimum(heated - served[step], tank.capacity_mwh)
    return served[..., 0].T
