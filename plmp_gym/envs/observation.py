"""The observation: its blocks of entries, those known a day ahead, and how a policy reads it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.model import Case
from plmp_gym.devices.device import DeviceModel
from plmp_gym.envs.options import Options
from plmp_gym.market.envelope import Envelope
from plmp_gym.problem import Value

if TYPE_CHECKING:
    from plmp_gym.envs.prosumer import Prosumer

CHARGE, TIME, PRICE, FORECAST = range(4)
BOUND = 100.0
MAGNITUDE_CENTRE = 0.8
"""E|π_Δ| of a normal price whose σ is the price scale."""
MAGNITUDE_SCALE = 0.3
"""The forecasts are many and alike. Unscaled, they drown out the three entries that matter most."""
_FEES = ("import_fee", "export_fee")
_MOST_LAID_OUT = 2**23
"""Up to 32 MB, all observations are laid out, since a short row is copied quicker in one piece."""


class Block(NamedTuple):
    """Entries of one kind."""

    published: bool
    """Whether it depends on the day and the step alone."""
    first: int | None = None
    """If it looks ahead: it has an entry for each step, from so many ahead to a day's length."""
    items: tuple[object, ...] = ()
    """If it has several values for a step: their labels."""

    @property
    def width(self) -> int:
        return len(self.items) or 1


_LIVE = Block(published=False)
_THIS_STEP = Block(published=True)
_FROM_THIS_STEP = Block(published=True, first=0)
_LATER_STEPS = Block(published=True, first=1)


class Layout:
    """`layout[name]` is the slice of a block's entries. All agents of a fleet share one.

    Attributes:
        delay: By how many steps everything that reveals the germ is late. In the parallel
            environment it is 0, since there a `price_delay` leaves the live envelope on time.
    """

    def __init__(
        self,
        case: Case,
        options: Sequence[Options],
        devices: Sequence[DeviceModel],
        *,
        parallel: bool,
    ) -> None:
        self.steps = case.steps
        self.parallel = parallel
        self.delay = 0 if parallel else options[0].price_delay
        self.blocks = _market_blocks(case, options[0], self.delay)
        if options[0].has_bill:
            self.blocks |= _bill_blocks(options, devices, self.blocks.get("expected"))
        self._slices = {}
        self.features = 0
        for name, block in self.blocks.items():
            size = block.width * (1 if block.first is None else self.steps - block.first)
            self._slices[name] = slice(self.features, self.features + size)
            self.features += size

    def __getitem__(self, name: str) -> slice:
        return self._slices[name]

    def __contains__(self, name: str) -> bool:
        return name in self._slices

    def today(self, name: str, step: int) -> slice:
        """A block's entries, without those for steps past the day's end."""
        block = self.blocks[name]
        entries = self._slices[name]
        if block.first is None:
            return entries
        return slice(entries.start, max(entries.start, entries.stop - step * block.width))

    @property
    def names(self) -> list[str]:
        """Each entry's block, then how many steps ahead it looks, then its item."""
        names = []
        for name, block in self.blocks.items():
            ahead = (
                [""] if block.first is None else map("_{}".format, range(block.first, self.steps))
            )
            items = [f"_{item}" for item in block.items] or [""]
            names += [name + steps + item for steps in ahead for item in items]
        return names

    @cached_property
    def published(self) -> IntArray:
        """The entries that depend on the day and the step alone."""
        slices = (self[name] for name, block in self.blocks.items() if block.published)
        return np.r_[tuple(slices)]

    def space(self) -> Box:
        high = np.full(self.features, BOUND, np.float32)
        high[[CHARGE, TIME]] = 1
        low = -high
        if "charge_limit" in self:
            shares = slice(self["charge_limit"].start, self["firm_discharge"].stop)
            low[shares] = 0
            high[shares] = 1
        return Box(low, high)


