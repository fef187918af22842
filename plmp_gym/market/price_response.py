"""How the cleared market answers a deviation of demand that it was not cleared for.

At the optimum every k ≥ 1 solves one weighted least squares over the generators' coefficients:
the `variance` costs, plus (η·γ/2σ)·z² for each binding limit z with multiplier η. A deviation
is one more right-hand side of it.
"""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.model import Case
from plmp_gym.market.program import NO_ROW, Program
from plmp_gym.market.solution import Solution

_LEAST_SIGMA = 1e-10
"""A binding limit with σ = 0 is a hard constraint; this scaled σ makes it a very heavy weight."""


@dataclass(frozen=True)
class Response:
    price: Array
    """[step, site, site] S: the delta price per MWh, for each MW or Mvar of extra demand."""
    dispatch: Array
    """[step, 2·generator, site] The MW or Mvar that each generator adds for it."""


def respond(case: Case, solution: Solution, nodes: Array, reactive: bool = False) -> Response:
    """The sites are the nodes' active demand, followed by their reactive demand if asked for."""
    program = Program(case, solution.unit_mw)
    total, unknowns = len(solution.dispatch), len(program.free)
    rows, weight = _binding_weights(program, solution)
    distinct, column = np.unique(rows, return_inverse=True)
    slopes = program.limits.demand_slopes(distinct)[: 1 + reactive, nodes]
    slopes = slopes.reshape((1 + reactive) * len(nodes), len(distinct)).T
    slopes *= program.unit_mw / program.row_unit[distinct, None]

    # One equation each for the slack, the generators and the binding limits; the columns are
    # the unknowns and then the sites.
    slack = np.concatenate([-program.is_active, np.arange(slopes.shape[1]) < len(nodes)])
    costs = np.vstack([slack, np.eye(unknowns, len(slack))])
    costs *= np.sqrt([program.slack_curvature[1], *program.own_curvature[1]])[:, None]
    limits = np.hstack([program.slopes[distinct, program.shape.shape[1] :], slopes])
    binding = np.sqrt(weight)[..., None] * limits[column.reshape(rows.shape)]
    # Householder's QR is accurate with such unequal weights when the heavy rows come first.
    equations = np.concatenate([binding, np.broadcast_to(costs, (total, *costs.shape))], axis=1)
    triangle = np.asarray(np.linalg.qr(equations, mode="r"))
    left = triangle[:, unknowns:, unknowns:]
    dispatch = np.zeros((total, len(program.fixed), slopes.shape[1]))
    dispatch[:, program.free] = -np.linalg.solve(
        triangle[:, :unknowns, :unknowns], triangle[:, :unknowns, unknowns:]
    )
    return Response(left.mT @ left * (program.unit_price / program.unit_mw), dispatch)


def _binding_weights(program: Program, solution: Solution) -> tuple[Array, Array]:
    """Each step's binding rows [step, slot], heaviest first, and their scaled η·γ/σ."""
    step, row = solution.entry_step, solution.entry_row
    x = solution.dispatch[np.ix_(step, program.free, program.terms)] / program.unit_mw
    z = program.slopes[row, None] @ np.concatenate([program.shape[step], x], axis=1)
    sigma = np.maximum(np.linalg.norm(z[:, 0, 1:], axis=1), _LEAST_SIGMA)
    eta = solution.multiplier[:, 0] * program.row_unit[row] / (program.unit_price * program.unit_mw)
    slot = np.arange(len(step)) - np.searchsorted(step, step)
    shape = len(solution.dispatch), slot.max(initial=-1) + 1
    rows, weight = np.full(shape, NO_ROW), np.zeros(shape)
    rows[step, slot], weight[step, slot] = row, eta * program.gamma[row] / sigma
    order = np.argsort(-weight, axis=1)
    return np.take_along_axis(rows, order, 1), np.take_along_axis(weight, order, 1)
