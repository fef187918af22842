"""An episode so far, as text or as a frame of video.

Both show the day's published price distributions, and of the realised prices only the past ones.
With `limits`, they show the envelope in force so far, and the firm one for the whole day.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg

from plmp_gym.arrays import Array
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.storage import HALF_FULL
from plmp_gym.market.envelope import Envelope
from plmp_gym.plots import style
from plmp_gym.plots.bands import Bands, held, value_range

History = Sequence[tuple[float, float, float]]
"""For each step so far: the settled delta price per MWh, power in MW and state of charge."""

_FRAME_IN = (6.4, 4.8)
"""640 × 480 pixels: video codecs want multiples of 16."""
_FAN_LETTERS = 25


def render(
    mode: str, prosumer: Prosumer, day: int, history: History, envelope: Envelope | None = None
) -> Array | str:
    """For "ansi" a table with a row for each step, and else a `uint8` frame [480, 640, 3].

    `envelope` is the one in force at each step that has begun.
    """
    allowed_mw = _allowed_mw(prosumer, day, envelope)
    if mode == "ansi":
        return _as_text(prosumer, day, history, allowed_mw)
    scene = _SCENES.get(prosumer)
    if scene is None or scene.day != day:
        scene = _SCENES[prosumer] = _Scene(prosumer, day)
    return scene.frame(history, allowed_mw)


def _allowed_mw(prosumer: Prosumer, day: int, envelope: Envelope | None) -> Array | None:
    """[(lowest, highest), step] The envelope in force where it is known, and else the firm one."""
    if prosumer.options.limits == "ignore":
        return None
    shares = np.array([each[day] for each in prosumer.firm])
    if envelope is not None:
        shares[:, : len(envelope.charge)] = envelope
    return np.array([0 - shares[1], shares[0]]) * prosumer.storage.power_mw


class _Scene:
    """A day's figure. What stays the same all day is drawn once, since text is slow to draw."""

    def __init__(self, prosumer: Prosumer, day: int) -> None:
        self.day = day
        self.hours = np.linspace(0, 24, prosumer.storage.steps + 1)
        figure, (price, power, charge) = style.new_figure(
            3, 1, _FRAME_IN, sharex=True, height_ratios=[2.2, 1, 1]
        )
        # A fixed layout, so that the axes don't jump from one day to the next.
        figure.set_layout_engine(None)
        figure.subplots_adjust(left=0.17, right=0.97, bottom=0.16, top=0.92, hspace=0.15)
        bands, rated_mw = _delta_bands(prosumer, day), prosumer.storage.power_mw
        entries = bands.draw(price, self.hours, line_pt=0.8)
        self.price_range = _price_range(prosumer, day, bands)
        price.set(ylabel="Delta price\n(per MWh)", ylim=self.price_range)
        power.set(ylabel="Charging\n(MW)", ylim=(-1.15 * rated_mw, 1.15 * rated_mw))
        charge.set(ylabel="State of\ncharge (%)", ylim=(-6, 106), yticks=[0, 50, 100])
        style.hour_axis(charge, prosumer.market.case.day_starts)
        (self.price,) = price.plot([], [], "o-", color=style.RED, ms=3.5, lw=1, animated=True)
        (self.power,) = power.step([], [], where="post", color=style.INK, animated=True)
        (self.charge,) = charge.plot([], [], "o-", color=style.BLUE, ms=2.5, animated=True)
        self.envelope = []
        if prosumer.options.limits != "ignore":
            line: dict[str, Any] = style.LIMIT_LINE | {"color": style.GREEN, "animated": True}
            self.envelope = power.step([], [], [], [], where="post", **line)
            entries["envelope"] = self.envelope[0]
        style.add_title(figure, _title(prosumer, day))
        style.add_legend(figure, {"realised": self.price} | entries)
        figure.align_ylabels()
        self.canvas = FigureCanvasAgg(figure)
        self.canvas.draw()
        self.background = self.canvas.copy_from_bbox(figure.bbox)

    def frame(self, history: History, allowed_mw: Array | None) -> Array:
        price, power_mw, charge = np.reshape(history, (-1, 3)).T
        hours, power_mw = self.hours[: len(history) + 1], held(power_mw)
        # A rare price beyond the axis is shown at its edge.
        self.price.set_data((hours[:-1] + hours[1:]) / 2, np.clip(price, *self.price_range))
        self.power.set_data(hours[: len(power_mw)], power_mw)
        self.charge.set_data(hours, 100 * np.append(HALF_FULL, charge))
        for line, end in zip(self.envelope, () if allowed_mw is None else allowed_mw, strict=True):
            line.set_data(self.hours, held(end))
        self.canvas.restore_region(self.background)
        for line in self.price, self.power, self.charge, *self.envelope:
            self.canvas.figure.draw_artist(line)
        return np.asarray(self.canvas.buffer_rgba())[..., :3].copy()


_SCENES: WeakKeyDictionary[Prosumer, _Scene] = WeakKeyDictionary()
"""The latest day's scene, for as long as its environment lives."""


def _as_text(prosumer: Prosumer, day: int, history: History, allowed_mw: Array | None) -> str:
    case, bands = prosumer.market.case, _delta_bands(prosumer, day)
    scale = _price_range(prosumer, day, bands)
    lines = [
        _title(prosumer, day),
        "Delta price per MWh: o realised, = 50%, - 90%, . 99%. Power is positive when charging.",
        f"time   {scale[0]:<12.3g} {scale[1]:>12.3g}{'price':>10}{'MW':>10}{'charge':>8}",
    ]
    if allowed_mw is not None:
        lines[-1] += f"{'envelope in MW':>20}"
    for step in range(case.steps):
        realised, numbers = None, ""
        if step < len(history):
            realised, power_mw, charge = history[step]
            numbers = f"{realised:>+10.2f}{power_mw:>+10.4f}{charge:>8.0%}"
        if allowed_mw is not None:
            numbers = "{:28}{:>+11.4f}{:>+9.4f}".format(numbers, *allowed_mw[:, step])
        fan = _text_fan(bands.bounds[..., step], realised, scale)
        lines.append(f"{case.time(step):%H:%M}  {fan}{numbers}".rstrip())
    return "\n".join(lines) + "\n"


def _text_fan(bounds: Array, realised: float | None, scale: tuple[float, float]) -> str:
    """One step's bounds [band, (low, high)], drawn in letters."""

    def column(price: float) -> int:
        return round(np.interp(price, scale, (0, _FAN_LETTERS - 1)))

    letters = np.full(_FAN_LETTERS, " ")
    for letter, (low, high) in zip(".-=", bounds, strict=True):
        letters[column(low) : column(high) + 1] = letter
    if realised is not None:
        letters[column(realised)] = "o"
    return "".join(letters)


def _delta_bands(prosumer: Prosumer, day: int) -> Bands:
    with_zero_mean = np.pad(prosumer.prices.delta[day], [(0, 0), (1, 0)])
    return Bands.of(prosumer.market.case.germ, with_zero_mean)


def _price_range(prosumer: Prosumer, day: int, bands: Bands) -> tuple[float, float]:
    """From what is known in advance, so that the axis gives no price away."""
    impact = 0 if prosumer.impact is None else prosumer.impact[day]
    return value_range(np.array([bands.bounds - impact, bands.bounds + impact]))


def _title(prosumer: Prosumer, day: int) -> str:
    case = prosumer.market.case
    return f"{case.name}, bus {prosumer.prices.bus}, {style.date_of(case, day)} (day {day})"
