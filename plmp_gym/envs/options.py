"""The options that every environment takes: their checks, and their defaults on a case."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, Self, TypedDict

import numpy as np

from plmp_gym.case.model import Case
from plmp_gym.checks import (
    NotNegative,
    Positive,
    PositiveShare,
    check_choice,
    check_count,
    check_flag,
    check_number,
)
from plmp_gym.devices import AnyDevice, DeviceLike, as_device, describe_device
from plmp_gym.devices.battery import Battery
from plmp_gym.devices.device import Device
from plmp_gym.devices.site import Site, SiteLike, as_site, describe_site
from plmp_gym.envs.own_load import default_shares
from plmp_gym.envs.scenarios import AUTOREGRESSIVE, Correlation, Split
from plmp_gym.errors import PLMPError, UnknownOptionError, shortlist, suggest
from plmp_gym.market.network.limits import OVERLOAD_PRICE
from plmp_gym.schedules import check_arguments, describe_arguments
from plmp_gym.tariffs import Tariff, TariffLike, as_tariff
from plmp_gym.timeline import runs_of


class EnvironmentOptions(TypedDict, total=False):
    """The keyword arguments of `PLMP-ESS-v0`; see `StorageEnv` for their meaning."""

    efficiency: float
    wear_cost: float
    tariff: TariffLike | None
    errors: Literal["drawn", "measured"]
    correlation: float | Sequence[float] | Literal["autoregressive", "ar1"] | None
    forecast: Literal["summary", "coefficients", "updated"] | None
    price_delay: int | None
    limits: Literal["ignore", "enforce", "observe"]
    overload_price: float | None
    show_jumps: bool
    days: int | Literal["all"] | None
    capacity_mwh: float
    c_rate: float
    device: DeviceLike | None
    site: SiteLike | None
    load_share: float | None
    pv_share: float | None
    price_impact: bool | Literal["redispatch"]


BY_AGENT = ("capacity_mwh", "c_rate", "device", "load_share", "pv_share")
"""The options in which the prosumers of a fleet may differ."""
BILL_OPTIONS = ("device", "site", "tariff", "load_share", "pv_share")
BATTERY_OPTIONS = ("capacity_mwh", "c_rate", "efficiency", "wear_cost")
BILLED_DAYS = 7
_CHOICES = {
    "forecast": ("summary", "coefficients", "updated"),
    "errors": ("drawn", "measured"),
    "limits": ("ignore", "enforce", "observe"),
}
_BY_CASE = ("correlation", "forecast", "price_delay", "days", "load_share", "pv_share")
"""Their defaults depend on the case. So does that of `overload_price`, on its market."""
_DEFAULT_TARIFF = Tariff()


@dataclass(frozen=True)
class Options:
    """One prosumer's checked options; see `StorageEnv` for their meaning.

    The fields' own defaults are the paper's setting. `for_case` gives those of a case.
    """

    capacity_mwh: Positive = 1.0
    c_rate: Positive = 0.25
    efficiency: PositiveShare = 1.0
    wear_cost: NotNegative = 0.0
    correlation: Correlation = 0.0
    """After `for_case`, "autoregressive", a number that all variables share, or one for each."""
    forecast: str = "summary"
    price_impact: bool | str = False
    errors: str = "drawn"
    limits: str = "ignore"
    overload_price: Positive = OVERLOAD_PRICE
    price_delay: int = 0
    device: AnyDevice | None = None
    tariff: Tariff | None = None
    """None for the paper's settlement. Any option of a bill sets it."""
    load_share: NotNegative = 0.0
    pv_share: NotNegative = 0.0
    show_jumps: bool = False
    days: int = 1
    site: Site | None = None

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
        may_be_none = (*_BY_CASE, *BILL_OPTIONS, "overload_price")
        given = {k: x for k, x in options.items() if not (x is None and k in may_be_none)}
        beside_site = [name for name in (*BY_AGENT, "efficiency", "wear_cost") if name in given]
        if beside_site and "site" in given:
            raise PLMPError(
                f"{shortlist(beside_site)} cannot stand beside `site`, which has its own devices, "
                "load and PV. Give it to the site or its devices."
            )
        for_battery = [name for name in BATTERY_OPTIONS if name in given]
        if for_battery and "device" in given:
            raise PLMPError(
                f"{shortlist(for_battery)} describes the built-in battery, so it cannot stand "
                "beside `device`. Give the device its own size, efficiencies and wear."
            )
        return cls(**given)

    def __post_init__(self) -> None:
        given = vars(self)
        check_arguments(self)
        given["correlation"] = _check_correlation(self.correlation)
        for name, known in _CHOICES.items():
            check_choice(f"{name} setting" if name.endswith("s") else name, given[name], known)
        if isinstance(self.days, str) and self.days == "all":
            raise PLMPError('days="all" is for `compare`. Give an environment a number of days.')
        for name, least in ("price_delay", 0), ("days", 1):
            check_count(name, given[name], least)
            given[name] = int(given[name])
        if self.device is not None:
            given["device"] = as_device(self.device)
        if self.site is not None:
            given["site"] = as_site(self.site)
        if self.tariff is not None:
            given["tariff"] = as_tariff(self.tariff)
        elif self.device or self.site or self.has_own_load:
            given["tariff"] = _DEFAULT_TARIFF
        self._check_pricing()

    @property
    def has_own_load(self) -> bool:
        """Whether load or PV stands behind the meter."""
        return bool(self.load_share or self.pv_share)

    @property
    def has_peak_charge(self) -> bool:
        return bool(self.tariff and self.tariff.peak_price)

    @property
    def is_autoregressive(self) -> bool:
        """Whether errors follow the case's autoregression, and not AR(1)."""
        return self.correlation == AUTOREGRESSIVE

    @cached_property
    def behind_meter(self) -> Site:
        """The site, or the site of one unnamed device that the other options describe."""
        if self.site is not None:
            return self.site
        capacity_kwh = 1000 * self.capacity_mwh
        battery = Battery(capacity_kwh, capacity_kwh * self.c_rate, self.efficiency, self.wear_cost)
        return Site({"": self.device or battery})

    def data(self) -> dict[str, Any]:
        """The options as JSON data, with a device, a site or a tariff as a name or a table."""
        data = {field.name: getattr(self, field.name) for field in fields(self)}
        if isinstance(self.correlation, tuple):
            data["correlation"] = list(self.correlation)
        if self.device is not None:
            data["device"] = describe_device(self.device)
        if self.site is not None:
            data["site"] = describe_site(self.site)
        if self.tariff is not None:
            data["tariff"] = {"price": "real-time"} | describe_arguments(self.tariff)
        return data

    def arguments(self) -> dict[str, Any]:
        """The keyword arguments that make the same environment."""
        omitted: tuple[str, ...] = BATTERY_OPTIONS if self.device else ()
        if self.site:
            omitted = (*BATTERY_OPTIONS, *BY_AGENT)
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in omitted}

    def for_case(self, case: Case, bus: int, split: Split, given: set[str]) -> Self:
        """With the case's defaults for the options that were not `given`, if it can serve them."""
        defaults: dict[str, Any] = {"price_delay": int(_has_measured_price(case))}
        if case.measurements is not None:
            defaults["forecast"] = "updated"
            defaults["correlation"] = "ar1" if self.price_impact == "redispatch" else AUTOREGRESSIVE
        if self.tariff is not None:
            defaults |= default_shares(case, bus)
            devices = self.behind_meter.devices.values()
            if not any(isinstance(each, Device) and each.describes_one_day for each in devices):
                defaults["days"] = min(BILLED_DAYS, max(map(len, runs_of(case.split_days(split)))))
        chosen = {name: value for name, value in defaults.items() if name not in given}
        for name in "load_share", "pv_share":
            if getattr(self.site, name, None) is not None:
                chosen[name] = getattr(self.site, name)
        options = replace(self, **chosen)
        options._check_case(case)
        return replace(options, correlation=options._correlation_on(case))

    def _check_case(self, case: Case) -> None:
        cure = (
            'Give its groups a `forecast` in place of `germ` and `spread`, or use case="measured"'
        )
        if self.errors == "measured" and case.measurements is None:
            raise PLMPError(
                f'errors="measured" replays measurements, and case {case.name!r} has none. {cure}.'
            )
        if isinstance(self.correlation, str) and case.measurements is None:
            raise PLMPError(
                f'correlation="{self.correlation}" is fitted to measurements, and case '
                f"{case.name!r} has none. {cure}, or state a number, such as correlation=0.9."
            )
        if self.limits != "ignore":
            case.require_grid(f"limits={self.limits!r}")
        if self.price_impact == "redispatch" and case.network == "ac":
            raise PLMPError(
                f'price_impact="redispatch" needs the linear network, and case {case.name!r} has '
                'network = "ac". Use price_impact=True, or load the case with network="linear".'
            )

    def _correlation_on(self, case: Case) -> Correlation:
        given = self.correlation
        names = [variable.name for variable in case.germ.variables]
        if isinstance(given, tuple) and len(given) != len(names):
            raise PLMPError(
                f"correlation has {len(given)} values, and case {case.name!r} has {len(names)} "
                f"variables: {shortlist(names)}. Give one number, or one for each."
            )
        if given == "ar1" and case.measurements is not None:
            given = tuple(case.measurements.persistence)
        return given[0] if isinstance(given, tuple) and len(set(given)) == 1 else given

    def _check_pricing(self) -> None:
        impact = self.price_impact
        if not (isinstance(impact, bool) or (isinstance(impact, str) and impact == "redispatch")):
            raise PLMPError(f'price_impact must be True, False or "redispatch", not {impact!r}.')
        check_flag("show_jumps", self.show_jumps)
        if self.show_jumps and impact != "redispatch":
            raise PLMPError('Prices only jump under price_impact="redispatch". Drop show_jumps.')
        if impact and self.tariff is not None:
            raise PLMPError(
                f"price_impact={impact!r} is for the built-in battery under the paper's "
                f"settlement. Leave it out, or drop {shortlist(BILL_OPTIONS)}."
            )
        if impact and self.efficiency < 1:
            raise PLMPError(
                f"price_impact={impact!r} cannot be combined with an efficiency below 1, since "
                "hindsight would no longer be exact. Pass price_impact=False, or drop the losses."
            )
        if impact and self.days > 1:
            raise PLMPError(
                f"price_impact={impact!r} is for episodes of one day. Pass price_impact=False, or "
                "leave `days` out."
            )
        if impact == "redispatch" and self.limits != "ignore":
            raise PLMPError(
                f'price_impact="redispatch" cannot be combined with limits={self.limits!r}: they '
                "are two ways to keep the grid's limits, by prices and by envelopes. Drop one."
            )


def _has_measured_price(case: Case) -> bool:
    """Whether `real_time` is a measured column, such as an imbalance price."""
    if case.slack.real_time is None or case.measurements is None:
        return False
    (variable,) = case.germ.terms[case.slack.real_time.term]
    return bool(case.measurements.fitted[variable])


def _check_correlation(given: Any) -> Correlation:
    def check(value: Any) -> float:
        wanted = 'from -1 to 1, a list with one for each germ variable, "autoregressive" or "ar1"'
        return check_number("correlation", value, wanted, lambda number: abs(number) <= 1)

    if isinstance(given, str) and given in (AUTOREGRESSIVE, "ar1"):
        return given
    if isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim):
        return tuple(map(check, given))
    return check(given)
