"""A home battery, as a `Device`."""

from dataclasses import dataclass

from plmp_gym.checks import (
    NotNegative,
    Positive,
    PositiveShare,
    Share,
)
from plmp_gym.devices.device import Device
from plmp_gym.schedules import check_arguments
from plmp_gym.timeline import Span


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

    capacity_kwh: Positive = 10.0
    power_kw: Positive = 5.0
    efficiency: PositiveShare = 0.9
    wear_cost: NotNegative = 0.0
    initial_soc: Share = 0.5

    def __post_init__(self) -> None:
        check_arguments(self)

    def _on(self, span: Span) -> tuple[Device, str]:
        one_way = self.efficiency**0.5
        device = Device(
            self.capacity_kwh / 1000,
            self.power_kw / 1000,
            initial_soc=self.initial_soc,
            charge_efficiency=one_way,
            discharge_efficiency=one_way,
            wear_cost=self.wear_cost,
        )
        return device, ""