def _market_blocks(case: Case, options: Options, delay: int) -> dict[str, Block]:
    blocks = {"state_of_charge": _LIVE, "time": _THIS_STEP, "price": _LIVE}
    if options.forecast == "coefficients":
        blocks["coefficients"] = _LATER_STEPS._replace(items=tuple(range(1, len(case.germ.terms))))
    else:
        blocks |= {"magnitude": _LATER_STEPS, "chance_up": _LATER_STEPS}
    if options.efficiency < 1 or options.has_bill:
        blocks["day_ahead"] = _FROM_THIS_STEP
    if options.price_impact is True:
        blocks["impact"] = _THIS_STEP
    if options.price_impact == "redispatch":
        blocks |= {"price_charging": _LIVE, "price_discharging": _LIVE}
    if options.show_jumps:
        blocks |= {"jump_charging": _LIVE, "jump_discharging": _LIVE}
    if options.forecast == "updated":
        blocks["score"] = _LIVE._replace(items=tuple(each.name for each in case.germ.variables))
        blocks["expected"] = _LIVE._replace(first=0 if delay else 1)
    if options.limits != "ignore":
        blocks |= {"charge_limit": _LIVE, "discharge_limit": _LIVE}
        blocks |= {"firm_charge": _LATER_STEPS, "firm_discharge": _LATER_STEPS}
    return blocks


def _bill_blocks(
    options: Sequence[Options], devices: Sequence[DeviceModel], expected: Block | None
) -> dict[str, Block]:
    """The own load, and those data of the devices and the tariff that vary."""
    blocks: dict[str, Block] = {}
    if any(each.has_own_load for each in options):
        blocks |= {"own_load": _LIVE, "mean_own_load": _FROM_THIS_STEP}
        if expected is not None:
            blocks["expected_own_load"] = expected
    blocks |= {"lowest_soc": _THIS_STEP, "highest_soc": _THIS_STEP}
    if any(np.any(each.uncontrolled) for each in devices):
        # An envelope lies around the uncontrolled action, so its later values matter there.
        blocks["uncontrolled"] = _THIS_STEP if options[0].limits == "ignore" else _FROM_THIS_STEP
    for name in devices[0].schedules:
        if _varies([each.schedules[name] for each in devices]):
            blocks[name] = _FROM_THIS_STEP
    if _varies([each.final_soc for each in devices]):
        blocks["final_soc"] = _THIS_STEP
    for name in _FEES:
        if np.ptp(getattr(options[0].tariff, name)):
            blocks[name] = _FROM_THIS_STEP
    return blocks


def _varies(by_agent: Sequence[Value]) -> bool:
    return any(np.ndim(value) for value in by_agent) or len(set(by_agent)) > 1


class DayAheadTable:
    """The published blocks, tabulated once. A row is a day of one kind of prosumer."""

    def __init__(self, layout: Layout, series: dict[str, FloatArray]) -> None:
        """`series` has each block's values [row, step·item]."""
        self.layout = layout
        self._series = series
        self._rows = len(next(iter(series.values())))
        self._time = np.linspace(-1, 1, layout.steps + 1)

    @classmethod
    def of(cls, prosumer: Prosumer) -> DayAheadTable:
        series = {
            name: values.reshape(len(values), -1).astype(np.float32).clip(-BOUND, BOUND)
            for name, values in _published_series(prosumer).items()
        }
        return cls(prosumer.layout, series)

    @classmethod
    def join(cls, tables: Sequence[DayAheadTable]) -> DayAheadTable:
        first = tables[0]
        if len(tables) == 1:
            return first
        series = {name: np.vstack([t._series[name] for t in tables]) for name in first._series}
        return cls(first.layout, series)

    def at(self, step: int, rows: IntArray) -> FloatArray:
        """[*rows, feature] New observations, with 0 in the live entries.

        `step` may be the one after the day's last.
        """
        whole = self._whole
        return whole[step].take(rows, axis=0) if whole else self._lay_out(step, rows)

    def row(self, step: int, row: int) -> FloatArray:
        """`at`, quicker for a single row."""
        whole = self._whole
        return whole[step][row].copy() if whole else self._lay_out(step, row)

    @cached_property
    def _whole(self) -> list[FloatArray]:
        """[step + 1][row, feature], or nothing if that is too large."""
        if len(self._time) * self._rows * self.layout.features > _MOST_LAID_OUT:
            return []
        return [self._lay_out(step, np.arange(self._rows)) for step in range(len(self._time))]

    def _lay_out(self, step: int, rows: int | IntArray) -> FloatArray:
        layout = self.layout
        observations = np.zeros((*np.shape(rows), layout.features), np.float32)
        observations[..., TIME] = self._time[step]
        if step == layout.steps:
            return observations
        for name, series in self._series.items():
            block = layout.blocks[name]
            entries = layout.today(name, step)
            start = (step + (block.first or 0)) * block.width
            observations[..., entries] = series[rows, start : start + entries.stop - entries.start]
        return observations


