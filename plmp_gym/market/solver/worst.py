"""The worst of many steps that cannot clear, found without relaxing them all.

Any dispatch within the units' own bounds gives a ceiling on a step's least sum of excesses. Steps
are relaxed from the highest ceiling down, until none that is left could be the worst.
"""

from collections.abc import Callable

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.limits import Limits
from plmp_gym.market.solution import Widening
from plmp_gym.market.solver.program import Program

_FIRST_BATCH = 4
_TIE = 1e-6
"""A step that could be worse by no more than this share is left alone."""


def ceilings(program: Program, at: Array) -> Array:
    """[step] The least sum of excesses with all units at their lowest, middle or highest."""
    low, high = program.columns.table[3:, at]
    vectors, sums = len(program.columns.vectors), []
    for share in 0, 0.5, 1:
        x = np.zeros((len(at), vectors, len(program.terms)))
        x[..., 0] = (low + share * (high - low))[:, :vectors]
        rows, excess = program.excess(at, x, (1 - share) * high[:, vectors:])
        sums.append(np.maximum(excess, 0) @ (1 / program.limits.size(rows)))
    return np.min(sums, axis=0)


def contenders(
    limits: Limits, steps: Array, ceiling: Array, widen: Callable[[Array], Widening]
) -> Widening:
    """The widening of some of the steps, the worst among them. `widen` counts its own from 0."""
    order, worst, width = np.argsort(-ceiling, kind="stable"), 0.0, _FIRST_BATCH
    parts: list[tuple[Array, Widening]] = []
    while len(order := order[ceiling[order] > worst * (1 + _TIE)]):
        batch, order, width = np.sort(steps[order[:width]]), order[width:], 2 * width
        parts.append((batch, part := widen(batch)))
        sums = np.bincount(part.step, part.excess / limits.size(part.row))
        worst = max(worst, sums.max(initial=0))
    return Widening.join(parts)
