"""The fallback: one step's cone program, given to the interior-point solver Clarabel.

Clarabel (Goulart and Chen, 2024) takes a program in the form

    minimise  ½ vᵀ·P·v + qᵀ·v    subject to  b − A·v in a product of cones.

Here v holds the vectors' coefficients, then the scalars, and then the import's coefficients. A
chance constraint μ + γσ ≤ 0 says that −(μ, γ·deviation) lies in a second-order cone.

Clarabel's tolerance cannot resolve the tie-breaking term, so Newton steps polish its solution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import clarabel
import numpy as np
from scipy import sparse

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.solver.cones import UNBOUNDED, ConePrograms, Point
from plmp_gym.market.solver.newton import maximise, verified

_ATTEMPTS = ((0.0, 1.0), (1e-4, 1.0), (1e-6, 1e3), (1e-2, 1.0))
"""Added curvature, which makes costless unknowns visible, and a factor on the cost."""
_TOLERANCE = 1e-7
"""For a solution that Newton's method cannot polish."""


class _Constraints(NamedTuple):
    """Some lines of A and b, and their cones."""

    matrix: sparse.csr_array
    bound: FloatArray
    cones: list[object]


def solve_step(cones: ConePrograms, *, polish: bool) -> Point | None:
    """The verified optimum of a batch of one step, if one is found.

    Without `polish`, Newton's method runs only if Clarabel's solution fails the check. One that
    passes but cannot be polished is the last resort: near infeasibility its prices are rough.
    """
    last_resort = None
    for candidate in candidates(cones):
        checked = verified(cones, candidate, _TOLERANCE)
        if checked is not None and not polish:
            return Point(candidate.x, candidate.u, checked.y)
        polished = maximise(cones, candidate, weight=1e-4 * cones.typical_range)
        if polished.solved[0]:
            return polished.point
        last_resort = last_resort or checked
    return last_resort


def candidates(cones: ConePrograms) -> Iterator[Point]:
    """Clarabel's solutions of a batch of one step. None is to be trusted before it is checked."""
    _, rows, terms = cones.constant.shape
    vectors = cones.slope.shape[2]
    linear, curvature, import_curvature = _costs(cones)
    row_factor = np.ones((rows, terms))
    row_factor[1:, 1:] = cones.row_gamma[0, 1:, None]
    parts = [_row_constraints(cones, row_factor), *_column_constraints(cones)]
    matrix = sparse.vstack([part.matrix for part in parts]).tocsc()
    bound = np.concatenate([part.bound for part in parts])
    cone_types = [cone for part in parts for cone in part.cones]

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = 1e-12
    settings.tol_gap_rel = 1e-12
    settings.tol_feas = 1e-12
    for added, factor in _ATTEMPTS:
        hessian = sparse.diags_array(factor * np.append(curvature + added, import_curvature))
        costs = factor * np.append(linear, np.zeros(terms))
        solver = clarabel.DefaultSolver(hessian.tocsc(), costs, matrix, bound, cone_types, settings)
        result = solver.solve()
        if str(result.status) == "PrimalInfeasible":
            return
        primal = np.array(result.x)
        dual = np.array(result.z)
        if np.isfinite(primal).all() and np.isfinite(dual).all():
            x, u = np.split(primal[:-terms], [vectors * terms])
            y = row_factor * dual[: rows * terms].reshape(rows, terms) / factor
            yield Point(x.reshape(1, vectors, terms), u[None], y[None])


def _costs(cones: ConePrograms) -> tuple[FloatArray, FloatArray, FloatArray]:
    """q and the diagonal of P for the vectors and scalars, and the diagonal for the import."""
    terms = cones.constant.shape[2]
    mean_or_deviation = np.minimum(np.arange(terms), 1)
    of_vectors = np.outer(cones.vectors.linear[0], mean_or_deviation == 0)
    if (deviation_cost := cones.deviation_cost()) is not None:
        of_vectors += deviation_cost[0]
    linear = np.append(of_vectors, cones.scalars.linear[0])
    vector_curvature = cones.vectors.curvature[mean_or_deviation, 0].T
    curvature = np.append(vector_curvature, cones.scalars.curvature[0, 0])
    return linear, curvature, cones.import_curvature[mean_or_deviation]


def _row_constraints(cones: ConePrograms, row_factor: FloatArray) -> _Constraints:
    """Row 0 equals the import, and each other row, times `row_factor` [row, k], lies in a cone."""
    rows, terms = row_factor.shape
    of_vectors = np.kron(cones.slope[0], np.eye(terms))
    of_scalars = cones.scalar_slope[0].reshape(rows * terms, -1)
    of_import = -np.eye(rows * terms, terms)
    matrix = row_factor.reshape(-1, 1) * np.hstack([of_vectors, of_scalars, of_import])
    bound = -row_factor * cones.constant[0]
    cone_types = [clarabel.ZeroConeT(terms), *[clarabel.SecondOrderConeT(terms)] * (rows - 1)]
    return _Constraints(sparse.csr_array(matrix), bound.ravel(), cone_types)


def _column_constraints(cones: ConePrograms) -> Iterator[_Constraints]:
    """The columns' own bounds. Where the two meet, an equation replaces cones with no interior."""
    terms = cones.constant.shape[2]
    vectors = cones.vectors
    scalars = cones.scalars
    is_mean = np.arange(terms) == 0
    vector_places = np.arange(vectors.low.size * terms).reshape(-1, terms)
    scalar_places = vector_places.size + np.arange(scalars.low.size)
    unknowns = vector_places.size + scalar_places.size + terms

    def picking(places: IntArray, factor: FloatArray | int = 1) -> sparse.csr_array:
        """Lines of A with one entry each."""
        entries = np.broadcast_to(factor, places.shape).ravel()
        starts = np.arange(places.size + 1)
        shape = (places.size, unknowns)
        return sparse.csr_array((entries, places.ravel(), starts), shape, dtype=float)

    vector_is_fixed = (vectors.low == vectors.high)[0]
    scalar_is_fixed = (scalars.low == scalars.high)[0]
    places = np.append(vector_places[vector_is_fixed], scalar_places[scalar_is_fixed])
    vector_values = vectors.low[0, vector_is_fixed, None] * is_mean
    values = np.append(vector_values, scalars.low[0, scalar_is_fixed])
    yield _Constraints(picking(places), values, [clarabel.ZeroConeT(len(places))])

    for sign, end in (1, scalars.high[0]), (-1, scalars.low[0]):
        chosen = ~scalar_is_fixed & (np.abs(end) < UNBOUNDED)
        cone = clarabel.NonnegativeConeT(int(chosen.sum()))
        yield _Constraints(picking(scalar_places[chosen], sign), sign * end[chosen], [cone])

    ranged = np.flatnonzero(~vector_is_fixed)
    factor = np.where(is_mean, 1, cones.column_gamma)
    for sign, end in (1, vectors.high[0]), (-1, vectors.low[0]):
        bound = sign * end[ranged, None] * is_mean
        cone_types = [clarabel.SecondOrderConeT(terms)] * len(ranged)
        yield _Constraints(picking(vector_places[ranged], sign * factor), bound.ravel(), cone_types)
