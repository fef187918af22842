"""An episode so far, as text or as a frame of video.

Both show the day's published price distributions, and of the realised prices only the past ones.
With `limits`, they show the envelope in force so far, and the firm one for the whole day. With a
bill, they show the whole price, the uncontrolled power, when the device is away, and the bounds on
its state of charge.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg

from plmp_gym.arrays import BoolArray, FloatArray
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.simulator import Simulator
from plmp_gym.market.envelope import Envelope
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, held, value_range
from plmp_gym.problem import Value

_FRAME_IN = (6.4, 4.8)
"""640 × 480 pixels: video codecs want multiples of 16."""
_FAN_LETTERS = 25
_LARGEST_IN_KW = 0.1
"""A household's device, of less than so many MW, is shown in kW."""


def render(mode: str, simulator: Simulator) -> FloatArray | str:
    """For "ansi" a table with a row for each step, and else a `uint8` frame [480, 640, 3]."""
    prosumer = simulator.spec.prosumers[0]
    day = _Day(prosumer, simulator.day)
    history: FloatArray = np.array(simulator.history).reshape(-1, 3)
    allowed = day.allowed_power(simulator)
    if mode == "ansi":
        return _as_text(day, history, allowed)
    scene = _SCENES.get(prosumer)
    if scene is None or scene.day != simulator.day:
        scene = _SCENES[prosumer] = _Scene(day)
    return scene.frame(day, history, allowed)


@dataclass(frozen=True)
class _Day:
    """What is known of a day when it begins. Powers are in `power_unit`."""

    prosumer: Prosumer
    number: int

    @property
    def has_bill(self) -> bool:
        return self.prosumer.options.has_bill

    @property
    def title(self) -> str:
        case = self.prosumer.market.case
        date = style.date_of(case, self.number)
        return f"{case.name}, bus {self.prosumer.prices.bus}, {date} (day {self.number})"

    @property
    def price_name(self) -> str:
        return "Price" if self.has_bill else "Delta price"

    @property
    def power_unit(self) -> str:
        return "kW" if self.has_bill and self.prosumer.power_mw < _LARGEST_IN_KW else "MW"

    @property
    def per_mw(self) -> float:
        return 1000 if self.power_unit == "kW" else 1

    @property
    def rated_power(self) -> float:
        return self.prosumer.power_mw * self.per_mw

    def series(self, table: Value) -> FloatArray:
        """[step] Of a float, or of a table [step, day]."""
        case = self.prosumer.market.case
        return np.broadcast_to(table, (case.steps, case.days))[:, self.number]

    @property
    def mean_price(self) -> FloatArray:
        """[step] What is paid beside the delta price."""
        return self.series(self.prosumer.rates.price)

    @cached_property
    def bands(self) -> Bands:
        coefficients = np.c_[self.mean_price, self.prosumer.prices.delta[self.number]]
        return Bands.of(self.prosumer.market.case.germ, coefficients)

    @cached_property
    def price_range(self) -> tuple[float, float]:
        """From what is known in advance, so that the axis gives no price away."""
        impact = 0 if self.prosumer.impact is None else self.prosumer.impact[self.number]
        return value_range(np.array([self.bands.bounds - impact, self.bands.bounds + impact]))

    @property
    def away(self) -> BoolArray:
        """[step] Whether the device can neither charge nor discharge."""
        bounds = self.prosumer.device.bounds
        return self.series(bounds.power_min) == self.series(bounds.power_max)

    @property
    def soc_bounds(self) -> tuple[FloatArray, FloatArray]:
        """Each [step] The device's own bounds after the step."""
        schedules = self.prosumer.device.schedules
        return self.series(schedules["soc_min"]), self.series(schedules["soc_max"])

    def allowed_power(self, simulator: Simulator) -> FloatArray | None:
        """[(lowest, highest), step] By the envelope in force where it is known, else the firm."""
        prosumer = self.prosumer
        if not prosumer.has_envelope:
            return None
        shares = np.array([each[self.number] for each in prosumer.firm])
        known = max(simulator.step + 1 - prosumer.layout.delay, 0)
        shares[:, :known] = np.array(simulator.spec.envelope(simulator.episodes))[:, :known, 0, 0]
        stages = prosumer.stage(
            self.number, np.arange(prosumer.steps), 0.0, None, Envelope(*shares)
        )
        return np.array(stages.bounds[:2]) * self.rated_power + 0.0


