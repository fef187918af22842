"""Grow each step's set of rows until its optimum keeps every limit.

A step starts with the import alone. Each round solves all open steps, checks every limit in bulk,
drops the rows that do not bind, and adds a few that are broken.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import IMPORT, NO_ROW, Entries
from plmp_gym.market.solver import newton
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.program import FEASIBILITY, Program
from plmp_gym.market.solver.readout import generator_entries, grid_entries

_ROUNDS = 60
_DROPPING = {False: 20, True: 3}
"""The rounds that drop rows, by `may_exceed`. A row that holds only a tie has too small a
multiplier for Clarabel to see, so it could come and go for ever."""
_PICKS = 4
"""New rows in the first round. Steps that have needed many rows get more at a time."""
_FEW_UNKNOWNS = 200
"""With so few in all, a needless row costs less than a round: the start's broken ones are taken."""
_MANY_BROKEN = 16
"""Broken limits are all rows, and Newton's matrix is dense in them. Where they outnumber the
vectors by more than this, the fallback's sparse one is quicker."""
_NUMBERS_AT_ONCE = 6_000_000
"""In the arrays of one batch."""
_PADDING = 1_000_000
"""A batch of its own costs about as much as so many numbers of padding."""


@dataclass(frozen=True)
class Settled:
    """What became of the steps."""

    x: Array
    u: Array
    solved: Array
    """[step] Where it is False, x and u mean nothing."""
    binding: list[Entries]
    """The limits that bind at the steps that are solved."""


def settle(program: Program, at: Array, rows: Array, start: Point) -> Settled:
    """Solve the steps at these positions, from rows and a start as `Program.guess` gives them."""
    outcome = Settled(start.x.copy(), start.u.copy(), np.zeros(len(at), bool), [])
    place, point = np.arange(len(at)), start.take(np.arange(len(at)))
    if rows.shape[1] == 1 and point.x.size + point.u.size <= _FEW_UNKNOWNS:
        rows, y = _renewed(rows, point.y, _most_broken(program, at, rows, point)[0])
        point = Point(point.x, point.u, y)
    for number in range(_ROUNDS):
        solved, batches = _round(program, at[place], rows, point, first=number == 0)
        new, beyond_reach = _most_broken(program, at[place], rows, point)
        solved &= ~beyond_reach | program.may_exceed
        done = solved & (new == NO_ROW).all(axis=1)
        outcome.solved[place], outcome.x[place], outcome.u[place] = done, point.x, point.u
        if not program.may_exceed:
            outcome.binding.append(grid_entries(at[place[done]], rows[done], point.y[done]))
            for part, cones, scaled in batches:
                ok = np.flatnonzero(done[part])
                finished = at[place[part[ok]]], cones.take(ok), scaled.take(ok)
                outcome.binding.append(generator_entries(program, *finished))
        if not (going := solved & ~done).any():
            break
        place, point = place[going], point.take(going)
        drop = number < _DROPPING[program.may_exceed]
        rows, y = _renewed(rows[going], point.y, new[going], drop)
        point = Point(point.x, point.u, y)
    return outcome


def _round(
    program: Program, at: Array, rows: Array, point: Point, first: bool
) -> tuple[Array, list[tuple[Array, Cones, Point]]]:
    """Move `point` to the optimum with these rows alone.

    Gives where it was found [step], and each batch's places, cones and scaled optimum.
    """
    solved, batches, (x, u, y) = np.zeros(len(at), bool), [], (point.x, point.u, point.y)
    for part, width in _batches(rows, x.shape[1] + u.shape[1], x.shape[2]):
        cones, unit = program.cones(at[part], rows[part, :width])
        per_y = program.scale.price * program.scale.power / unit[..., None]
        start = program.complete(cones, Point(x[part], u[part], y[part, :width] / per_y), first)
        basis = program.basis(at[part], cones)
        best, solved[part] = _optimum(cones, start, basis, program.may_exceed)
        x[part], u[part], y[part, :width] = best.x, best.u[:, : u.shape[1]], best.y * per_y
        batches.append((part, cones, best))
    return solved, batches


