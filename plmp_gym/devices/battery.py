"""A home battery, as a `Device`."""

from dataclasses import dataclass

from plmp_gym.checks import check_number
from plmp_gym.devices.device import (
    EFFICIENCY,
    NOT_NEGATIVE,
    POSITIVE,
    Device,
    Rule,
    symmetric_battery,
)
from plmp_gym.timeline import Span

_NUMBERS: dict[str, Rule] = {
    "capacity_kwh": POSITIVE,
    "power_kw": POSITIVE,
    "efficiency": EFFICIENCY,
    "wear_cost": NOT_NEGATIVE,
    "initial_soc": ("from 0 to 1", lambda x: 0 <= x <= 1),
}


@dataclass(frozen=True, eq=False)
class Battery:
    """A home battery. Its name is "battery". Uncontrolled, it rests.

    Args:
        capacity_kwh: The usable energy.
        power_kw: The rated power, in both directions.
        efficiency: Of the round trip. Each way has the square root.
        wear_cost: In currency for each MWh charged or discharged.
        initial_soc: The state of charge at which an episode starts and ends.

    Returns:
        A device for a `Site`, or for the `device` option.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> env = gym.make("PLMP-ESS-v0", device=plmp_gym.Battery(capacity_kwh=8, power_kw=3))
        >>> observation, info = env.reset(seed=0)
        >>> round(env.step([1.0])[4]["power_mw"], 6)
        0.003
    """

    capacity_kwh: float = 10.0
    power_kw: float = 5.0
    efficiency: float = 0.9
    wear_cost: float = 0.0
    initial_soc: float = 0.5

    def __post_init__(self) -> None:
        given = vars(self)
        for name, rule in _NUMBERS.items():
            given[name] = check_number(name, given[name], *rule)

    def _on(self, span: Span) -> tuple[Device, str]:
        sizes = (self.capacity_kwh / 1000, self.power_kw / 1000)
        return symmetric_battery(*sizes, self.efficiency, self.wear_cost, self.initial_soc), ""
