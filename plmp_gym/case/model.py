"""A case with every file read and every name resolved: all that clearing needs, as arrays."""

import math
import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from plmp_gym.arrays import BoolArray, FloatArray, IntArray, read_only
from plmp_gym.case.autoregression import Autoregression, empirical_scores
from plmp_gym.case.clock import WallClock
from plmp_gym.case.distributions import normal_quantiles
from plmp_gym.case.feeder import Feeder
from plmp_gym.case.germ import Germ
from plmp_gym.case.weights import Steps, Weights
from plmp_gym.checks import is_whole
from plmp_gym.errors import PLMPError, suggest

SPLITS = ("train", "test", "all")

Varying = float | FloatArray
"""A number, or an array [day, step] if it follows a column. `Case.at_steps` reads both."""


def held_out(days: int, first_test_day: int | None = None) -> BoolArray:
    """[day] Whether it is a test day: all from the first one on, or else every fifth week."""
    if first_test_day is not None:
        return np.arange(days) >= first_test_day
    return np.arange(days) // 7 % 5 == 4


def _on_days(value: Varying, days: slice) -> Varying:
    return value[days] if isinstance(value, np.ndarray) else value


@dataclass(frozen=True, eq=False)
class Demand:
    """Net demand, factored: at [day, step, node, k] it is Σ_group weight · p_mw (or q_mvar).

    PV is negative demand, and the elements that stay constant form one group of their own.
    """

    names: tuple[str, ...]
    """[group] Such as "load 1", "pv 1" or "constant", counted as in the case file."""
    p_mw: FloatArray
    """[group, node]"""
    q_mvar: FloatArray
    """[group, node]"""
    weights: Weights
    """[day, step, group, k] The profile times its response to the germ, in the basis."""
    missed_variance: FloatArray
    """[group] The share of the group's variance that the basis does not hold."""


@dataclass(frozen=True, eq=False)
class Generator:
    """A dispatchable generator. Its costs apply to power in per unit, as in the case file."""

    bus: int
    p_mw: tuple[Varying, Varying]
    """The lower end is nowhere above the upper, but the two may meet at some steps."""
    q_mvar: tuple[float, float]
    linear: Varying
    quadratic: float
    variance: float

    def select_days(self, days: slice) -> "Generator":
        p_mw = _on_days(self.p_mw[0], days), _on_days(self.p_mw[1], days)
        return replace(self, p_mw=p_mw, linear=_on_days(self.linear, days))


@dataclass(frozen=True, eq=False)
class Plant:
    """A PV plant that can be curtailed. Its whole output is part of `Demand`.

    It has p_mw · weight[group] and q_mvar · weight[q_group], and gives up one share of both. The
    costs apply to the active power that it gives up, in per unit.
    """

    bus: int
    p_mw: float
    """Positive for generation."""
    q_mvar: float
    group: int
    q_group: int
    """The same as `group`, unless Q follows a column of its own."""
    linear: Varying
    quadratic: float
    variance: float

    def select_days(self, days: slice) -> "Plant":
        return replace(self, linear=_on_days(self.linear, days))


@dataclass(frozen=True, eq=False)
class Measurements:
    """What happened on each day of a case with a `forecast` or a measured `real_time` price."""

    germ: FloatArray
    """[day, step, variable] Raw. A variable of `[germ]` is at its mean."""
    persistence: FloatArray
    """[variable] The correlation of its normal score from step to step; 0 for those of `[germ]`."""
    fitted: BoolArray
    """[variable] Whether it was made from the errors. These follow those of `[germ]`."""
    weight: FloatArray
    """[day, step, group] Each group's measured weight, or else its weight at `germ`."""
    held_out: BoolArray
    """[day] Whether it is a test day, to which nothing was fitted."""

    def select_days(self, days: slice) -> "Measurements":
        return replace(
            self, germ=self.germ[days], weight=self.weight[days], held_out=self.held_out[days]
        )


@dataclass(frozen=True, eq=False)
class RealTimePrice:
    """The upstream real-time price, c(ξ) = `Slack.linear` + std · Ψ_term(ξ), per MWh."""

    term: int
    """The k of its one coefficient beside the mean: a variable's first polynomial."""
    std: FloatArray
    """[day, step] c_k, per MWh."""