def _optimum(
    cones: Cones, start: Point, basis: Array | None, may_exceed: bool
) -> tuple[Point, Array]:
    """The optimum with these rows alone, and where it was found [step]."""
    if basis is not None:
        point, solved = _optimum(cones.turned(basis), start.turned(basis), None, may_exceed)
        return point.turned(basis.mT), solved
    crowded = may_exceed and start.y.shape[1] > _MANY_BROKEN + start.x.shape[1]
    outcome = newton.Outcome.unsolved(start) if crowded else newton.maximise(cones, start)
    for step in np.flatnonzero(~(outcome.solved | outcome.infeasible)).tolist():
        from plmp_gym.market.solver import conic

        alone = slice(step, step + 1)
        if (answer := conic.optimum(cones.take(alone), sharpen=not crowded)) is not None:
            outcome.point.put(alone, answer)
            outcome.solved[step] = True
    return outcome.point, outcome.solved


def _batches(rows: Array, columns: int, terms: int) -> Iterator[tuple[Array, int]]:
    """Steps with about as many rows, and how many that is."""
    width = (rows != NO_ROW).sum(axis=1)
    order = np.argsort(-width, kind="stable")
    width = width[order]
    terms = np.minimum(terms, width + 1)
    numbers = (columns + width) * (10 * terms + terms**2 + width**2) + 3 * (width * terms) ** 2
    start = 0
    while start < len(order):
        wasted = np.cumsum(numbers[start] - numbers[start:])
        count = int(min(np.searchsorted(wasted, _PADDING), 1 + _NUMBERS_AT_ONCE // numbers[start]))
        yield order[start : start + count], int(width[start])
        start += count


def _most_broken(program: Program, at: Array, known: Array, point: Point) -> tuple[Array, Array]:
    """A few new rows [step, slot], and whether one that no unit moves is broken [step].

    The row that is furthest from being kept comes first. Curing it would relieve the rows that
    point the same way, so those count for less when the next is picked.
    """
    rows, excess = program.excess(at, point.x, point.u)
    if len(rows):  # The known rows are kept, but for rounding.
        slot = np.minimum(rows.searchsorted(known), len(rows) - 1)
        step, which = np.nonzero(rows[slot] == known)
        excess[step, slot[step, which]] = 0
    if len(some := (excess.max(axis=0) > 0).nonzero()[0]) == 0:
        return np.zeros((len(at), 0), int), np.zeros(len(at), bool)
    rows, excess, directions = rows[some], excess[:, some], program.directions(at, rows[some])
    length = np.linalg.norm(directions, axis=1)
    beyond_reach = excess[:, length == 0] > FEASIBILITY * program.limits.size(rows[length == 0])
    length[length == 0] = np.inf
    directions /= length[:, None]
    distance = excess / (length * program.scale.power)
    picks, going = [], np.arange(len(at))
    for _ in range(_PICKS + known.shape[1] // 2 + program.may_exceed * 2 * known.shape[1]):
        worst = distance.argmax(axis=1)
        largest = distance[np.arange(len(worst)), worst]
        if not (broken := largest > FEASIBILITY).any():
            break
        going, worst, distance = going[broken], worst[broken], distance[broken]
        picks.append(np.full(len(at), NO_ROW))
        picks[-1][going] = rows[worst]
        if not program.may_exceed:
            distinct, which = np.unique(worst, return_inverse=True)
            relief = np.maximum(directions[distinct] @ directions.T, 0)
            distance -= largest[broken, None] * relief[which]
        distance[np.arange(len(worst)), worst] = 0
    return np.array(picks, int).reshape(-1, len(at)).T, beyond_reach.sum(axis=1) > 0


def _renewed(rows: Array, y: Array, new: Array, drop: bool = True) -> tuple[Array, Array]:
    """The rows that bind and the new ones, with their multipliers. Any padding comes last."""
    slack = (y[..., 0] <= 0) & (rows != IMPORT)
    rows = np.hstack([np.where(slack & drop, NO_ROW, rows), new])
    y = np.hstack([y, np.zeros((*new.shape, y.shape[2]))])
    order = np.argsort(rows == NO_ROW, axis=1, kind="stable")
    used = np.arange(len(rows))[:, None], order[:, : (rows != NO_ROW).sum(axis=1).max()]
    return rows[used], y[used]
