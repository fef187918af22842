"""The least widening of grid limits that lets a step clear."""

from dataclasses import replace

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import spread
from plmp_gym.market.solution import ROOM, Widening
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.program import Program
from plmp_gym.market.solver.rounds import settle
from plmp_gym.market.solver.scale import TIE_CURVATURE
from plmp_gym.market.solver.triangles import FAR

_NO_EXCESS = (1e-9, 1e-7)
"""A smaller share of a limit's size is rounding: the first, and up to the second beside a far
larger excess, where Clarabel may have given the answer."""


class LeastExcess(Program):
    """The same steps, where only the excesses cost anything. Each row's is one more scalar."""

    may_exceed = True

    def __init__(self, program: Program) -> None:
        vars(self).update(vars(program))

    def cones(self, at: Array, rows: Array) -> tuple[Cones, Array]:
        cones, unit = super().cones(at, rows)
        count, limited = rows.shape[1] - 1, rows[:, 1:] >= 0
        cones.columns[0] = 0
        cones.columns[1:3] = TIE_CURVATURE
        own = np.zeros((5, len(at), count))
        own[0] = self.scale.size * unit[:, 1:] / self.limits.size(rows[:, 1:] * limited)
        own[0], own[1:3], own[4] = np.where(limited, own[0], 0), TIE_CURVATURE, FAR * limited
        relief = np.zeros((*cones.constant.shape, count))
        relief[:, 1:, 0] = -np.eye(count)
        extended = replace(
            cones,
            scalar_slope=np.concatenate([cones.scalar_slope, relief], axis=3),
            columns=np.concatenate([cones.columns, own], axis=2),
            slack=np.zeros(2),
            deviation_price=None,
        )
        return extended, unit

    def complete(self, cones: Cones, point: Point, first: bool) -> Point:
        """Each excess starts where the other unknowns leave it."""
        point = replace(point, u=np.pad(point.u, ((0, 0), (0, point.y.shape[1] - 1))))
        z = cones.values(point)[:, 1:]
        excess = np.maximum(z[..., 0] + cones.gamma[:, 1:] * spread(z), 0)
        point.u[:, len(self.columns.plants) :] = excess
        return point


def widen(program: Program, at: Array) -> Widening:
    """`program.widened`, with what these steps need on top of it."""
    rows, start = program.guess(None)
    best = settle(LeastExcess(program), at, rows[at], start.take(at))
    rows, excess = program.excess(at, best.x, best.u)
    size, before = program.limits.size(rows), program.widened
    rounding = np.clip(1e-4 * (excess / size).max(axis=1, initial=0, keepdims=True), *_NO_EXCESS)
    step, column = np.nonzero((excess > rounding * size) & best.solved[:, None])
    needed = (excess + program.bound(at, rows) - program.limits.target[rows])[step, column]
    new = Widening(at[step], rows[column], needed, needed + ROOM * size[column])
    width = len(program.limits.bound)
    kept = ~np.isin(before.step * width + before.row, new.step * width + new.row)
    before = Widening(before.step[kept], before.row[kept], before.excess[kept], before.amount[kept])
    steps = np.arange(len(program.grid.steps))
    return Widening.join([(steps, before), (steps, new)])
