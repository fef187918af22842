"""Constraint generation: grow each step's set of rows until its optimum keeps every limit.

A grid has thousands of limits, and a few bind. So a step starts with the import as its only row,
and each iteration

1. solves the *relaxed program*, which has these rows alone;
2. checks every limit in bulk, and is done with a step that breaks none;
3. drops the rows that do not bind, and adds a few of the most violated limits.

A relaxed optimum that keeps every limit is the true optimum. This is the cutting-plane scheme of
Kelley (1960), with whole cone constraints as the cuts. Late iterations drop nothing, so it ends.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.network.model import IMPORT, NO_ROW, Multipliers
from plmp_gym.market.solver.cones import ConePrograms, Point
from plmp_gym.market.solver.newton import Outcome, maximise
from plmp_gym.market.solver.program import FEASIBILITY, Program

_MAX_ITERATIONS = 60
_DROPPING_ITERATIONS = 20
_DROPPING_ITERATIONS_WITH_EXCESS = 3
"""Where limits may be exceeded, all costs tie. A row that holds only a tie has too small a
multiplier for Clarabel to see, so it could come and go for ever."""
_NEW_ROWS = 4
"""In the first iteration. Steps that have needed many rows get more at a time."""
_FEW_UNKNOWNS = 200
"""With so few in all, a needless row costs less than an iteration."""
_MANY_EXCEEDED = 16
"""Exceeded limits are all rows, and Newton's matrix is dense in them. Where they outnumber the
vectors by more than this, Clarabel's sparse matrix is quicker."""
_NUMBERS_AT_ONCE = 6_000_000
"""In the arrays of one batch."""
_PADDING = 1_000_000
"""A batch of its own costs about as much as so many numbers of padding."""


@dataclass(frozen=True)
class Optima:
    """What became of the steps."""

    x: FloatArray
    """[step, vector, k]"""
    u: FloatArray
    """[step, scalar]"""
    solved: BoolArray
    """[step] Where it is False, x and u mean nothing."""
    binding: list[Multipliers]
    """The limits that bind at the steps that are solved."""


class _Batch(NamedTuple):
    """Steps that were solved together."""

    places: IntArray
    cones: ConePrograms
    optimum: Point
    """Scaled, as the cones are."""


def generate_constraints(program: Program, at: IntArray, rows: IntArray, start: Point) -> Optima:
    """Solve the steps at these positions, from rows and a point as `Program.cold_start` gives."""
    optima = Optima(start.x.copy(), start.u.copy(), np.zeros(len(at), bool), [])
    places = np.arange(len(at))  # Of the steps that are still open.
    point = start.take(places)
    if rows.shape[1] == 1 and point.x.size + point.u.size <= _FEW_UNKNOWNS:
        violated, _ = _most_violated(program, at, rows, point)
        rows, point = _with_rows(rows, point, violated, drop=True)
    dropping = _DROPPING_ITERATIONS_WITH_EXCESS if program.may_exceed else _DROPPING_ITERATIONS

    for iteration in range(_MAX_ITERATIONS):
        open_at = at[places]
        solved, batches = _solve_relaxed(program, open_at, rows, point, is_first=iteration == 0)
        violated, is_incurable = _most_violated(program, open_at, rows, point)
        if not program.may_exceed:
            solved &= ~is_incurable
        done = solved & (violated == NO_ROW).all(axis=1)

        optima.solved[places] = done
        optima.x[places] = point.x
        optima.u[places] = point.u
        if not program.may_exceed:
            optima.binding.append(_grid_multipliers(open_at[done], rows[done], point.y[done]))
            optima.binding.extend(_generator_multipliers(program, open_at, done, batches))

        goes_on = np.flatnonzero(solved & ~done)
        if len(goes_on) == 0:
            break
        places = places[goes_on]
        rows, point = _with_rows(
            rows[goes_on], point.take(goes_on), violated[goes_on], drop=iteration < dropping
        )
    return optima


def _solve_relaxed(
    program: Program, at: IntArray, rows: IntArray, point: Point, *, is_first: bool
) -> tuple[BoolArray, list[_Batch]]:
    """Move `point` to the optimum with these rows alone, and say where that was found [step]."""
    _, vectors, terms = point.x.shape
    scalars = point.u.shape[1]
    solved = np.zeros(len(at), bool)
    batches = []
    for places, width in _batches(rows, vectors + scalars, terms):
        cones, unit_z = program.cones(at[places], rows[places, :width])
        unit_y = program.scale.price * program.scale.power_mw / unit_z[..., None]
        start = Point(point.x[places], point.u[places], point.y[places, :width] / unit_y)
        start = program.complete(cones, start, is_first=is_first)

        basis = program.reduced_basis(at[places], cones)
        if basis is None:
            outcome = _optimise(cones, start, may_exceed=program.may_exceed)
            optimum = outcome.point
        else:
            reduced = cones.in_basis(basis)
            outcome = _optimise(reduced, start.in_basis(basis), may_exceed=program.may_exceed)
            optimum = outcome.point.in_basis(basis.mT)

        solved[places] = outcome.solved
        point.x[places] = optimum.x
        point.u[places] = optimum.u[:, :scalars]
        point.y[places, :width] = optimum.y * unit_y
        batches.append(_Batch(places, cones, optimum))
    return solved, batches


