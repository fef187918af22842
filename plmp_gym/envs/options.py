"""The options that every environment takes, checked in one place."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, Self, TypedDict

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.checks import check_choice, check_count, check_flag, check_number
from plmp_gym.devices import Appliance, DeviceLike, as_device, describe_device
from plmp_gym.devices.device import Device, battery
from plmp_gym.envs.scenarios import AUTOREGRESSIVE, Correlation
from plmp_gym.errors import PLMPError, UnknownOptionError, shortlist, suggest
from plmp_gym.market.network.limits import OVERLOAD_PRICE
from plmp_gym.schedules import describe_arguments
from plmp_gym.tariffs import Tariff, TariffLike, as_tariff


class SharedOptions(TypedDict, total=False):
    """The options that all prosumers of a fleet share, other than those of its pricing."""

    efficiency: float
    wear_cost: float
    tariff: TariffLike | None
    errors: Literal["drawn", "measured"]
    correlation: float | Sequence[float] | Literal["autoregressive"] | None
    forecast: Literal["summary", "coefficients", "updated"]
    limits: Literal["ignore", "enforce", "observe"]
    overload_price: float | None
    show_jumps: bool


class EnvironmentOptions(SharedOptions, total=False):
    """The keyword arguments of `PLMP-ESS-v0`; see `StorageEnv` for their meaning."""

    capacity_mwh: float
    c_rate: float
    device: DeviceLike | None
    load_share: float
    pv_share: float
    price_impact: bool | Literal["redispatch"]
    price_delay: int


class FleetOptions(SharedOptions, total=False):
    """Those of the parallel environment, where some may list a value for each bus."""

    capacity_mwh: float | Sequence[float]
    c_rate: float | Sequence[float]
    device: DeviceLike | Sequence[DeviceLike | None] | None
    load_share: float | Sequence[float]
    pv_share: float | Sequence[float]


BY_AGENT = ("capacity_mwh", "c_rate", "device", "load_share", "pv_share")
"""The options in which the prosumers of a fleet may differ."""
BILL_OPTIONS = ("device", "tariff", "load_share", "pv_share")
BATTERY_OPTIONS = ("capacity_mwh", "c_rate", "efficiency", "wear_cost")
_CHOICES = {
    "forecast": ("summary", "coefficients", "updated"),
    "errors": ("drawn", "measured"),
    "limits": ("ignore", "enforce", "observe"),
}
_RANGES: dict[str, tuple[str, Callable[[float], bool]]] = {
    "capacity_mwh": ("above 0", lambda value: value > 0),
    "c_rate": ("above 0", lambda value: value > 0),
    "efficiency": ("above 0 and at most 1", lambda value: 0 < value <= 1),
    "wear_cost": ("of 0 or more", lambda value: value >= 0),
    "overload_price": ("above 0", lambda value: value > 0),
    "load_share": ("of 0 or more", lambda value: value >= 0),
    "pv_share": ("of 0 or more", lambda value: value >= 0),
}


@dataclass(frozen=True)
class Options:
    """One prosumer's checked options; see `StorageEnv` for their meaning."""

    capacity_mwh: float = 1.0
    c_rate: float = 0.25
    efficiency: float = 1.0
    wear_cost: float = 0.0
    correlation: Correlation | None = None
    """After `for_case`, "autoregressive", a number that all variables share, or one for each."""
    forecast: str = "summary"
    price_impact: bool | str = False
    errors: str = "drawn"
    limits: str = "ignore"
    overload_price: float = OVERLOAD_PRICE
    price_delay: int = 0
    device: Device | Appliance | None = None
    tariff: Tariff | None = None
    """None for the paper's settlement. Any option of a bill sets it."""
    load_share: float = 0.0
    pv_share: float = 0.0
    show_jumps: bool = False

    @classmethod
    def create(cls, /, **options: Any) -> Self:
        """From a user's keyword arguments."""
        known = [field.name for field in fields(cls)]
        for name in options:
            if name not in known:
                raise UnknownOptionError(
                    f"The environment has no option {name!r}: it got an unexpected keyword "
                    f"argument {name!r}. {suggest(name, known)}"
                )
        for_battery = [name for name in BATTERY_OPTIONS if name in options]
        if for_battery and options.get("device") is not None:
            raise PLMPError(
                f"{shortlist(for_battery)} describes the built-in battery, so it cannot stand "
                "beside `device`. Give the device its own size, efficiencies and wear."
            )
        if options.get("overload_price", OVERLOAD_PRICE) is None:
            del options["overload_price"]
        return cls(**options)

    def __post_init__(self) -> None:
        given = vars(self)
        for name, rule in _RANGES.items():
            given[name] = check_number(name, given[name], *rule)
        given["correlation"] = _check_correlation(self.correlation)
        for name, known in _CHOICES.items():
            check_choice(f"{name} setting" if name.endswith("s") else name, given[name], known)
        check_count("price_delay", self.price_delay, 0)
        given["price_delay"] = int(self.price_delay)
        if self.device is not None:
            given["device"] = as_device(self.device)
        if self.tariff is not None:
            given["tariff"] = as_tariff(self.tariff)
        elif self.device is not None or self.has_own_load:
            given["tariff"] = _DEFAULT_TARIFF
        self._check_pricing()

    @property
    def has_bill(self) -> bool:
        """Whether a tariff's bill takes the place of the paper's settlement."""
        return self.tariff is not None

    @property
    def has_own_load(self) -> bool:
        """Whether load or PV stands behind the meter."""
        return bool(self.load_share or self.pv_share)

    @property
    def is_autoregressive(self) -> bool:
        """Whether errors follow the case's autoregression, and not AR(1)."""
        return self.correlation == AUTOREGRESSIVE

    def data(self) -> dict[str, Any]:
        """The options as JSON data, with a device or a tariff as a name or a table."""
        data = dict(vars(self))
        if isinstance(self.correlation, tuple):
            data["correlation"] = list(self.correlation)
        if self.device is not None:
            data["device"] = describe_device(self.device)
        if self.tariff is not None:
            data["tariff"] = {"price": "real-time"} | describe_arguments(self.tariff)
        return data

    def device_for(self, case: Case) -> Device:
        if self.device is None:
            return battery(self.capacity_mwh, self.c_rate, self.efficiency, self.wear_cost)
        return self.device if isinstance(self.device, Device) else self.device.to_device(case)

    def for_case(self, case: Case) -> Self:
        """These options with the case's default correlation, if the case can serve them."""
        if self.errors == "measured" and case.measurements is None:
            raise PLMPError(
                f'errors="measured" replays measurements, and case {case.name!r} has none. Give '
                'its groups a `forecast` in place of `germ` and `spread`, or use case="measured".'
            )
        if self.is_autoregressive and case.measurements is None:
            raise PLMPError(
                f'correlation="autoregressive" is fitted to measurements, and case {case.name!r} '
                "has none. Give its groups a `forecast` in place of `germ` and `spread`, use "
                'case="measured", or state a number, such as correlation=0.9.'
            )
        if self.limits != "ignore":
            case.require_grid(f"limits={self.limits!r}")
        if self.price_impact == "redispatch" and case.network == "ac":
            raise PLMPError(
                f'price_impact="redispatch" needs the linear network, and case {case.name!r} has '
                'network = "ac". Use price_impact=True, or load the case with network="linear".'
            )
        return replace(self, correlation=self._correlation_for(case))

    def _correlation_for(self, case: Case) -> Correlation:
        given = self.correlation
        names = [variable.name for variable in case.germ.variables]
        if isinstance(given, tuple) and len(given) != len(names):
            raise PLMPError(
                f"correlation has {len(given)} values, and case {case.name!r} has {len(names)} "
                f"variables: {shortlist(names)}. Give one number, or one for each."
            )
        if given is None:
            given = 0.0 if case.measurements is None else tuple(case.measurements.persistence)
        if isinstance(given, tuple) and len(set(given)) == 1:
            return given[0]
        return given

    def _check_pricing(self) -> None:
        impact = self.price_impact
        if not (isinstance(impact, bool) or (isinstance(impact, str) and impact == "redispatch")):
            raise PLMPError(f'price_impact must be True, False or "redispatch", not {impact!r}.')
        check_flag("show_jumps", self.show_jumps)
        if self.show_jumps and impact != "redispatch":
            raise PLMPError('Prices only jump under price_impact="redispatch". Drop show_jumps.')
        if impact and self.has_bill:
            raise PLMPError(
                f"price_impact={impact!r} is for the built-in battery under the paper's "
                f"settlement. Leave it out, or drop {shortlist(BILL_OPTIONS)}."
            )
        if impact and self.efficiency < 1:
            raise PLMPError(
                f"price_impact={impact!r} cannot be combined with an efficiency below 1, since "
                "hindsight would no longer be exact. Drop one of the two."
            )
        if impact == "redispatch" and self.limits != "ignore":
            raise PLMPError(
                f'price_impact="redispatch" cannot be combined with limits={self.limits!r}: they '
                "are two ways to keep the grid's limits, by prices and by envelopes. Drop one."
            )


_DEFAULT_TARIFF = Tariff()


def selects_bill(options: Mapping[str, Any]) -> bool:
    """Whether a user's options, which may list a value for each agent, ask for a bill."""
    given = [options.get(name) for name in BILL_OPTIONS]
    by_agent = [each if isinstance(each, list | tuple | np.ndarray) else [each] for each in given]
    return any(value is not None and value != 0 for values in by_agent for value in values)


def _check_correlation(given: Any) -> Correlation | None:
    def check(value: Any) -> float:
        wanted = 'from -1 to 1, a list with one for each germ variable, or "autoregressive"'
        return check_number("correlation", value, wanted, lambda number: abs(number) <= 1)

    if isinstance(given, str) and given == AUTOREGRESSIVE:
        return AUTOREGRESSIVE
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return tuple(map(check, given))
    return None if given is None else check(given)
