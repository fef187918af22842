"""`Outlook`: all that is known ahead in the episodes of a span, as the simulator reads it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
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
_MOST_LISTED = 50_000
"""Steps that are kept in plain floats."""
_STEPS_LAID_OUT_AT_ONCE = 256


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
    initial: FloatArray
    """[row, device] The energy at the start."""
    rates: Rates
    """[step, row, agent]"""
    series: tuple[dict[str, Series], ...]
    """[kind] The published blocks of each kind of agent."""
    _listed: dict[int, list[tuple[Store, Rates]]] = field(default_factory=dict, init=False)

    @classmethod
    def of_fleet(cls, by_kind: Sequence[Self], kind: IntArray) -> Self:
        """From the outlook of each kind of agent, and each agent's kind."""

        def joined(tables: Sequence[Any]) -> FloatArray:
            table = side_by_side(tables)
            return compact(table[..., kind % table.shape[-1]])

        def by_field(name: str) -> list[FloatArray]:
            return [joined(x) for x in zip(*(getattr(each, name) for each in by_kind), strict=True)]

        return cls(
            span=by_kind[0].span,
            layout=by_kind[0].layout,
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

    def listed(self, row: int, stores: Store, *, is_site: bool) -> list[tuple[Store, Rates]]:
        """[step] One row in plain floats, but with arrays [device] for a site of several."""
        if row not in self._listed:
            if len(self._listed) * self.span.length > _MOST_LISTED:
                self._listed.clear()
            by_step = zip(*(self._column(x, row, is_site) for x in stores), strict=True)
            rates = zip(*(self._column(x, row, is_site=False) for x in self.rates), strict=True)
            self._listed[row] = list(
                zip(map(Store._make, by_step), map(Rates._make, rates), strict=True)
            )
        return self._listed[row]

    def _column(self, table: Any, row: int, is_site: bool) -> list[Number]:
        own = table[:, row % table.shape[1]]
        by_step = list(own) if is_site and own.shape[1] > 1 else own[:, 0].tolist()
        return by_step * (self.span.length // len(by_step))

    def published(self, steps: IntArray, rows: IntArray) -> FloatArray:
        """[step, row, kind, feature] Observations with 0 in the live entries."""
        by_kind = [lay_out(self.layout, self.span, each, steps, rows) for each in self.series]
        return np.stack(by_kind, axis=2) if len(by_kind) > 1 else by_kind[0][:, :, None]

    @cached_property
    def all_published(self) -> FloatArray | None:
        """That for all rows and steps, and for the one after the last, unless it is too large."""
        steps = np.arange(self.span.length + 1)
        rows = np.arange(len(self.span.first_days))
        if len(steps) * len(rows) * len(self.series) * self.layout.features > _MOST_LAID_OUT:
            return None
        blocks = np.split(
            steps, range(_STEPS_LAID_OUT_AT_ONCE, len(steps), _STEPS_LAID_OUT_AT_ONCE)
        )
        return np.concatenate([self.published(block, rows) for block in blocks])

    def published_at(self, step: int, rows: IntArray) -> FloatArray:
        """[row, kind, feature] New observations at one step, for rows that may repeat."""
        if self.all_published is not None:
            return self.all_published[step].take(rows, axis=0)
        distinct_rows, place = np.unique(rows, return_inverse=True)
        return self.published(np.array([step]), distinct_rows)[0].take(place, axis=0)


def at_step(tables: Sequence[Any], step: int, rows: IntArray) -> list[Number]:
    """Tables [step, row, column] -> a float each, or an array [episode or 1, column or 1]."""
    values: list[Number] = []
    for table in tables:
        now = table[step % len(table)]
        if now.size == 1:
            values.append(now.item())
        else:
            values.append(now if len(now) == 1 else now.take(rows, axis=0))
    return values


def in_episodes(table: Any, rows: IntArray) -> FloatArray:
    """[step, row, column] -> [step, episode, column], which broadcasts where the table did."""
    return np.asarray(table if table.shape[1] == 1 else table.take(rows, axis=1))
