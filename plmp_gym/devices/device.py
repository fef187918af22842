"""`Device`: any linear store of energy."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike

from plmp_gym.case.model import Case
from plmp_gym.checks import (
    POSITIVE,
    NotNegative,
    Positive,
    PositiveShare,
    Rule,
)
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.schedules import (
    BY_DAY,
    Schedule,
    check_arguments,
    check_same_shape,
    first_place,
    tabulate,
)
from plmp_gym.timeline import Span

SCHEDULES = ("power_min", "power_max", "soc_min", "soc_max", "demand_mw", "charge_efficiency")
"""The arguments that may vary by step."""
_DOWN = Rule("from -1 to 0, as a share of power_mw", lambda x: (x >= -1) & (x <= 0))
_UP = Rule("from 0 to 1, as a share of power_mw", lambda x: (x >= 0) & (x <= 1))
_SOC = Rule("from 0 to 1, as a share of the capacity", lambda x: (x >= 0) & (x <= 1))
_LOSS = Rule("of 0 or more and below 1", lambda x: 0 <= x < 1)


@dataclass(frozen=True, eq=False)
class Device:
    """A store of energy with losses, a demand, and bounds that may vary over time.

    With stored energy e, power p at the grid (p⁺ charging, p⁻ discharging) and steps of Δt hours,

        e′ = (1 − standing_loss)^Δt · e
             + Δt · (charge_efficiency · p⁺ − p⁻ / discharge_efficiency − demand_mw)

    An action is a share of `power_mw`. It is clipped to the power bounds, and then so that the
    rest of the episode stays feasible. Profit is counted against the *uncontrolled* device, which
    at every step heads for `final_soc` as fast as it may.

    The four bounds, `demand_mw` and `charge_efficiency` may each be a number, an array `[step]`
    or an array `[day, step]`. All are known throughout.

    Args:
        capacity_mwh: The most energy that it holds, in MWh.
        power_mw: The rated power at the grid, in MW.
        power_min: The lowest power, as a share of `power_mw` from −1 to 0.
        power_max: The highest power, from 0 to 1. Set both to 0 while it is unplugged.
        soc_min: The lowest state of charge after a step, as a share of the capacity.
        soc_max: The highest one.
        initial_soc: The state of charge at an episode's start: a number, or an array `[day]`.
        final_soc: Likewise, the one at which it must end. By default `initial_soc`.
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

    capacity_mwh: Positive
    power_mw: Positive
    _: KW_ONLY
    power_min: Annotated[Schedule, _DOWN] = -1.0
    power_max: Annotated[Schedule, _UP] = 1.0
    soc_min: Annotated[Schedule, _SOC] = 0.0
    soc_max: Annotated[Schedule, _SOC] = 1.0
    initial_soc: Annotated[ArrayLike, _SOC, BY_DAY] = 0.5
    final_soc: Annotated[ArrayLike, _SOC, BY_DAY] | None = None
    standing_loss: Annotated[float, _LOSS] = 0.0
    demand_mw: Annotated[Schedule, Rule("finite", np.isfinite)] = 0.0
    charge_efficiency: Annotated[Schedule, POSITIVE] = 1.0
    discharge_efficiency: PositiveShare = 1.0
    wear_cost: NotNegative = 0.0

    def __post_init__(self) -> None:
        check_arguments(self)
        check_same_shape({name: getattr(self, name) for name in SCHEDULES})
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

    @property
    def soc_at_end(self) -> Any:
        """`final_soc`, or its default."""
        return self.initial_soc if self.final_soc is None else self.final_soc

    @property
    def describes_one_day(self) -> bool:
        """Whether its two ends differ, or vary by day, so that its days don't join."""
        return bool(np.ptp(np.append(self.initial_soc, self.soc_at_end)))

    def _on(self, span: Span) -> tuple["Device", str]:
        case = span.case
        varying = [name for name in SCHEDULES if np.ndim(getattr(self, name))]
        arrays = {name: tabulate(name, getattr(self, name), case)[span.times.T] for name in varying}
        last_days = span.first_days + span.days - 1
        initial_soc = tabulate("initial_soc", self.initial_soc, case, BY_DAY)
        arrays["initial_soc"] = initial_soc[span.first_days]
        arrays["final_soc"] = tabulate("final_soc", self.soc_at_end, case, BY_DAY)[last_days]
        return replace(self, **arrays), ""  # type: ignore[arg-type]


def for_each_day(on_span: Callable[[Span], tuple[Device, str]], case: Case) -> Device:
    """An appliance's device for episodes of one day, with any note as a warning."""
    device, note = on_span(Span.every(case, days=1))
    if note:
        warnings.warn(note, PLMPWarning, stacklevel=3)
    return device
