"""The look that all figures share. It is set on each figure, never in matplotlib's globals."""

import io
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, shortlist
from plmp_gym.files import PathLike, atomic_write

FONT_PT = 9
SMALL_PT = 8
COLUMN_IN = 4.4
"""A figure this wide can be read in a journal's column and on a phone."""
WIDE_IN = 9.0

INK = "#222222"
GREY = "#777777"
PALE = "#e8e8e8"
# From the colour-blind-safe palettes of Okabe and Ito, and of Paul Tol.
BLUE = "#0072b2"
ORANGE = "#e69f00"
RED = "#d55e00"
GREEN = "#009e73"
NAVY = "#08306b"
LIMIT_LINE: dict[str, Any] = {"color": RED, "linestyle": (0, (4, 2)), "linewidth": 1.0}
_BUILT_IN_COLOURS = {
    "rule": ORANGE,
    "dp": BLUE,
    "full-dp": "#56b4e9",
    "markov-dp": "#661100",
    "mpc": GREEN,
    "day-ahead": "#997700",
    "lsmc": "#44aa99",
    "ppo": RED,
    "trained": "#882255",
    "bound": "#555555",
    "hindsight": "#000000",
}
_OWN_COLOURS = ("#cc79a7", "#332288", "#999933", "#888888", "#117733")
LegendEntries = dict[str, Artist]
"""By label."""
_SPACING = {"handlelength": 1.5, "handletextpad": 0.4, "columnspacing": 1.0}
_LEGEND: dict[str, Any] = {"fontsize": SMALL_PT, "frameon": False, **_SPACING}
_METADATA: dict[str, Any] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


def blank_figure(size: tuple[float, float], layout: Literal["constrained"] | None = None) -> Figure:
    """A figure without axes. Its size is in inches."""
    figure = Figure(size, dpi=100, layout=layout, facecolor="white")
    FigureCanvasAgg(figure)
    return figure


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (COLUMN_IN, 3.0), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `size` inches and its axes, row by row. Options are those of `subplots`."""
    figure = blank_figure(size, "constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
    for axes in panels:
        style_axes(axes)
    return figure, panels


def stacked_figure(
    heights_in: Sequence[float], width_in: float = COLUMN_IN
) -> tuple[Figure, list[Axes]]:
    """Panels above each other, with one horizontal axis."""
    size = (width_in, sum(heights_in))
    figure, panels = new_figure(len(heights_in), 1, size, sharex=True, height_ratios=heights_in)
    figure.align_ylabels()
    return figure, panels


def style_axes(axes: Axes) -> None:
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(GREY)
    axes.tick_params(labelsize=SMALL_PT, length=2.5, color=GREY, labelcolor=INK)
    axes.ticklabel_format(useOffset=False)
    axes.grid(axis="y", color=PALE, linewidth=0.6)
    axes.set_axisbelow(True)
    for axis in axes.xaxis, axes.yaxis:
        axis.label.set(fontsize=FONT_PT, color=INK)
        axis.get_offset_text().set_fontsize(SMALL_PT)


def hour_axis(axes: Axes, day_starts: int = 0) -> None:
    """For data in hours since the day's start. The ticks show the time of day."""
    axes.set(xlim=(0, 24), xlabel="Time of day (h)", xticks=range(-day_starts % 3, 25, 3))
    if day_starts:
        axes.xaxis.set_major_formatter(lambda hours, _: f"{(day_starts + hours) % 24:g}")


def date_of(case: Case, day: int, step: int | None = None) -> str:
    """With a step, also its time of day."""
    time = case.time(day * case.steps + (step or 0))
    date = f"{time.day} {time:%B %Y}"
    return date if step is None else f"{date}, {time:%H:%M}"


def add_title(figure: Figure, text: str) -> None:
    """Any text, wrapped to the figure's width."""
    letters = int(72 * figure.get_figwidth() / (0.62 * FONT_PT))
    figure.suptitle(textwrap.fill(text, letters), fontsize=FONT_PT, color=INK, parse_math=False)


def add_legend(figure: Figure, entries: Mapping[str, Any], width_in: float | None = None) -> None:
    """Artists by label, under the axes, in the fewest rows that fit the width.

    That is by default the figure's. A figure from `new_figure` grows to hold it.
    """
    is_laid_out = figure.get_layout_engine() is not None
    location: Any = "outside lower center" if is_laid_out else "lower center"
    widest = 0.97 * figure.dpi * (width_in or figure.get_figwidth())
    handles = list(entries.values())
    for rows in range(1, len(entries) + 1):
        columns = math.ceil(len(entries) / rows)
        legend = figure.legend(handles, [""] * len(handles), loc=location, ncols=columns, **_LEGEND)
        # Set afterwards, or a label with a leading underscore is dropped and `$` starts a formula.
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set(text=textwrap.fill(label, 36), color=INK, parse_math=False)
        box = legend.get_window_extent()
        if box.width <= widest or columns == 1:
            break
        legend.remove()
    if is_laid_out:
        figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)


def add_colour_bar(axes: Axes, colours: ScalarMappable, label: str, **options: Any) -> None:
    bar = axes.figure.colorbar(colours, ax=axes, **options)
    bar.set_label(label, size=SMALL_PT, color=INK)
    bar.ax.tick_params(labelsize=SMALL_PT, length=2.5)
    bar.ax.ticklabel_format(useOffset=False)


def policy_colours(names: Iterable[str]) -> dict[str, str]:
    """A distinct colour for each name. A built-in policy always has the same."""
    names = list(names)
    own = sorted(set(names) - set(_BUILT_IN_COLOURS))
    more = mpl.colormaps["cividis"](np.linspace(0.1, 0.9, max(0, len(own) - len(_OWN_COLOURS))))
    colours = _BUILT_IN_COLOURS | dict(zip(own, [*_OWN_COLOURS, *map(to_hex, more)], strict=False))
    return {name: colours[name] for name in names}


def save_figure(figure: Figure, path: PathLike) -> None:
    """Write atomically, in the format that the suffix names."""
    kind = Path(path).suffix[1:].lower()
    if kind not in _METADATA:
        raise PLMPError(
            f"Cannot save a figure as {Path(path).name}. End its name in {shortlist(_METADATA)}."
        )
    content = encode_figure(figure, kind)
    with atomic_write(path) as file:
        file.write(content)


def encode_figure(figure: Figure, kind: str) -> bytes:
    """A file's content. It has no date and no random names, so equal figures give equal files."""
    content = io.BytesIO()
    with mpl.rc_context({"svg.hashsalt": "plmp-gym", "pdf.fonttype": 42}):
        figure.savefig(content, format=kind, dpi=200, metadata=_METADATA[kind])
    return content.getvalue()
