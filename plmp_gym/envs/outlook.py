"""`Outlook`: all that is known ahead in the episodes of a span, as the simulator reads it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray, Number, compact, side_by_side
from plmp_gym.envs.layout import Layout
from plmp_gym.envs.published import Series, lay_out
from plmp_gym.meter import Rates
from plmp_gym.store import Store
from plmp_gym.timeline import Span

_MOST_LAID_OUT = 2**25
"""Up to 128 MB, all observations are laid out once, since a row is copied quicker in one piece."""
_LAID_OUT_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Outlook:
    """Tables have a length of 1 along each axis on which they don't vary.

    Their last axis is a site's devices, or a fleet's agents with one device each.
    """

    span: Span
    layout: Layout
    store: Store
    """[step, row, device] With each device's own feasible range."""
    firm_store: Store
    """The same, with the range that the firm envelope leaves, if there is one."""
    is_enforced: bool
    """Whether the simulator keeps to `firm_store`."""
    initial: FloatArray
    """[row, device] The energy at the start."""
    rates: Rates
    """[step, row, agent]"""
    series: tuple[dict[str, Series], ...]
    """[kind] The published blocks of each kind of agent."""

    @classmethod
    def of_fleet(cls, by_kind: Sequence[Self], kind: IntArray) -> Self:
        """From the outlook of each kind of agent, and each agent's kind."""

        def joined(tables: Sequence[Any]) -> FloatArray:
            table = side_by_side(tables)
            return compact(table[..., kind % table.shape[-1]])

        def by_field(name: str) -> list[FloatArray]:
            return [joined(x) for x in zip(*(getattr(each, name) for each in by_kind), strict=True)]

        return replace(
            by_kind[0],
            store=Store(*by_field("store")),
            firm_store=Store(*by_field("firm_store")),
            initial=joined([each.initial for each in by_kind]),
            rates=Rates(*by_field("rates")),
            series=tuple(each.series[0] for each in by_kind),
        )

    @cached_property
    def is_at_rest(self) -> bool:
        """Whether no device has any power if nobody controls it."""
        return not np.any(self.store.uncontrolled)

    def known_at(self, step: int, rows: IntArray) -> tuple[Store, Rates]:
        """Each field is a float, or an array [episode or 1, device or 1]."""
        return Store(*_at_step(self._kept, step, rows)), Rates(*_at_step(self.rates, step, rows))

    def listed(self, row: int) -> list[tuple[Store, Rates]]:
        """[step] One row in plain floats, but with arrays [device] where the devices differ."""
        return self._same_in_all_rows or self._list(row)

    @cached_property
    def _same_in_all_rows(self) -> list[tuple[Store, Rates]] | None:
        varies = any(np.shape(table)[1] > 1 for table in (*self._kept, *self.rates))
        return None if varies else self._list(0)

    def _list(self, row: int) -> list[tuple[Store, Rates]]:
        stores = map(Store._make, self._by_step(self._kept, row))
        rates = map(Rates._make, self._by_step(self.rates, row))
        return list(zip(stores, rates, strict=True))

    @cached_property
    def _kept(self) -> Store:
        return self.firm_store if self.is_enforced else self.store

    def _by_step(self, tables: Sequence[Any], row: int) -> Iterator[tuple[Number, ...]]:
        columns = []
        for table in tables:
            own = table[:, row % table.shape[1]]
            values = list(own) if own.shape[1] > 1 else own[:, 0].tolist()
            columns.append(values * (self.span.length // len(values)))
        return zip(*columns, strict=True)

    def published(self, steps: IntArray, rows: IntArray) -> FloatArray:
        """[step, row, kind, feature] Observations with 0 in the live entries."""
        by_kind = [lay_out(self.layout, self.span, each, steps, rows) for each in self.series]
        return np.stack(by_kind, axis=2) if len(by_kind) > 1 else by_kind[0][:, :, None]

    @cached_property
    def all_published(self) -> FloatArray | None:
        """That for all rows and steps, and for the one after the last, unless it is too large."""
        rows = np.arange(len(self.span.first_days))
        shape = (self.span.length + 1, len(rows), len(self.series), self.layout.features)
        if math.prod(shape) > _MOST_LAID_OUT:
            return None
        whole = np.empty(shape, np.float32)
        size = math.ceil(_LAID_OUT_AT_ONCE / whole[0].size)
        for steps in np.split(np.arange(len(whole)), range(size, len(whole), size)):
            whole[steps] = self.published(steps, rows)
        return whole

    def published_from(self, step: int, row: int) -> FloatArray:
        """[step, feature] The only agent's in one row, for some steps from this one on."""
        if self.all_published is not None:
            return self.all_published[step:, row, 0]
        stop = min(step + math.ceil(_LAID_OUT_AT_ONCE / self.layout.features), self.span.length + 1)
        return self.published(np.arange(step, stop), np.array([row]))[:, 0, 0]

    def published_at(self, step: int, rows: IntArray) -> FloatArray:
        """[row, kind, feature] New observations at one step, for rows that may repeat."""
        if self.all_published is not None:
            return self.all_published[step].take(rows, axis=0)
        distinct_rows, place = np.unique(rows, return_inverse=True)
        return self.published(np.array([step]), distinct_rows)[0].take(place, axis=0)


def _at_step(tables: Sequence[Any], step: int, rows: IntArray) -> list[Number]:
    """An array's episodes lie side by side, since numpy is slow along an axis of few devices."""
    values: list[Number] = []
    for table in tables:
        steps, distinct_rows, columns = table.shape
        if distinct_rows > 1:
            values.append(table[step % steps].T.take(rows, axis=1).T)
        elif columns > 1:
            values.append(table[step % steps])
        else:
            values.append(table.item(step % steps))
    return values