def _optimise(cones: ConePrograms, start: Point, *, may_exceed: bool) -> Outcome:
    """By Newton's method, and by Clarabel for each step that it leaves open."""
    rows = start.y.shape[1]
    skip_newton = may_exceed and rows > _MANY_EXCEEDED + start.x.shape[1]
    outcome = Outcome.unsolved(start) if skip_newton else maximise(cones, start)
    for step in np.flatnonzero(~(outcome.solved | outcome.infeasible)).tolist():
        # scipy.sparse is slow to import, and few cases get here.
        from plmp_gym.market.solver.interior_point import solve_step

        alone = slice(step, step + 1)
        optimum = solve_step(cones.take(alone), polish=not skip_newton)
        if optimum is not None:
            outcome.point.put(alone, optimum)
            outcome.solved[step] = True
    return outcome


def _batches(rows: IntArray, columns: int, terms: int) -> Iterator[tuple[IntArray, int]]:
    """The places of steps that have about as many rows, and the most that any of them has."""
    width = (rows != NO_ROW).sum(axis=1)
    order = np.argsort(-width, kind="stable")
    width = width[order]

    # An estimate of the numbers in each step's arrays: those of its units, and Newton's matrix.
    reduced_terms = np.minimum(terms, width + 1)
    per_unit = 10 * reduced_terms + reduced_terms**2 + width**2
    numbers = (columns + width) * per_unit + 3 * (width * reduced_terms) ** 2

    start = 0
    while start < len(order):
        padding = np.cumsum(numbers[start] - numbers[start:])
        worth_padding = int(np.searchsorted(padding, _PADDING))
        count = min(worth_padding, 1 + _NUMBERS_AT_ONCE // int(numbers[start]))
        yield order[start : start + count], int(width[start])
        start += count


def _most_violated(
    program: Program, at: IntArray, known: IntArray, point: Point
) -> tuple[IntArray, BoolArray]:
    """A few new rows [step, slot], and whether one that no unit moves is violated [step]."""
    rows, excess = program.excess(at, point.x, point.u)
    if len(rows):  # The known rows are kept, but for rounding.
        place = np.minimum(rows.searchsorted(known), len(rows) - 1)
        step, slot = np.nonzero(rows[place] == known)
        excess[step, place[step, slot]] = 0
    violated = np.flatnonzero(excess.max(axis=0) > 0)
    if len(violated) == 0:
        return np.zeros((len(at), 0), int), np.zeros(len(at), bool)
    rows = rows[violated]
    excess = excess[:, violated]

    normals = program.normals(at, rows)
    norm = np.linalg.norm(normals, axis=1)
    is_fixed = norm == 0
    is_incurable = excess[:, is_fixed] > FEASIBILITY * program.limits.size(rows[is_fixed])
    norm[is_fixed] = np.inf
    distance = excess / (norm * program.scale.power_mw)

    count = _NEW_ROWS + known.shape[1] // 2
    if program.may_exceed:  # Then no row relieves another, and each one that is violated is needed.
        picks = _pick(distance, count + 2 * known.shape[1], unit_normals=None)
    else:
        picks = _pick(distance, count, unit_normals=normals / norm[:, None])
    return np.where(picks >= 0, rows[picks], NO_ROW), np.asarray(is_incurable.any(axis=1))


def _pick(distance: FloatArray, count: int, unit_normals: FloatArray | None) -> IntArray:
    """[step, slot] Up to `count` rows for each step, as places in `distance`, padded by −1.

    `distance` [step, row] is how far the units must move to keep each row. The farthest comes
    first. That move would relieve the rows whose normals point the same way, as along one feeder,
    so those count for less when the next is picked.
    """
    steps = len(distance)
    picks = np.full((count, steps), -1)
    unfinished = np.arange(steps)
    for slot in range(count):
        farthest = distance.argmax(axis=1)
        largest = distance[np.arange(len(farthest)), farthest]
        is_violated = largest > FEASIBILITY
        if not is_violated.any():
            return picks[:slot].T
        unfinished = unfinished[is_violated]
        farthest = farthest[is_violated]
        distance = distance[is_violated]
        picks[slot, unfinished] = farthest
        if unit_normals is not None:
            distinct, place = np.unique(farthest, return_inverse=True)
            cosine = np.maximum(unit_normals[distinct] @ unit_normals.T, 0)
            distance -= largest[is_violated, None] * cosine[place]
        distance[np.arange(len(farthest)), farthest] = 0
    return picks.T


def _with_rows(
    rows: IntArray, point: Point, new: IntArray, *, drop: bool
) -> tuple[IntArray, Point]:
    """Add new rows with multipliers of 0, and `drop` those that do not bind. Padding comes last."""
    if drop:
        is_inactive = (point.y[..., 0] <= 0) & (rows != IMPORT)
        rows = np.where(is_inactive, NO_ROW, rows)
    rows = np.hstack([rows, new])
    y = np.hstack([point.y, np.zeros((*new.shape, point.y.shape[2]))])
    width = (rows != NO_ROW).sum(axis=1).max()
    step = np.arange(len(rows))[:, None]
    slot = np.argsort(rows == NO_ROW, axis=1, kind="stable")[:, :width]
    return rows[step, slot], replace(point, y=y[step, slot])


def _grid_multipliers(at: IntArray, rows: IntArray, y: FloatArray) -> Multipliers:
    """Of those rows [step, row] that are limits, and bind."""
    step, slot = np.nonzero((y[..., 0] > 0) & (rows >= 0))
    return Multipliers(at[step], rows[step, slot], y[step, slot])


def _generator_multipliers(
    program: Program, at: IntArray, done: BoolArray, batches: list[_Batch]
) -> Iterator[Multipliers]:
    for places, cones, optimum in batches:
        own = np.flatnonzero(done[places])
        yield program.generator_multipliers(at[places[own]], cones.take(own), optimum.take(own))