def _published_series(prosumer: Prosumer) -> dict[str, FloatArray]:
    """Each published block [day, step, ...], scaled as it is observed."""
    prices = prosumer.prices
    layout = prosumer.layout
    series = {}
    if "coefficients" in layout:
        series["coefficients"] = prices.delta / prices.scale
    else:
        magnitude, chance_up = prices.forecast()
        series["magnitude"] = MAGNITUDE_SCALE * (magnitude / prices.scale - MAGNITUDE_CENTRE)
        series["chance_up"] = 2 * chance_up - 1
    if "day_ahead" in layout:
        centre, unit = day_ahead_scaling(prosumer)
        series["day_ahead"] = (prices.day_ahead - centre) / unit
    if prosumer.impact is not None:
        series["impact"] = prosumer.impact / prices.scale
    if "firm_charge" in layout:
        series["firm_charge"] = prosumer.firm.charge
        series["firm_discharge"] = prosumer.firm.discharge
    if prosumer.own_load is not None:
        series["mean_own_load"] = prosumer.own_load[..., 0]
    shape = prices.day_ahead.shape
    for name, table in _device_and_fees(prosumer).items():
        if name in layout:
            series[name] = np.broadcast_to(table, shape[::-1]).T
    return series


def _device_and_fees(prosumer: Prosumer) -> dict[str, Value]:
    """Each broadcasts to [step, day]."""
    device = prosumer.device
    return device.schedules | {
        "demand_mw": device.schedules["demand_mw"] / prosumer.power_mw,
        "lowest_soc": 2 * device.bounds.soc_min - 1,
        "highest_soc": 2 * device.bounds.soc_max - 1,
        "final_soc": 2 * device.final_soc - 1,
        "uncontrolled": device.uncontrolled,
        "import_fee": prosumer.rates.import_fee / prosumer.prices.scale,
        "export_fee": prosumer.rates.export_fee / prosumer.prices.scale,
    }


def day_ahead_scaling(prosumer: Prosumer) -> tuple[float, float]:
    """The centre and the unit of the observed day-ahead prices, per MWh.

    With a bill they share the delta price's unit, so that the two add up. Otherwise they only price
    the losses: the unit is the price at which a round trip loses one price scale, or a typical
    price if that is more.
    """
    prices = prosumer.prices
    training = prices.day_ahead[prosumer.market.case.split_days("train")]
    if prosumer.options.has_bill:
        return float(training.mean()), prices.scale
    typical = float(np.sqrt((training**2).mean()))
    return 0.0, max(prices.scale / (1 - prosumer.options.efficiency), typical)


class Reading:
    """A batch of observations [batch, feature] of one step. Prices are in the price scale."""

    def __init__(self, observations: FloatArray, layout: Layout) -> None:
        self.observations = observations
        self.layout = layout
        self.steps = layout.steps
        self.step = int(step_of(observations[0], self.steps))
        self.state_of_charge = (observations[:, CHARGE].astype(float) + 1) / 2
        self.price = observations[:, PRICE].astype(float)

    def __getitem__(self, name: str) -> FloatArray:
        """[batch, entry] A block, without the entries for steps past the day's end."""
        return self.observations[:, self.layout.today(name, self.step)].astype(float)

    @property
    def envelope(self) -> Envelope:
        """Each [batch], as it is in force at this step."""
        return Envelope(self["charge_limit"][:, 0], self["discharge_limit"][:, 0])

    def summary(self) -> tuple[FloatArray, FloatArray]:
        """E|π_Δ| and Pr(π_Δ > 0), each [batch, step still to come]."""
        magnitude = self["magnitude"] / MAGNITUDE_SCALE + MAGNITUDE_CENTRE
        return magnitude, (self["chance_up"] + 1) / 2

    def day_ahead(self, prosumer: Prosumer) -> FloatArray:
        """[batch, this step and those to come] Per MWh; 0 where it is not shown or paid."""
        if "day_ahead" not in self.layout:
            return np.zeros((len(self.price), self.steps - self.step))
        centre, unit = day_ahead_scaling(prosumer)
        return centre + self["day_ahead"] * unit


def step_of(observations: FloatArray, steps: int) -> IntArray:
    """[...] The step of the day that observations [..., feature] show."""
    return np.rint((observations[..., TIME] + 1) * steps / 2).astype(int)
