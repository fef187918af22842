"""Steps that cannot clear: the least widening of their grid limits, and which step is the worst.

The widening comes from an elastic program, with an *excess* e_r ≥ 0 for each limit:

    minimise  Σ_r e_r / size_r    subject to  μ(z_r) + γ_r·σ(z_r) ≤ target_r + e_r

It is the same kind of program as the clearing, with one more scalar for each row, so the same
methods solve it. But it takes hundreds of times as long, since all costs tie. To name the worst of
many steps, branch and bound therefore solves it only at those that could be the worst.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.network.limits import Limits
from plmp_gym.market.solution import EXTRA_WIDENING, Widening, std_of
from plmp_gym.market.solver.cones import UNBOUNDED, Columns, ConePrograms, Point
from plmp_gym.market.solver.constraint_generation import generate_constraints
from plmp_gym.market.solver.program import Program
from plmp_gym.market.solver.scale import TIE_CURVATURE

_NO_EXCESS = (1e-9, 1e-7)
"""A smaller share of a limit's size is rounding: the first, and up to the second beside a far
larger excess, where Clarabel may have given the answer."""
_FIRST_BATCH = 4
_TIE = 1e-6
"""A step that could be worse by no more than this share is left alone."""


class ElasticProgram(Program):
    """The same steps, where only the excesses cost anything."""

    may_exceed = True

    def __init__(self, program: Program) -> None:
        vars(self).update(vars(program))

    def cones(self, at: IntArray, rows: IntArray) -> tuple[ConePrograms, FloatArray]:
        cones, unit_z = super().cones(at, rows)
        costless = replace(
            cones.columns,
            linear=np.zeros(cones.columns.linear.shape),
            curvature=np.full(cones.columns.curvature.shape, TIE_CURVATURE),
        )

        is_limit = rows[:, 1:] >= 0
        size = self.limits.size(rows[:, 1:] * is_limit)
        excesses = Columns(
            linear=np.where(is_limit, self.scale.typical_range * unit_z[:, 1:] / size, 0),
            curvature=np.full((2, *is_limit.shape), TIE_CURVATURE),
            low=np.zeros(is_limit.shape),
            high=UNBOUNDED * is_limit,
        )
        limits = is_limit.shape[1]
        excess_slope = np.zeros((*cones.constant.shape, limits))
        excess_slope[:, 1:, 0] = -np.eye(limits)

        elastic = replace(
            cones,
            scalar_slope=np.concatenate([cones.scalar_slope, excess_slope], axis=3),
            columns=costless.followed_by(excesses),
            import_curvature=np.zeros(2),
            deviation_price=None,
        )
        return elastic, unit_z

    def complete(self, cones: ConePrograms, point: Point, *, is_first: bool) -> Point:
        """Each excess starts where the other unknowns leave it."""
        limits = point.y.shape[1] - 1
        point = replace(point, u=np.pad(point.u, ((0, 0), (0, limits))))
        z = cones.values(point)[:, 1:]
        violation = z[..., 0] + cones.row_gamma[:, 1:] * std_of(z)
        point.u[:, len(self.unknowns.plants) :] = np.maximum(violation, 0)
        return point


def widen(program: Program, at: IntArray) -> Widening:
    """`program.widened`, with what these steps need on top of it."""
    first_rows, start = program.cold_start()
    best = generate_constraints(ElasticProgram(program), at, first_rows[at], start.take(at))
    rows, excess = program.excess(at, best.x, best.u)
    size = program.limits.size(rows)
    largest_share = (excess / size).max(axis=1, initial=0, keepdims=True)
    rounding = np.clip(1e-4 * largest_share, *_NO_EXCESS)
    step, slot = np.nonzero((excess > rounding * size) & best.solved[:, None])

    # `excess` counts from the limits as they are widened already.
    needed = (excess + program.target(at, rows) - program.limits.target[rows])[step, slot]
    new = Widening(at[step], rows[slot], needed, needed + EXTRA_WIDENING * size[slot])
    old = program.widened
    stride = len(program.limits.target)
    is_replaced = np.isin(old.step * stride + old.row, new.step * stride + new.row)
    every_step = np.arange(len(program.grid.steps))
    return Widening.join([(every_step, old.entries(~is_replaced)), (every_step, new)])


def excess_upper_bounds(program: Program, at: IntArray) -> FloatArray:
    """[step] An upper bound on the elastic program's optimum, from three trial dispatches.

    In those, all units inject their least, their middle or their most.
    """
    columns = program.unknowns.columns.take(at)
    vectors = len(program.unknowns.vector_sources)
    sums = []
    for share in 0, 0.5, 1:
        x = np.zeros((len(at), vectors, len(program.terms)))
        x[..., 0] = (columns.low + share * (columns.high - columns.low))[:, :vectors]
        curtailment = (1 - share) * columns.high[:, vectors:]
        rows, excess = program.excess(at, x, curtailment)
        sums.append(np.maximum(excess, 0) @ (1 / program.limits.size(rows)))
    return np.min(sums, axis=0)


def widen_the_worst(
    limits: Limits,
    steps: IntArray,
    upper_bounds: FloatArray,
    widening_at: Callable[[IntArray], Widening],
) -> Widening:
    """The widening of some of the steps, the worst among them.

    Steps are taken from the highest upper bound down, until none that is left could be the worst.
    `widening_at` numbers the steps that it is given from 0.
    """
    waiting = np.argsort(-upper_bounds, kind="stable")
    worst = 0.0
    width = _FIRST_BATCH
    parts: list[tuple[IntArray, Widening]] = []
    while True:
        waiting = waiting[upper_bounds[waiting] > worst * (1 + _TIE)]
        if len(waiting) == 0:
            return Widening.join(parts)
        batch = np.sort(steps[waiting[:width]])
        widening = widening_at(batch)
        parts.append((batch, widening))
        sums = np.bincount(widening.step, widening.excess / limits.size(widening.row))
        worst = max(worst, sums.max(initial=0))
        waiting = waiting[width:]
        width *= 2
