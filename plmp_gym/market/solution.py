"""What clearing solves for. Everything per bus is derived from it on demand."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from plmp_gym.arrays import Array

TIE_BREAK = (0.01, 1.0)
"""Among dispatches of equal cost, the one with the least 0.01·ΣP² + ΣQ² is taken."""
ROOM = 0.01
"""A widened limit gets this share of its size beyond its excess, so that prices stay moderate."""


@dataclass(frozen=True, eq=False)
class Widening:
    """The grid limits that had to give way. Each limit of each step is one entry."""

    step: Array = field(default_factory=lambda: np.zeros(0, int))
    """[entry] Ascending."""
    row: Array = field(default_factory=lambda: np.zeros(0, int))
    """[entry] The row of `Limits`."""
    excess: Array = field(default_factory=lambda: np.zeros(0))
    """[entry] How far the best dispatch leaves z over its bound, in z's unit."""
    amount: Array = field(default_factory=lambda: np.zeros(0))
    """[entry] What was added to the bound: the excess and a little room."""

    def __len__(self) -> int:
        return len(self.step)

    def take(self, positions: Array) -> "Widening":
        """The entries of these distinct steps, which are numbered anew."""
        chosen, step = _entries_of(self.step, positions)
        return Widening(step, self.row[chosen], self.excess[chosen], self.amount[chosen])

    @staticmethod
    def join(parts: Sequence[tuple[Array, "Widening"]]) -> "Widening":
        """Each part comes with the place of each of its steps in the whole."""
        entries = [(at[part.step], part.row, part.excess, part.amount) for at, part in parts]
        return Widening(*sorted_entries(entries)) if entries else Widening()


@dataclass(frozen=True, eq=False)
class Solution:
    """Steps are counted through all days. Each binding limit of each step is one entry.

    Read what generators and plants do through `Units`.
    """

    dispatch: Array
    """[step, 2·generator, term] Every P in MW, then every Q in Mvar."""
    entry_step: Array
    """[entry] Ascending."""
    entry_row: Array
    """[entry] The row of `Limits`."""
    multiplier: Array
    """[entry, term] The slope of the cost per hour in each coefficient of the row's z."""
    unit_mw: float
    """The scale on which it was solved. S needs it to break ties the same way."""
    duals: Array | None = None
    """[2, step, node, k] The reference model's own active and reactive prices."""
    terms: Array | None = None
    """[term] The k that are held, ascending from 0, or None for all. The rest are zero."""
    share: Array | None = None
    """[step, plant] What each curtailable plant gives up, from 0 to 1. None if there is none."""
    widened: Widening = field(default_factory=Widening)
    linearised_at: Array | None = None
    """[step, steered source] Under AC, the mean injections at which the grid was linearised."""
    notes: tuple[str, ...] = ()
    """What clearing warned of, apart from widened limits."""

    def multipliers(self, entries: Array | slice, terms: Array) -> Array:
        """[entry, k] For the ascending `terms`."""
        return self.over(terms, self.multiplier[entries])

    def over(self, terms: Array, values: Array) -> Array:
        """Values [..., term], as held here -> [..., k] for the ascending `terms`."""
        held = np.arange(values.shape[-1]) if self.terms is None else self.terms
        if np.array_equal(held, terms):
            return values
        wanted = np.zeros((*values.shape[:-1], len(terms)))
        wanted[..., np.isin(terms, held)] = values[..., np.isin(held, terms)]
        return wanted

    def grid_entries(self, grid_rows: int) -> tuple[Array, Array]:
        """[step, slot] The rows that bind on the grid, and their entries. Both are padded by −1."""
        entries = np.flatnonzero(self.entry_row < grid_rows)
        step = self.entry_step[entries]
        slot = np.arange(len(step)) - np.searchsorted(step, step)
        table = np.full((2, len(self.dispatch), slot.max(initial=-1) + 1), -1)
        table[:, step, slot] = self.entry_row[entries], entries
        return table[0], table[1]

    def take(self, positions: Array) -> "Solution":
        """The solution at these distinct steps, which are numbered anew."""
        chosen, step = _entries_of(self.entry_step, positions)
        return replace(
            self,
            dispatch=self.dispatch[positions],
            entry_step=step,
            entry_row=self.entry_row[chosen],
            multiplier=self.multiplier[chosen],
            duals=None if self.duals is None else self.duals[:, positions],
            share=None if self.share is None else self.share[positions],
            widened=self.widened.take(positions),
            linearised_at=None if self.linearised_at is None else self.linearised_at[positions],
        )

    @staticmethod
    def join(parts: Sequence[tuple[Array, "Solution"]]) -> "Solution":
        """Each part comes with its steps. No step comes twice, and the whole has them ascending."""
        steps = np.sort(np.concatenate([at for at, _ in parts]))
        parts = [(np.searchsorted(steps, at), part) for at, part in parts]

        def whole(name: str, axis: int = 0) -> Array | None:
            if (first := getattr(parts[0][1], name)) is None:
                return None
            joined = np.empty((*first.shape[:axis], len(steps), *first.shape[axis + 1 :]))
            for at, part in parts:
                joined[(slice(None),) * axis + (at,)] = getattr(part, name)
            return joined

        entries = [(at[part.entry_step], part.entry_row, part.multiplier) for at, part in parts]
        step, row, multiplier = sorted_entries(entries)
        arrays: dict = {name: whole(name) for name in ("dispatch", "share", "linearised_at")}
        return replace(
            parts[0][1],
            **arrays,
            entry_step=step,
            entry_row=row,
            multiplier=multiplier,
            duals=whole("duals", 1),
            widened=Widening.join([(at, part.widened) for at, part in parts]),
        )


def sorted_entries(parts: Sequence[tuple[Array, ...]]) -> list[Array]:
    """Join tables whose first two columns are the step and the row, and sort them by those."""
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    return [column[order] for column in columns]


def _entries_of(step: Array, positions: Array) -> tuple[Array, Array]:
    """The entries whose ascending `step` is among the positions, and its place among them."""
    first = np.searchsorted(step, positions)
    count = np.searchsorted(step, positions, "right") - first
    place = np.repeat(np.arange(len(count)), count)
    return np.arange(len(place)) + (first + count - np.cumsum(count))[place], place
