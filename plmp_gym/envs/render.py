"""An episode so far, as a frame of video or as text. Neither shows what is not yet known."""

from itertools import zip_longest
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs.simulator import Simulator
from plmp_gym.plots.bands import value_range
from plmp_gym.plots.episode_view import EpisodeView
from plmp_gym.plots.episodes import Picture

_FRAME_IN = (6.4, 4.8)
"""640 × 480 pixels: video codecs want multiples of 16."""
_FAN_LETTERS = 25
_VIDEOS: WeakKeyDictionary[Simulator, "_Video"] = WeakKeyDictionary()
"""Each episode's, for as long as it is played."""


def render(mode: str, simulator: Simulator) -> Array | str:
    """For "ansi" a table of the current day's steps, and else a `uint8` frame [480, 640, 3]."""
    view = EpisodeView(simulator.spec, simulator.episodes, simulator.history)
    if mode == "ansi":
        return _table(view)
    if simulator not in _VIDEOS:
        _VIDEOS[simulator] = _Video(view)
    return _VIDEOS[simulator].frame(view)


class _Video:
    """Frames of the episode's picture. Text is slow to draw, so the empty panels are kept."""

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
        self._ranges: list[tuple[float, float]] = []

    def frame(self, view: EpisodeView) -> Array:
        self.picture.draw(view)
        figure = self.picture.figure
        canvas: Any = figure.canvas
        artists = sorted(self.picture.artists, key=lambda each: each.zorder)
        ranges = [axes.get_ylim() for axes in figure.axes]
        if ranges != self._ranges:
            self._ranges = ranges
            for artist in artists:
                artist.set_animated(True)  # The canvas leaves such artists out.
            canvas.draw()
            self._empty = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(self._empty)
        for artist in artists:
            figure.draw_artist(artist)
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _table(view: EpisodeView) -> str:
    """The day of the latest step. Several devices are shown as one, beside their meter."""
    first = max(view.step - 1, 0) // view.case.steps * view.case.steps
    day = slice(first, first + view.case.steps)
    bounds = view.bands(slice(first, min(day.stop, view.published))).bounds
    scale = value_range(bounds)
    price = view.price[day]

    # Each column's heading, and its cells for the first steps of the day.
    capacity_mwh = view.spec.capacity_mwh
    columns = {
        "price": [f"{each:+.2f}" for each in price],
        view.power_unit: [f"{power:+z.4f}" for power in view.power[day].sum(axis=1)],
        "charge": [f"{soc:z.0%}" for soc in view.soc[day] @ capacity_mwh / capacity_mwh.sum()],
    }
    if view.spec.options.site:
        columns["meter"] = [f"{power:+z.4f}" for power in view.meter[day]]
    elif view.is_billed:
        soc_min, soc_max, away = (each[day, 0] for each in (*view.soc_bounds, view.away))
        ranges = map("{:.0f}-{:.0%}".format, 100 * soc_min, soc_max)
        columns["bounds"] = np.where(away, "away", list(ranges)).tolist()
    if view.prosumer.has_envelope:
        for name, ends in zip(("lowest", "highest"), view.envelope(), strict=True):
            columns[name] = [f"{end:+z.4f}" for end in ends[day]]

    key = "o realised, = 50%, - 90%, . 99%. Power is positive when charging."
    rows = [("time ", "{:<12.3g} {:>12.3g}".format(*scale), *columns)]
    times = (f"{view.case.time(time):%H:%M}" for time in view.times[day])
    fans = (_text_fan(bounds[..., i], price[i : i + 1], scale) for i in range(bounds.shape[-1]))
    rows += zip_longest(times, fans, *columns.values(), fillvalue="")
    lines = [("{}  {:25}" + "{:>10}" * len(columns)).format(*row).rstrip() for row in rows]
    return "\n".join([view.title, f"{view.price_name} per MWh: {key}", *lines, ""])


def _text_fan(bounds: FloatArray, realised: FloatArray, scale: tuple[float, float]) -> str:
    """One step's bounds [band, (low, high)] and its price [1, or 0 if it is to come] in letters."""

    def columns(prices: FloatArray) -> Array:
        return np.interp(prices, scale, (0, _FAN_LETTERS - 1)).round().astype(int)

    letters = np.full(_FAN_LETTERS, " ")
    for letter, (low, high) in zip(".-=", columns(bounds), strict=True):
        letters[low : high + 1] = letter
    letters[columns(realised)] = "o"
    return "".join(letters)