class _Scene:
    """A day's figure. What stays the same all day is drawn once, since text is slow to draw."""

    def __init__(self, day: _Day) -> None:
        self.day = day.number
        self.hours = np.linspace(0, 24, day.prosumer.steps + 1)
        figure, (price, power, charge) = style.new_figure(
            3, 1, _FRAME_IN, sharex=True, height_ratios=[2.2, 1, 1]
        )
        # A fixed layout, so that the axes don't jump from one day to the next.
        figure.set_layout_engine(None)
        bottom = 0.2 if day.has_bill else 0.16
        figure.subplots_adjust(left=0.17, right=0.97, bottom=bottom, top=0.92, hspace=0.15)
        entries = day.bands.draw(price, self.hours, line_pt=0.8)
        self.price_range = day.price_range
        can_discharge = np.any(day.prosumer.device.bounds.power_min)
        power_range = day.rated_power * np.array([-1.15 if can_discharge else -0.1, 1.15])
        price.set(ylabel=f"{day.price_name}\n(per MWh)", ylim=self.price_range)
        power.set(ylabel=f"Charging\n({day.power_unit})", ylim=power_range)
        charge.set(ylabel="State of\ncharge (%)", ylim=(-6, 106), yticks=[0, 50, 100])
        style.hour_axis(charge, day.prosumer.market.case.day_starts)
        if day.has_bill:
            entries |= self._draw_device(day, power, charge)

        (self.price,) = price.plot([], [], "o-", color=style.RED, ms=3.5, lw=1, animated=True)
        (self.power,) = power.step([], [], where="post", color=style.INK, animated=True)
        (self.charge,) = charge.plot([], [], "o-", color=style.BLUE, ms=2.5, animated=True)
        self.envelope = []
        if day.prosumer.has_envelope:
            line: dict[str, Any] = style.LIMIT_LINE | {"color": style.GREEN, "animated": True}
            self.envelope = power.step([], [], [], [], where="post", **line)
            entries["envelope"] = self.envelope[0]
        style.add_title(figure, day.title)
        style.add_legend(figure, {"realised": self.price} | entries)
        figure.align_ylabels()
        self.canvas = FigureCanvasAgg(figure)
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(figure.bbox)

    def _draw_device(self, day: _Day, power: Axes, charge: Axes) -> dict[str, Any]:
        """Draw what is known of the device, and return the legend's entries for it."""
        entries: dict[str, Any] = {}
        if np.any(day.prosumer.device.uncontrolled):
            uncontrolled = held(day.series(day.prosumer.device.uncontrolled) * day.rated_power)
            (entries["uncontrolled"],) = power.step(
                self.hours, uncontrolled, ":", where="post", color=style.INK, lw=1
            )
        for step in np.flatnonzero(day.away):
            for axes in power, charge:
                span = self.hours[step : step + 2]
                entries["away"] = axes.axvspan(*span, color="0.88", lw=0, zorder=0)
        for bound in day.soc_bounds:
            (entries["bounds"],) = charge.plot(self.hours[1:], 100 * bound, **style.LIMIT_LINE)
        return entries

    def frame(self, day: _Day, history: FloatArray, allowed: FloatArray | None) -> FloatArray:
        """`history` is [step so far, (delta price, power in MW, state of charge)]."""
        delta_price, power_mw, soc = history.T
        hours = self.hours[: len(history) + 1]
        price = delta_price + day.mean_price[: len(history)]
        power = held(power_mw * day.per_mw)
        # A rare price beyond the axis is shown at its edge.
        self.price.set_data((hours[:-1] + hours[1:]) / 2, np.clip(price, *self.price_range))
        self.power.set_data(hours[: len(power)], power)
        self.charge.set_data(hours, 100 * np.append(day.prosumer.initial_soc(day.number), soc))
        for line, end in zip(self.envelope, () if allowed is None else allowed, strict=True):
            line.set_data(self.hours, held(end))
        self.canvas.restore_region(self.background)
        for line in self.price, self.power, self.charge, *self.envelope:
            self.canvas.figure.draw_artist(line)
        return np.asarray(self.canvas.buffer_rgba())[..., :3].copy()


_SCENES: WeakKeyDictionary[Prosumer, _Scene] = WeakKeyDictionary()
"""The latest day's scene, for as long as its environment lives."""


def _as_text(day: _Day, history: FloatArray, allowed: FloatArray | None) -> str:
    case = day.prosumer.market.case
    low, high = day.price_range
    heading = f"time   {low:<12.3g} {high:>12.3g}{'price':>10}{day.power_unit:>10}{'charge':>8}"
    if day.has_bill:
        heading += f"{'bounds':>11}"
    if allowed is not None:
        heading += f"{'envelope in ' + day.power_unit:>20}"
    key = "o realised, = 50%, - 90%, . 99%. Power is positive when charging."
    lines = [day.title, f"{day.price_name} per MWh: {key}", heading]

    soc_min, soc_max = day.soc_bounds
    for step in range(case.steps):
        price = None
        numbers = " " * 28
        if step < len(history):
            delta_price, power_mw, soc = history[step]
            price = delta_price + day.mean_price[step]
            numbers = f"{price:>+10.2f}{power_mw * day.per_mw:>+10.4f}{soc:>8.0%}"
        if day.has_bill:
            bounds = f"{100 * soc_min[step]:.0f}-{soc_max[step]:.0%}"
            numbers += f"{'away' if day.away[step] else bounds:>11}"
        if allowed is not None:
            numbers += "{:>+11.4f}{:>+9.4f}".format(*allowed[:, step])
        fan = _text_fan(day.bands.bounds[..., step], price, day.price_range)
        lines.append(f"{case.time(step):%H:%M}  {fan}{numbers}".rstrip())
    return "\n".join(lines) + "\n"


def _text_fan(bounds: FloatArray, realised: float | None, scale: tuple[float, float]) -> str:
    """One step's bounds [band, (low, high)], drawn in letters."""

    def column(price: float) -> int:
        return round(np.interp(price, scale, (0, _FAN_LETTERS - 1)))

    letters = np.full(_FAN_LETTERS, " ")
    for letter, (low, high) in zip(".-=", bounds, strict=True):
        letters[column(low) : column(high) + 1] = letter
    if realised is not None:
        letters[column(realised)] = "o"
    return "".join(letters)
