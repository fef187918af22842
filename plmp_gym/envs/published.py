"""The entries of the observations that are known a day ahead, tabulated once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.observation import (
    BOUND,
    MAGNITUDE_CENTRE,
    MAGNITUDE_SCALE,
    TIME,
    Layout,
    day_ahead_unit,
)

if TYPE_CHECKING:
    from plmp_gym.envs.prosumer import Prosumer

_WHOLE_NUMBERS = 2**23
"""Up to 32 MB, all observations are laid out, since a short row is copied quicker in one piece."""


class Table:
    """Each published block's series [row, step·item]. A row is a day of one kind of prosumer."""

    def __init__(self, layout: Layout, series: dict[str, Array]) -> None:
        self.layout, self._series = layout, series
        self._rows = len(next(iter(series.values())))
        self._time = np.linspace(-1, 1, layout.steps + 1)

    @classmethod
    def of(cls, prosumer: Prosumer) -> Table:
        series = {
            name: values.reshape(len(values), -1).astype(np.float32).clip(-BOUND, BOUND)
            for name, values in _series(prosumer).items()
        }
        return cls(prosumer.layout, series)

    @classmethod
    def join(cls, tables: Sequence[Table]) -> Table:
        first = tables[0]
        if len(tables) == 1:
            return first
        series = {name: np.vstack([t._series[name] for t in tables]) for name in first._series}
        return cls(first.layout, series)

    def at(self, step: int, rows: Any) -> Array:
        """[*rows, feature] New observations, with 0 in the other entries. `step` may be the one
        after the day's last."""
        whole = self._whole
        return whole[step].take(rows, axis=0) if whole else self._lay_out(step, rows)

    def row(self, step: int, row: int) -> Array:
        """`at`, quicker for a single row."""
        whole = self._whole
        return whole[step][row].copy() if whole else self._lay_out(step, row)

    @cached_property
    def _whole(self) -> list[Array]:
        if len(self._time) * self._rows * self.layout.features > _WHOLE_NUMBERS:
            return []
        return [self._lay_out(step, np.arange(self._rows)) for step in range(len(self._time))]

    def _lay_out(self, step: int, rows: Any) -> Array:
        layout = self.layout
        observations = np.zeros((*np.shape(rows), layout.features), np.float32)
        observations[..., TIME] = self._time[step]
        for name, series in self._series.items() if step < layout.steps else ():
            block, entries = layout.blocks[name], layout.today(name, step)
            start = (step + (block.first or 0)) * block.width
            observations[..., entries] = series[rows, start : start + entries.stop - entries.start]
        return observations


def _series(prosumer: Prosumer) -> dict[str, Array]:
    """Each [day, step, ...], scaled as it is observed."""
    prices, layout, series = prosumer.prices, prosumer.layout, {}
    if "coefficients" in layout:
        series["coefficients"] = prices.delta / prices.spread
    else:
        magnitude, chance_up = prices.forecast()
        series["magnitude"] = MAGNITUDE_SCALE * (magnitude / prices.spread - MAGNITUDE_CENTRE)
        series["chance_up"] = 2 * chance_up - 1
    if "day_ahead" in layout:
        unit = day_ahead_unit(prices, prosumer.options.efficiency)
        series["day_ahead"] = prices.day_ahead / unit
    if prosumer.impact is not None:
        series["impact"] = prosumer.impact / prices.spread
    if "firm_charge" in layout:
        series["firm_charge"], series["firm_discharge"] = prosumer.firm
    return series
