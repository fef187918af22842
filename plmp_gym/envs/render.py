"""An episode so far, as a frame of video or as text. Neither shows what is not yet known."""

from itertools import islice
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs.simulator import Simulator
from plmp_gym.plots.bands import value_range
from plmp_gym.plots.episode_view import EpisodeView
from plmp_gym.plots.episodes import History, Picture

_FRAME_IN = (6.4, 4.8)
"""640 × 480 pixels: video codecs want multiples of 16."""
_FAN_LETTERS = 25
_SCREENS: WeakKeyDictionary[Simulator, "_Video | _Table"] = WeakKeyDictionary()
"""Each episode's, for as long as it is played."""


def render(mode: str, simulator: Simulator) -> Array | str:
    """For "ansi" a table of the current day's steps, and else a `uint8` frame [480, 640, 3]."""
    if simulator not in _SCREENS:
        view = EpisodeView(simulator.spec, simulator.episodes)
        _SCREENS[simulator] = _Table(view) if mode == "ansi" else _Video(view)
    return _SCREENS[simulator].show(simulator.history)


class _Video:
    """Frames of the episode's picture. Text is slow to draw, so the backdrop is kept."""

    def __init__(self, view: EpisodeView) -> None:
        self.picture = Picture(view, narrowest_in=_FRAME_IN[0])
        figure = self.picture.figure
        # A fixed layout, so that the axes don't jump from one frame to the next.
        figure.set_layout_engine(None)
        figure.set_size_inches(_FRAME_IN)
        title, legend = (
            each.get_window_extent().height / figure.bbox.height
            for each in (*figure.texts, *figure.legends)
        )
        figure.subplots_adjust(0.15, legend + 0.07, 0.96, 0.95 - title, hspace=0.12)
        self._canvas: Any = figure.canvas
        self._backdrop: tuple[Any, ...] = ()

    def show(self, history: History) -> Array:
        picture = self.picture
        picture.show(history)
        if self._backdrop != picture.backdrop:
            self._backdrop = picture.backdrop
            for artist in picture.moving:
                artist.set_visible(False)
            self._canvas.draw()
            self._pixels = self._canvas.copy_from_bbox(picture.figure.bbox)
        self._canvas.restore_region(self._pixels)
        for artist in sorted(picture.moving, key=lambda each: each.zorder):
            artist.set_visible(True)
            picture.figure.draw_artist(artist)
        return np.asarray(self._canvas.buffer_rgba())[..., :3].copy()


class _Table:
    """The day of the latest step. Several devices are shown as one, beside their meter."""

    def __init__(self, view: EpisodeView) -> None:
        self._view = view

    def show(self, history: History) -> str:
        view = self._view
        day_steps = view.case.steps
        first = max(len(history) - 1, 0) // day_steps * day_steps
        played = view.played(list(islice(history, first, None)), first)
        bands = view.bands(slice(first, min(first + day_steps, view.published(len(history)))))
        scale = value_range(bands.bounds)
        day = slice(first, first + day_steps)

        # Each column's heading, and its cells for the first steps of the day.
        capacity_mwh = view.spec.capacity_mwh
        columns = {
            "price": [f"{price:+.2f}" for price in played.price],
            view.power_unit: [f"{power:+z.4f}" for power in played.power.sum(axis=1)],
            "charge": [f"{soc:z.0%}" for soc in played.soc @ capacity_mwh / capacity_mwh.sum()],
        }
        if view.spec.options.site:
            columns["meter"] = [f"{power:+z.4f}" for power in played.meter]
        elif view.is_billed:
            soc_min, soc_max, away = (each[day, 0] for each in (*view.soc_bounds, view.away))
            ranges = map("{:.0f}-{:.0%}".format, 100 * soc_min, soc_max)
            columns["bounds"] = np.where(away, "away", list(ranges)).tolist()
        if view.prosumer.has_envelope:
            for name, ends in zip(("lowest", "highest"), view.envelope(len(history)), strict=True):
                columns[name] = [f"{end:+z.4f}" for end in ends[day]]

        key = "o realised, = 50%, - 90%, . 99%. Power is positive when charging."
        heading = "time   {:<12.3g} {:>12.3g}".format(*scale) + "".join(
            map("{:>10}".format, columns)
        )
        lines = [view.title, f"{view.price_name} per MWh: {key}", heading]
        for step, time in enumerate(view.times[day]):
            fan = _text_fan(
                bands.bounds[..., step : step + 1], played.price[step : step + 1], scale
            )
            cells = "".join(f"{''.join(each[step : step + 1]):>10}" for each in columns.values())
            lines.append(f"{view.case.time(time):%H:%M}  {fan}{cells}".rstrip())
        return "\n".join(lines) + "\n"


def _text_fan(bounds: FloatArray, realised: FloatArray, scale: tuple[float, float]) -> str:
    """One step's bounds [band, (low, high), 1] and price [1] in letters. Either may be empty."""

    def columns(prices: FloatArray) -> Array:
        return np.interp(prices, scale, (0, _FAN_LETTERS - 1)).round().astype(int)

    letters = np.full(_FAN_LETTERS, " ")
    for letter, (low, high) in zip(".-=", columns(bounds).reshape(-1, 2), strict=False):
        letters[low : high + 1] = letter
    letters[columns(realised)] = "o"
    return "".join(letters)
