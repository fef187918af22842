"""What clearing solves for: the units' powers, and the multipliers of the limits that bind.

Every price, flow and voltage is derived from these on demand. Market files hold the names of the
classes and fields here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray

MEAN = np.zeros(1, int)
"""The `terms` that hold the mean alone."""
TIE_BREAK = (0.01, 1.0)
"""Among dispatches of equal cost, the one with the least 0.01·ΣP² + ΣQ² is taken."""
EXTRA_WIDENING = 0.01
"""A widened limit gets this share of its size beyond its excess, so that prices stay moderate."""


def std_of(z: FloatArray) -> FloatArray:
    """Coefficients [..., k] in the orthonormal basis -> their standard deviation σ [...]."""
    return np.sqrt(np.einsum("...k,...k->...", z[..., 1:], z[..., 1:]))


@dataclass(frozen=True, eq=False)
class Widening:
    """The grid limits that had to give way. Each limit of each step is one entry."""

    step: IntArray = field(default_factory=lambda: np.zeros(0, int))
    """[entry] Ascending."""
    row: IntArray = field(default_factory=lambda: np.zeros(0, int))
    """[entry] The row of `Limits`."""
    excess: FloatArray = field(default_factory=lambda: np.zeros(0))
    """[entry] How far the best dispatch leaves z over its target, in z's unit."""
    amount: FloatArray = field(default_factory=lambda: np.zeros(0))
    """[entry] What was added to the target: the excess and the `EXTRA_WIDENING`."""

    def __len__(self) -> int:
        return len(self.step)

    def entries(self, chosen: IntArray | BoolArray) -> "Widening":
        """Some of the entries."""
        return Widening(
            self.step[chosen], self.row[chosen], self.excess[chosen], self.amount[chosen]
        )

    def take(self, positions: IntArray) -> "Widening":
        """The entries of these distinct steps, which are numbered anew."""
        chosen, step = _entries_of(self.step, positions)
        return replace(self.entries(chosen), step=step)

    @staticmethod
    def join(parts: Sequence[tuple[IntArray, "Widening"]]) -> "Widening":
        """Each part comes with the place of each of its steps in the whole."""
        tables = [(place[part.step], part.row, part.excess, part.amount) for place, part in parts]
        return Widening(*sorted_entries(tables)) if tables else Widening()


@dataclass(frozen=True, eq=False)
class Solution:
    """Steps are counted through all days. Each binding limit of each step is one entry.

    Read what generators and plants do through `Units`.
    """

    dispatch: FloatArray
    """[step, 2·generator, term] Every P in MW, then every Q in Mvar."""
    entry_step: IntArray
    """[entry] Ascending."""
    entry_row: IntArray
    """[entry] The row of `Limits`."""
    multiplier: FloatArray
    """[entry, term] The slope of the cost per hour in each coefficient of the row's z."""
    unit_mw: float
    """The scale on which it was solved. The price sensitivity needs it to break ties alike."""
    duals: FloatArray | None = None
    """[2, step, node, k] The reference model's own active and reactive prices."""
    terms: IntArray | None = None
    """[term] The k that are held, ascending from 0, or None for all. The rest are zero."""
    share: FloatArray | None = None
    """[step, plant] What each curtailable plant gives up, from 0 to 1. None if there is none."""
    widened: Widening = field(default_factory=Widening)
    linearised_at: FloatArray | None = None
    """[step, steered source] Under AC, the mean injections at which the grid was linearised."""
    notes: tuple[str, ...] = ()
    """What clearing warned of, apart from widened limits."""

    def multipliers(self, entries: IntArray | slice, terms: IntArray) -> FloatArray:
        """[entry, k] For the ascending `terms`."""
        return self.in_terms(terms, self.multiplier[entries])

    def in_terms(self, terms: IntArray, values: FloatArray) -> FloatArray:
        """Values [..., term], as held here -> [..., k] for the ascending `terms`."""
        held = np.arange(values.shape[-1]) if self.terms is None else self.terms
        if np.array_equal(held, terms):
            return values
        wanted = np.zeros((*values.shape[:-1], len(terms)))
        wanted[..., np.isin(terms, held)] = values[..., np.isin(held, terms)]
        return wanted

    def grid_entries(self, grid_rows: int) -> tuple[IntArray, IntArray]:
        """[step, slot] The rows that bind on the grid, and their entries. Both are padded by −1."""
        chosen = np.flatnonzero(self.entry_row < grid_rows)
        step = self.entry_step[chosen]
        slot = np.arange(len(step)) - np.searchsorted(step, step)
        rows = np.full((len(self.dispatch), slot.max(initial=-1) + 1), -1)
        entries = rows.copy()
        rows[step, slot] = self.entry_row[chosen]
        entries[step, slot] = chosen
        return rows, entries

    def on_unwidened_grid(self, grid_rows: int) -> BoolArray:
        """[entry] Whether it is a limit of the grid, at a step where none was widened."""
        return (self.entry_row < grid_rows) & ~np.isin(self.entry_step, self.widened.step)

    def take(self, positions: IntArray) -> "Solution":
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
    def join(parts: Sequence[tuple[IntArray, "Solution"]]) -> "Solution":
        """Each part comes with its steps. No step comes twice, and the whole has them ascending."""
        steps = np.sort(np.concatenate([own for own, _ in parts]))
        placed = [(np.searchsorted(steps, own), part) for own, part in parts]
        first = placed[0][1]

        def joined(name: str, step_axis: int = 0) -> FloatArray:
            shape = list(getattr(first, name).shape)
            shape[step_axis] = len(steps)
            whole = np.empty(shape)
            for place, part in placed:
                whole.swapaxes(0, step_axis)[place] = getattr(part, name).swapaxes(0, step_axis)
            return whole

        step, row, multiplier = sorted_entries(
            [(place[part.entry_step], part.entry_row, part.multiplier) for place, part in placed]
        )
        return replace(
            first,
            dispatch=joined("dispatch"),
            entry_step=step,
            entry_row=row,
            multiplier=multiplier,
            duals=None if first.duals is None else joined("duals", step_axis=1),
            share=None if first.share is None else joined("share"),
            widened=Widening.join([(place, part.widened) for place, part in placed]),
            linearised_at=None if first.linearised_at is None else joined("linearised_at"),
        )


def sorted_entries(tables: Sequence[tuple[Array, ...]]) -> list[Array]:
    """Join tables whose first two columns are the step and the row, and sort them by those."""
    columns = [np.concatenate(column) for column in zip(*tables, strict=True)]
    order = np.lexsort((columns[1], columns[0]))
    return [column[order] for column in columns]


def _entries_of(step: IntArray, positions: IntArray) -> tuple[IntArray, IntArray]:
    """The entries whose ascending `step` is among the positions, and its place among them."""
    start = np.searchsorted(step, positions)
    stop = np.searchsorted(step, positions, side="right")
    place = np.repeat(np.arange(len(positions)), stop - start)
    shift = stop - np.cumsum(stop - start)  # From a place in the result to one in `step`.
    return np.arange(len(place)) + shift[place], place
