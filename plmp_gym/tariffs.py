"""`Tariff`: what a prosumer pays at its meter, and its prices on the steps of a case."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.checks import (
    NotNegative,
)
from plmp_gym.errors import PLMPError, suggest
from plmp_gym.schedules import (
    Schedule,
    check_arguments,
    check_schedule,
    first_place,
    from_arguments,
    tabulate_local,
)

_MARKET_PRICES = ("real-time", "day-ahead")
_SCHEDULES = ("price", "import_fee", "export_fee", "export_price")


@dataclass(frozen=True, eq=False)
class Tariff:
    """What a prosumer pays for the power x at its meter, positive when it buys.

    The meter reads the devices' power, plus the prosumer's own load, less its PV output. In a step
    of Δt hours,

        bill = Δt · ((price + import_fee) · x⁺ − (price − export_fee) · x⁻)

    A step's profit is the uncontrolled devices' bill and wear, less the agent's. Each price and fee
    may be a number, an array `[step]` or 24 hourly values, which keep their local times of day
    across a clock change, an array `[day, step]`, or a pandas Series indexed by time.

    Args:
        price: "real-time" or "day-ahead" for that whole price at the bus, or your own, in currency
            per MWh.
        import_fee: In currency for each MWh bought, such as network charges and taxes.
        export_fee: In currency for each MWh sold. A feed-in premium is negative.
        export_price: What an exported MWh earns, in place of `price − export_fee`. It may exceed
            the import price.
        peak_price: In currency for each MW of a calendar month's highest import in a step. An
            episode that covers part of a month pays that part's share.

    Returns:
        A tariff for the `tariff` option of an environment, `compare` or `train`.

    Examples:
        >>> import gymnasium as gym
        >>> import plmp_gym
        >>> env = gym.make("PLMP-ESS-v0", tariff=plmp_gym.Tariff(price=100, export_price=30))
        >>> observation, info = env.reset(seed=0)
        >>> env.step([1.0])[4]["bill"]  # a quarter of a MWh at 100
        25.0
    """

    price: Literal["real-time", "day-ahead"] | Schedule = "real-time"
    import_fee: Schedule = 0.0
    export_fee: Schedule = 0.0
    export_price: Schedule | None = None
    peak_price: NotNegative = 0.0

    def __post_init__(self) -> None:
        given = vars(self)
        if isinstance(self.price, str) and self.price not in _MARKET_PRICES:
            raise PLMPError(
                f"There is no tariff price {self.price!r}. {suggest(self.price, _MARKET_PRICES)} "
                "A flat price is a number, as in Tariff(price=80)."
            )
        for name in _SCHEDULES:
            is_market = name == "price" and not self.has_own_price
            is_unset = name == "export_price" and self.export_price is None
            if not (is_market or is_unset):
                given[name] = _checked(name, given[name])
        check_arguments(self)
        if self.export_price is not None and self._has("export_fee"):
            raise PLMPError("export_price takes the place of export_fee. Give only one of the two.")

    @property
    def has_own_price(self) -> bool:
        """Whether the price is the tariff's own, and not the market's."""
        return not isinstance(self.price, str)

    @property
    def leaves_export_open(self) -> bool:
        """Whether it names a retail price alone, which an export hardly ever earns."""
        has_fee = self._has("import_fee") or self._has("export_fee")
        return self.has_own_price and self.export_price is None and not has_fee

    def _has(self, fee: str) -> bool:
        value = getattr(self, fee)
        return bool(np.any(value.values if isinstance(value, _Dated) else value))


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


def own_series(tariff: Tariff, case: Case) -> dict[str, FloatArray]:
    """[time] By name, the prices and fees that the tariff itself gives."""
    series = {}
    for name in _SCHEDULES:
        value = getattr(tariff, name)
        if isinstance(value, _Dated):
            series[name] = value.on(case, name)
        elif not isinstance(value, str | None):
            series[name] = tabulate_local(f"The tariff's {name}", value, case)
    pays_twice = series["import_fee"] + series["export_fee"] < 0
    if pays_twice.any() and tariff.export_price is None:
        place = "" if pays_twice.all() else first_place(pays_twice.reshape(case.days, -1))
        raise PLMPError(
            f"import_fee + export_fee is negative{place}, so selling would earn more than buying "
            "costs. Raise one of the two. If that is meant, give `export_price`."
        )
    return series


@dataclass(frozen=True, eq=False)
class _Dated:
    """A Series. Each value holds until the next, and the last as long as the one before."""

    seconds: IntArray
    """Since 1970: in UTC if it `has_zone`, and else on the wall clock."""
    values: FloatArray
    has_zone: bool
    local_seconds: IntArray
    """On its own wall clock, for a case that knows no UTC offset."""

    def on(self, case: Case, name: str) -> FloatArray:
        """[time] Each step's mean."""
        offset = case.time(0).utcoffset()
        step_seconds = 60 * case.step_minutes
        if self.has_zone and offset is not None:
            stamps = self.seconds
            first = case.start_seconds - round(offset.total_seconds())
            starts = first + step_seconds * np.arange(case.days * case.steps)
        else:
            stamps = np.maximum.accumulate(self.local_seconds)
            starts = case.wall_clock().astype(int).ravel()
        ends = np.append(stamps[1:], 2 * stamps[-1] - stamps[-2])
        is_outside = (starts < stamps[0]) | (starts + step_seconds > ends[-1])
        if is_outside.any():
            raise PLMPError(
                f"The tariff's {name} has no value at {case.time(int(is_outside.argmax()))}, which "
                f"is a step of case {case.name!r}. Extend the Series, or cut the case's days."
            )
        edges = np.append(stamps[0], ends)
        area = np.append(0, np.cumsum(self.values * np.diff(edges)))
        covered = np.interp(starts + step_seconds, edges, area) - np.interp(starts, edges, area)
        # A step within one value takes it exactly, so that rounding leaves equal prices equal.
        held = np.searchsorted(ends, starts, "right")
        is_within = starts + step_seconds <= ends[held]
        return np.where(is_within, self.values[held], covered / step_seconds)


def _checked(name: str, given: Any) -> Any:
    """A schedule, or a Series that is indexed by time."""
    if isinstance(given, _Dated):
        return given
    index = getattr(given, "index", None)
    if not hasattr(index, "tz_localize"):
        return check_schedule(name, given)
    series = given.sort_index(kind="stable")
    if series.ndim != 1 or len(series) < 2 or series.index.hasnans:
        raise PLMPError(f"{name} must be a Series with two or more values, each at a time.")
    if series.isna().any():
        raise PLMPError(f"{name} is NaN at {series.isna().idxmax()}. Fill it, as with `.ffill()`.")
    if series.index.has_duplicates:
        raise PLMPError(
            f"{name} has {series.index[series.index.duplicated()][0]} twice. Drop one of the two, "
            "or give the index its time zone if a clock change repeats that hour."
        )
    values = np.asarray(check_schedule(name, series.to_numpy()))
    seconds = series.index.as_unit("s").asi8
    local_seconds = series.index.tz_localize(None).as_unit("s").asi8
    return _Dated(seconds, values, series.index.tz is not None, local_seconds)
