"""Newton's method on the `Dual`, in two phases.

**Full steps.** Each iteration guesses which bound every unit is on, and jumps to the optimum for
that guess. This is a semismooth Newton method, or primal-dual active-set method (Hintermüller, Ito
and Kunisch, 2002). It ends most problems in a few iterations, but may cycle where many costs tie.

**The proximal method of multipliers** (Rockafellar, 1976) starts over on what is left. It repeats

    y ← the top of the dual function, smoothed by the proximal weight w around the centres
    centres ← the responses,   w ← w / 30

The first line takes damped Newton steps with a line search, so each of them gains.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.market.solution import std_of
from plmp_gym.market.solver.best_response import COLUMNS, LEAST_IMPORT_CURVATURE, ROWS
from plmp_gym.market.solver.cones import ConePrograms, Point
from plmp_gym.market.solver.dual import Dual, inner, largest, largest_of_units

FULL_ITERATIONS = 12
PROXIMAL_ITERATIONS = 60
FIRST_WEIGHT = 5e-3
"""The columns' proximal weight at first: the change of price over which a unit with a flat cost
crosses a typical range."""
_NO_WEIGHT = (0.0, 1e-11)
"""No proximal weight, but for the little that keeps an inactive row's Jacobian finite."""
_DIVERGED = 1e5
"""Multipliers beyond this are left to the fallback."""
_WORTH_DROPPING = 1000
"""Finished steps stay in the batch while they have fewer unknowns."""


@dataclass(frozen=True)
class Outcome:
    """What became of each step. Where it is not solved, `point` is the start."""

    point: Point
    solved: BoolArray
    """[step]"""
    infeasible: BoolArray
    """[step] Whether that was proved."""

    @classmethod
    def unsolved(cls, start: Point) -> "Outcome":
        steps = len(start.y)
        return cls(start.take(np.arange(steps)), np.zeros(steps, bool), np.zeros(steps, bool))


def maximise(cones: ConePrograms, start: Point, weight: float = FIRST_WEIGHT) -> Outcome:
    """Each step's optimum. A start that is near it calls for a lower proximal `weight`."""
    steps = len(start.y)
    outcome = Outcome.unsolved(start)
    _iterate(_FullSteps.of(steps), Dual(cones, start), np.arange(steps), outcome, FULL_ITERATIONS)

    left = (~(outcome.solved | outcome.infeasible)).nonzero()[0]
    if len(left):
        cones = cones.take(left)
        start = start.take(left)
        method = _ProximalSteps.of(cones, start, weight)
        _iterate(method, Dual(cones, start), left, outcome, PROXIMAL_ITERATIONS)
    return outcome


def verified(cones: ConePrograms, point: Point, tolerance: float) -> Point | None:
    """For a batch of one step: the responses to this point, if it is optimal within a tolerance."""
    dual = Dual(cones, point)
    # A slack with a flat cost would answer the rounding in its multiplier with any import at all.
    curvature = np.maximum(cones.import_curvature, LEAST_IMPORT_CURVATURE)
    dual.y[:, 0] = cones.values(point)[:, 0] * curvature.repeat([1, point.y.shape[2] - 1])
    dual.evaluate(np.array([[cones.typical_range, 1.0]]))
    return dual.point() if dual.is_optimal(tolerance)[0] else None


@dataclass
class _Method(ABC):
    """A phase's own state. All arrays begin with the step."""

    weight: FloatArray
    """[step, 2] The proximal weight of the columns, and of the rows."""

    def take(self, steps: IntArray) -> Self:
        return type(self)(*(getattr(self, each.name)[steps] for each in fields(self)))

    @abstractmethod
    def advance(self, dual: Dual, is_open: BoolArray) -> None:
        """Move y, the centres and the weight on by one iteration."""


