"""From the scaled optimum of `Cones` back to a `Solution`."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.grid_model import Entries, spread
from plmp_gym.market.solution import Solution, sorted_entries
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.program import FEASIBILITY, Program

_NO_FORCE = 1e-12
"""A generator's own limit with a smaller scaled multiplier does not bind."""


def generator_entries(program: Program, at: Array, cones: Cones, point: Point) -> Entries:
    """The generators' own limits that bind at these steps."""
    force, inset = cones.forces(point), cones.margin * spread(point.x)
    low, high = cones.columns[3:, :, : point.x.shape[1]]
    # The two bounds share the force. At the apex they also hold the deviation together.
    both = np.maximum(np.abs(force[..., 0]), spread(force) / max(cones.margin, 1e-9))
    eta = np.array([both + force[..., 0], both - force[..., 0]]) / 2
    room = np.array([high - point.x[..., 0], point.x[..., 0] - low]) - inset
    binds = end, step, vector = np.nonzero(
        (room <= 10 * FEASIBILITY) & (eta > _NO_FORCE) & (low < high)
    )
    multiplier = force[step, vector] * ((1 - 2 * end) * eta[binds] / both[step, vector])[:, None]
    multiplier[:, 0] = eta[binds]
    source = end * 2 * program.units.generators + program.columns.vectors[vector]
    return at[step], program.limits.grid_rows + source, multiplier * program.scale.price


def grid_entries(at: Array, rows: Array, y: Array) -> Entries:
    """Those of the rows [step, row] that bind. `y` is in the units of `Solution.multiplier`."""
    step, slot = np.nonzero((y[..., 0] > 0) & (rows >= 0))
    return at[step], rows[step, slot], y[step, slot]


def solution(program: Program, x: Array, u: Array, binding: list[Entries]) -> Solution:
    """From every step's unknowns, and the limits that bind."""
    units, columns, power = program.units, program.columns, program.scale.power
    dispatch = np.zeros((len(x), 2 * units.generators, len(program.terms)))
    dispatch[:, columns.vectors] = x * power
    share = np.zeros((len(x), units.plants))
    share[:, columns.plants] = np.clip(u / np.where(columns.most > 0, columns.most, 1), 0, 1)
    step, row, multiplier = sorted_entries(binding)
    return Solution(
        dispatch,
        step,
        row,
        multiplier,
        unit_mw=power,
        terms=program.terms,
        share=share if units.plants else None,
        widened=program.widened,
    )