@dataclass(frozen=True, eq=False)
class Slack:
    """The upstream market's cost, for the import in per unit."""

    linear: FloatArray
    """[day, step] The day-ahead price, per MWh."""
    quadratic: float
    variance: float
    real_time: RealTimePrice | None = None
    """None if the upstream price is certain."""

    def select_days(self, days: slice) -> "Slack":
        real_time = self.real_time and replace(self.real_time, std=self.real_time.std[days])
        return replace(self, linear=self.linear[days], real_time=real_time)


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A grid, its uncertain demand, its generators and the market's rules.

    Make one with `load_case`, and pass it to `clear` or as an environment's `case`. It cannot be
    changed, and its arrays are read-only. Public are the attributes below, `select_days`,
    `split_days` and `wall_clock`.

    Attributes:
        name: What messages and reports call it.
        days: The number of days.
        steps: The number of steps in a day.
        step_minutes: The length of a step, in minutes.
        day_starts: The hour at which each day begins. Days keep one length, so after a clock
            change they begin an hour off on the wall clock.
        timezone: The IANA zone of the wall clock, if the case file or a table's entry names one.
        example_day: The day that figures show, counted from 0.
        default_bus: Where a storage stands unless `bus` is given, as the grid's own index.
        risk: ε, the accepted chance of breaking each limit.
        has_prices: False for a case with neither a grid nor a `[slack]`, such as one home's meter.
            Its market's prices are all 0, so a tariff must give them.
        notes: What reading the case dropped, filled or found doubtful.

    Examples:
        >>> from plmp_gym import load_case
        >>> case = load_case("balancing")
        >>> case.days, case.steps, case.step_minutes
        (366, 24, 60)
    """

    name: str
    feeder: Feeder
    germ: Germ
    demand: Demand
    slack: Slack
    generators: tuple[Generator, ...]
    base_mva: float
    """The unit of power in every cost."""
    risk: float
    margin: str
    """The rule for `gamma`: "gaussian" or "robust"."""
    voltage_pu: tuple[float, float]
    flow_limit: str
    """The shape that stands in for a rating's circle: "box", "polygon" or "paper"."""
    start: str
    """The first step's start in ISO form, with a UTC offset if one is known."""
    step_minutes: int
    example_day: int
    default_bus: int
    notes: tuple[str, ...] = ()
    network: str = "linear"
    """The grid's model: "linear" or "ac"."""
    infeasible: str = "error"
    """What becomes of a step that cannot clear: "error" or "relax"."""
    curtailable: tuple[Plant, ...] = ()
    measurements: Measurements | None = None
    first_test_day: int | None = None
    """The day of `test_from`. Without it, every fifth week is for testing."""
    back_off: float = 0.0
    """What clearing and envelopes keep free: this share of a flow limit, or p.u. of voltage."""
    inherited_autoregression: Autoregression | None = None
    """After `select_days`, that of the whole case, which the days that are left could not give."""
    timezone: str | None = None
    clock: WallClock = field(default=WallClock())
    """The wall clock, beside the fixed clock of `start`."""
    has_prices: bool = True
    source_key: str | None = field(default=None, init=False)
    """The hash of the files that the case was read from. `replace` drops it, as it must."""

    def __getstate__(self) -> dict[str, Any]:
        # A copy's arrays can be written to, so it no longer stands for the files.
        return vars(self) | {"source_key": None}

    def __repr__(self) -> str:
        return (
            f"Case({self.name!r}, {len(self.feeder.buses)} buses, {self.days} days of "
            f"{self.steps} steps, {len(self.generators)} generators)"
        )

    @property
    def days(self) -> int:
        """The number of days."""
        return int(self.demand.weights.series.shape[0])

    @property
    def steps(self) -> int:
        """The number of steps in a day."""
        return int(self.demand.weights.series.shape[1])

    @property
    def day_starts(self) -> int:
        """The hour at which each day begins, and the one before it ends."""
        return self.time(0).hour

    @property
    def gamma(self) -> float:
        """Γ: how many standard deviations each quantity keeps from its limits."""
        if self.margin == "robust":
            return math.sqrt((1 - self.risk) / self.risk)
        return -float(normal_quantiles([self.risk])[0])

    @property
    def used_terms(self) -> IntArray:
        """The k at which any quantity can be other than 0, ascending. The mean is always one."""
        terms = {0, *self.demand.weights.term.tolist()}
        if self.slack.real_time is not None:
            terms.add(self.slack.real_time.term)
        return np.array(sorted(terms))

    def time(self, index: int | np.integer[Any]) -> datetime:
        """The start of a step, counted through all days, on the fixed clock of `start`."""
        elapsed = timedelta(minutes=self.step_minutes * int(index))
        return datetime.fromisoformat(self.start) + elapsed

    @property
    def start_seconds(self) -> int:
        """The first step's start, in seconds since 1970 on its fixed clock."""
        return round(self.time(0).replace(tzinfo=UTC).timestamp())

    def wall_clock(self) -> NDArray[np.datetime64]:
        """When each step starts in local time, which follows the clock changes.

        Those come from the `timezone`, or else from a table's changing UTC offsets.

        Returns:
            An array [day, step] of `datetime64[s]`.

        Examples:
            >>> from plmp_gym import load_case
            >>> case = load_case("balancing", timezone="Europe/Berlin")
            >>> print(case.wall_clock()[[0, 180], 12])
            ['2016-01-01T12:00:00' '2016-06-29T13:00:00']
        """
        elapsed = 60 * self.step_minutes * np.arange(self.days * self.steps)
        wall = self.clock.from_fixed(self.start_seconds + elapsed)
        return wall.astype("datetime64[s]").reshape(self.days, self.steps)

    def step_range(self, day: int | None) -> slice:
        """The steps of one day, or of all, counted through all days."""
        if day is None:
            return slice(0, self.days * self.steps)
        if not is_whole(day) or not 0 <= day < self.days:
            raise PLMPError(
                f"Case {self.name!r} has days 0 to {self.days - 1}, and no day {day!r}."
            )
        return slice(int(day) * self.steps, (int(day) + 1) * self.steps)

    def at_steps(self, values: Sequence[Varying], steps: Steps) -> FloatArray:
        """[step, value] Numbers and columns alike, as of all generators' `linear`. Read-only."""
        count = len(np.arange(self.days * self.steps)[steps])
        if not any(isinstance(value, np.ndarray) for value in values):
            return np.broadcast_to(np.array(values, float), (count, len(values)))
        table = np.empty((len(values), count))
        for row, value in zip(table, values, strict=True):
            row[:] = value.reshape(-1)[steps] if isinstance(value, np.ndarray) else value
        return read_only(table.T)

    def upstream_price(self, steps: Steps, terms: IntArray | None = None) -> FloatArray:
        """[step, k] The upstream price's c_k per MWh, for all k or for the ascending `terms`."""
        if terms is None:
            terms = np.arange(len(self.germ.terms))
        day_ahead = self.slack.linear.reshape(-1)[steps]
        coefficients = np.zeros((len(day_ahead), len(terms)))
        coefficients[:, terms == 0] = day_ahead[:, None]
        if (real_time := self.slack.real_time) is not None:
            coefficients[:, terms == real_time.term] = real_time.std.reshape(-1)[steps][:, None]
        return coefficients

    @cached_property
    def measured_scores(self) -> FloatArray:
        """[day, step, variable] The measured germ's normal scores; 0 for those of `[germ]`."""
        assert self.measurements is not None
        germ = self.measurements.germ
        scores = np.zeros(germ.shape)
        for i in np.flatnonzero(self.measurements.fitted):
            scores[..., i] = empirical_scores(self.germ.variables[i], germ[..., i])
        return read_only(scores)

    @cached_property
    def autoregression(self) -> Autoregression:
        """The model of the measured errors, fitted to training days when it is first needed."""
        if self.inherited_autoregression is not None:
            return self.inherited_autoregression
        assert self.measurements is not None
        is_training = np.isin(np.arange(self.days), self.split_days("train"))
        return Autoregression.fit(self.measured_scores, self.measurements.fitted, is_training)

    @property
    def has_grid(self) -> bool:
        """Whether there is any branch. A case with no `grid` is one bus with no limits."""
        return bool((self.feeder.parent >= 0).any())

    def require_grid(self, purpose: str) -> None:
        """Refuse what makes no sense on a single bus, such as "A map of the grid"."""
        if not self.has_grid:
            raise PLMPError(
                f"{purpose} needs a grid, and case {self.name!r} is a single bus with no limits. "
                "Give its case file a `grid`."
            )

    @property
    def has_test_days(self) -> bool:
        """Whether there are both training and test days. If not, all days serve as both."""
        return 0 < int(self._held_out.sum()) < self.days

    def split_days(self, split: str | Sequence[int] | IntArray) -> IntArray:
        """The days that a split stands for.

        Args:
            split: "train", "test", "all", or a list of day numbers. Test days are those from the
                case's `test_from` on, or else every fifth week. A case with no test days, or with
                nothing else, gives all of its days for both.

        Returns:
            The day numbers, counted from 0.

        Examples:
            >>> from plmp_gym import load_case
            >>> load_case("balancing").split_days("test")[:8].tolist()
            [28, 29, 30, 31, 32, 33, 34, 63]
        """
        if not isinstance(split, str):
            return self._listed_days(split)
        if split not in SPLITS:
            raise PLMPError(f"There is no split {split!r}. {suggest(split, SPLITS)}")
        if split == "all" or not self.has_test_days:
            return np.arange(self.days)
        return np.flatnonzero(self._held_out == (split == "test"))

    def _listed_days(self, split: Sequence[int] | IntArray) -> IntArray:
        is_list = np.iterable(split) and not isinstance(split, bytes | dict)
        days = list(split) if is_list else []
        if not days or not all(is_whole(day) for day in days):
            raise PLMPError(
                f'`split` must be "train", "test", "all" or a list of day numbers such as [0, 7], '
                f"not {reprlib.repr(split)}."
            )
        return self.check_days(days)

    @property
    def _held_out(self) -> BoolArray:
        # Fitted errors tie the split to the dates, so `select_days` must not count weeks anew.
        if self.measurements is not None:
            return self.measurements.held_out
        return held_out(self.days, self.first_test_day)

    def check_days(self, days: ArrayLike) -> IntArray:
        """A user's day, or days, as an array."""
        for day in set(np.ravel(days).tolist()):
            self.step_range(day)
        return np.array(days, int)

    def check_germ(self, germ: object, days: int = 1) -> FloatArray:
        """A user's raw germ for so many days, as an array [..., step, variable]."""
        steps = days * self.steps
        names = [variable.name for variable in self.germ.variables]
        wanted = f"finite numbers shaped [..., {steps} steps, {len(names)} variables {names}]"
        if days > 1:
            wanted += f", since `days` is {days}"
        try:
            values = np.asarray(germ, float)
        except (TypeError, ValueError) as error:
            raise PLMPError(f"The germ must be {wanted}: {error}") from error
        if values.shape[-2:] != (steps, len(names)) or not np.isfinite(values).all():
            raise PLMPError(f"The germ, of shape {values.shape}, must be {wanted}.")
        return values

    def select_days(self, start: int, stop: int) -> "Case":
        """Cut the case to a range of its days. Nothing is fitted anew.

        Args:
            start: The first day to keep, counted from 0.
            stop: The first day after those to keep.

        Returns:
            A case whose day 0 is `start`. With measurements or `test_from`, test days stay test
            days. Otherwise the weeks are counted anew.

        Examples:
            >>> from plmp_gym import load_case
            >>> load_case("balancing").select_days(7, 21).days
            14
        """
        if not (is_whole(start) and is_whole(stop) and 0 <= start < stop <= self.days):
            raise PLMPError(
                f"Case {self.name!r} has days 0 to {self.days - 1}, so days {start} up to {stop} "
                "cannot be selected."
            )
        days = slice(start, stop)
        autoregression = None
        if self.measurements is not None:
            autoregression = self.autoregression.after(self.measured_scores[:start])
        has_example_day = start <= self.example_day < stop
        return replace(
            self,
            demand=replace(self.demand, weights=self.demand.weights.select_days(days)),
            slack=self.slack.select_days(days),
            generators=tuple(generator.select_days(days) for generator in self.generators),
            curtailable=tuple(plant.select_days(days) for plant in self.curtailable),
            measurements=self.measurements and self.measurements.select_days(days),
            inherited_autoregression=autoregression,
            first_test_day=None if self.first_test_day is None else self.first_test_day - start,
            start=self.time(start * self.steps).isoformat(),
            example_day=self.example_day - start if has_example_day else 0,
        )