def _iterate(
    method: _Method, dual: Dual, places: IntArray, outcome: Outcome, iterations: int
) -> None:
    """Iterate on the steps at these places of the outcome, and enter those that end."""
    is_open = np.ones(len(places), bool)
    unknowns = sum(block.centre[:, 0].size for block in dual.blocks)
    for iteration in range(1, iterations + 1):
        dual.evaluate(method.weight)
        solved = (dual.is_optimal() & is_open).nonzero()[0]
        if len(solved):
            outcome.point.put(places[solved], dual.point().take(solved))
            outcome.solved[places[solved]] = True
            is_open[solved] = False

        diverged = is_open & ~(dual.magnitude < _DIVERGED)  # NaN counts too.
        proof_is_due = iteration > 4 and iteration % 4 == 0
        if is_open.any() and (proof_is_due or diverged.any()):
            outcome.infeasible[places[is_open & dual.is_infeasible()]] = True
            is_open &= ~(diverged | outcome.infeasible[places])

        remaining = is_open.nonzero()[0]
        if len(remaining) == 0:
            return
        ended = len(is_open) - len(remaining)
        many_ended = 4 * ended > len(is_open) and ended * unknowns > _WORTH_DROPPING
        if many_ended or diverged.any():
            method = method.take(remaining)
            dual = dual.take(remaining)
            places = places[remaining]
            is_open = is_open[remaining]
        method.advance(dual, is_open)


_FULL_STEP_ROW_WEIGHT = 3.0
_FLAT = 0.02
"""Where damping makes up this share of the curvature, a full step would overshoot."""


@dataclass
class _FullSteps(_Method):
    """Each step aims at the true optimum, and the centres go where it leads.

    The proximal weight then only decides which bound a unit is taken to be on.
    """

    no_weight: FloatArray
    """[step, 2]"""

    @classmethod
    def of(cls, steps: int) -> "_FullSteps":
        ones = np.ones((steps, 1))
        return cls(ones * (FIRST_WEIGHT, _FULL_STEP_ROW_WEIGHT), ones * _NO_WEIGHT)

    def advance(self, dual: Dual, is_open: BoolArray) -> None:
        biases = [block.bias for block in dual.blocks]
        direction = dual.newton_direction(self.no_weight, dual.magnitude, released=biases)
        price_changes = dual.prices(direction)
        slope = inner(direction, dual.residual)

        damped_part = inner(direction, direction) * dual.largest_residual
        is_flat = damped_part > _FLAT * slope * dual.magnitude
        length = dual.step_length(
            direction, price_changes, slope, searched=is_flat & is_open, rough=True
        )
        dual.y += length[:, None, None] * direction
        for block, price_change in zip(dual.blocks, price_changes, strict=True):
            block.centre = block.value + length[:, None] * block.change(price_change + block.bias)


_ROW_SHARE = 0.3
"""The rows' weight, as a share of the one that matches the columns' over `span`."""
_SMALL = 0.03
"""A residual or a move below this share of a typical range is small."""
_SLOW_CUT = 30
"""The factor by which the weight falls."""
_FAST_CUT = 1000
"""The same directly after another cut, which shows that y needed no repair."""
_LAST_WEIGHT = 1e-6
"""Times a typical range. In place of any less, the step aims at the true optimum."""


