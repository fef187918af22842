"""How a prosumer is paid: the paper's settlement or a bill, and the stage cost that follows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from plmp_gym.errors import PLMPError, suggest
from plmp_gym.problem import Kink, StageCost, Value, by_sign
from plmp_gym.schedules import (
    Schedule,
    check_same_shape,
    check_schedule,
    first_place,
    from_arguments,
)

_MARKET_PRICES = ("real-time", "day-ahead")


@dataclass(frozen=True, eq=False)
class Tariff:
    """What a prosumer pays for the power x at its meter, positive when it buys.

    The meter reads the device's power, plus the prosumer's own load, less its PV output. In a step
    of Δt hours,

        bill = Δt · (price · x + import_fee · x⁺ + export_fee · x⁻)

    A step's profit is the uncontrolled device's bill and wear, less the agent's. Each number may
    also be an array `[step]`, which keeps its local times of day across a clock change, or
    `[day, step]`.

    Args:
        price: "real-time" or "day-ahead" for that whole price at the bus, or a flat or
            time-of-use price, in currency per MWh.
        import_fee: In currency for each MWh bought, such as network charges and taxes.
        export_fee: In currency for each MWh sold. A feed-in premium is negative, and may be at
            most the import fee.

    Returns:
        A tariff for the `tariff` option of an environment, `compare` or `train`.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> env = gym.make("PLMP-ESS-v0", tariff=plmp_gym.Tariff(price=80, import_fee=20))
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1.0])[4]["bill"]  # a quarter of a MWh at 100
        25.0
    """

    price: Literal["real-time", "day-ahead"] | Schedule = "real-time"
    import_fee: Schedule = 0.0
    export_fee: Schedule = 0.0

    def __post_init__(self) -> None:
        given = vars(self)
        names = ["import_fee", "export_fee"]
        if not isinstance(self.price, str):
            names.append("price")
        elif self.price not in _MARKET_PRICES:
            raise PLMPError(
                f"There is no tariff price {self.price!r}. {suggest(self.price, _MARKET_PRICES)} "
                "A flat price is a number, as in Tariff(price=80)."
            )
        for name in names:
            given[name] = check_schedule(name, given[name])
        check_same_shape({name: given[name] for name in names})
        pays_twice = np.add(self.import_fee, self.export_fee) < 0
        if pays_twice.any():
            raise PLMPError(
                f"import_fee + export_fee is negative{first_place(pays_twice)}, so selling would "
                "earn more than buying costs. Raise one of the two."
            )


TariffLike = Tariff | str | Mapping[str, Any]
"""A tariff, the name of its price, or a table of its arguments."""


def as_tariff(given: TariffLike) -> Tariff:
    """What the `tariff` option stands for."""
    if isinstance(given, Tariff):
        return given
    if isinstance(given, str):
        return Tariff(given)
    if isinstance(given, Mapping):
        return from_arguments(Tariff, given)
    raise PLMPError(
        f'tariff must be a plmp_gym.Tariff, "real-time", "day-ahead" or a table of arguments, not '
        f"{given!r:.80}. For a flat price, use Tariff(price=80) or {{'price': 80}}."
    )


class Rates(NamedTuple):
    """What is known a day ahead of a step's cost, per MWh."""

    price: Value
    """What is paid beside the delta price. The paper's settlement pays nothing else."""
    charging: Value
    discharging: Value
    """The costs of the device's own power each way: wear and, without a bill, its losses."""
    import_fee: Value
    export_fee: Value

    @classmethod
    def of_delta_settlement(cls, day_ahead: Value, efficiency: float, wear_cost: float) -> "Rates":
        """The paper's. The energy that a battery loses is paid at the day-ahead price."""
        if efficiency == 1:
            return cls(0.0, wear_cost, wear_cost, 0.0, 0.0)
        one_way = efficiency**0.5
        charging = wear_cost + (1 - one_way) * day_ahead
        discharging = wear_cost + (1 / one_way - 1) * day_ahead
        return cls(0.0, charging, discharging, 0.0, 0.0)

    def stage_cost(self, delta_price: Value, own_load: Value, uncontrolled: Value) -> StageCost:
        """The cost at a step's price and own net load, which is a share of the rated power."""
        kinks = []
        if _either(self.charging, self.discharging):
            kinks.append(Kink(0.0, self.charging, self.discharging))
        if _either(self.import_fee, self.export_fee):
            kinks.append(Kink(-own_load, self.import_fee, self.export_fee))
        return StageCost(self.price + delta_price, tuple(kinks), uncontrolled)

    def bill(self, delta_price: Value, meter: Value) -> Value:
        """The bill, in the units of the stage cost, for the meter's power as a share."""
        energy = (self.price + delta_price) * meter
        if _either(self.import_fee, self.export_fee):
            return energy + by_sign(meter, self.import_fee, -self.export_fee)
        return energy


def _either(first: Value, second: Value) -> bool:
    """Whether one of two rates may be other than 0. Only those that vary are arrays."""
    return not (type(first) is type(second) is float and first == second == 0)