@dataclass
class _ProximalSteps(_Method):
    """The proximal method of multipliers.

    An iteration climbs the smoothed function. Near its top it *cuts* the weight instead: the
    centres move to the responses, and y goes to where the new top should be.
    """

    typical_range: FloatArray
    """[step] Of a column."""
    span: FloatArray
    """[step] That, plus how far the start violates its rows."""
    was_short: BoolArray
    """[step] Whether the last Newton direction was far within its radius."""
    was_cut: BoolArray
    """[step] Whether the last iteration cut the weight."""

    @classmethod
    def of(cls, cones: ConePrograms, start: Point, weight: float) -> "_ProximalSteps":
        steps = len(start.y)
        z = cones.values(start)[:, 1:]
        violation = z[..., 0] + cones.row_gamma[:, 1:] * std_of(z)
        method = cls(
            weight=np.zeros((steps, 2)),
            typical_range=np.full(steps, cones.typical_range),
            span=cones.typical_range + violation.max(axis=1, initial=0),
            was_short=np.zeros(steps, bool),
            was_cut=np.zeros(steps, bool),
        )
        method._set_weight(np.full(steps, weight), np.zeros(steps))
        return method

    def advance(self, dual: Dual, is_open: BoolArray) -> None:
        cuts = self.was_short & (dual.largest_residual <= _SMALL * self.typical_range)
        aim = np.where(cuts[:, None], self._cut_weight(dual.largest_bias), self.weight)
        released = [block.bias * cuts[:, None] for block in dual.blocks] if cuts.any() else None
        price_scale = self.weight[:, ROWS] * self.span / _ROW_SHARE
        radius = np.where(cuts, 1e4 * price_scale, dual.magnitude)

        direction = dual.newton_direction(np.maximum(aim, _NO_WEIGHT), radius, released)
        price_changes = dual.prices(direction)
        slope = inner(direction, dual.residual)
        length = dual.step_length(
            direction, price_changes, slope, searched=is_open & ~cuts, rough=False
        )
        dual.y += (length * is_open)[:, None, None] * direction
        self.was_short = largest(direction) <= radius / 100
        self.was_cut = cuts

        # A long stride shows that the top is far, and a smoother function leads there sooner.
        stride = length * largest(direction)
        column_weight = np.maximum(self.weight[:, COLUMNS], stride / 100)
        if released is not None:
            changes = zip(dual.blocks, price_changes, released, strict=True)
            moves = [block.change(price + bias) for block, price, bias in changes]
            after_cut = self._recentre(dual, moves, aim[:, COLUMNS])
            column_weight = np.where(cuts, after_cut, column_weight)
            self.weight[cuts] = 0
        self._set_weight(column_weight, 0.3 * stride)

    def _cut_weight(self, largest_bias: FloatArray) -> FloatArray:
        """[step, 2] The proximal weight after a cut."""
        factor = np.where(self.was_cut, _FAST_CUT, _SLOW_CUT)
        of_columns = np.minimum(self.weight[:, COLUMNS] / factor, largest_bias)
        of_columns[of_columns < _LAST_WEIGHT * self.typical_range] = 0
        return np.column_stack([of_columns, of_columns / (10 * self.typical_range)])

    def _recentre(self, dual: Dual, moves: list[FloatArray], aim: FloatArray) -> FloatArray:
        """Move the centres of the steps that were cut, and give the columns' weight after it."""
        was_cut = self.was_cut[:, None]
        longest_move = largest_of_units(moves) / self.typical_range
        arrived = (aim == 0) & (longest_move <= _SMALL)
        for block, move in zip(dual.blocks, moves, strict=True):
            # A long move would have crossed bounds, and says little. Rows have only one to cross.
            is_row = block.weight_share[ROWS] > 0
            is_trusted = arrived[:, None] | (is_row & (longest_move <= 1)[:, None])
            block.centre = np.where(was_cut, block.value + is_trusted * move, block.centre)
        # Ties are too fine for the prices to tell, so centres must hold them to the end.
        holding_weight = 1e-4 * self.typical_range * (1 + largest(dual.y))
        dual.y = np.where(was_cut[..., None], dual.projected_y(), dual.y)
        return np.where(arrived, holding_weight, aim)

    def _set_weight(self, of_columns: FloatArray, least: FloatArray) -> None:
        """The rows' weight never falls here. It follows the columns', or a larger `least`."""
        of_rows = np.maximum(_ROW_SHARE * np.maximum(of_columns, least) / self.span, 1e-10)
        self.weight = np.column_stack([of_columns, np.maximum(self.weight[:, ROWS], of_rows)])
