"""The fallback: one step's cone program, given to Clarabel as a sparse one."""

from collections.abc import Iterator

import clarabel
import numpy as np
from scipy import sparse

from plmp_gym.arrays import Array
from plmp_gym.market.solver import newton
from plmp_gym.market.solver.cones import Cones, Point
from plmp_gym.market.solver.triangles import FAR

_ATTEMPTS = ((0.0, 1.0), (1e-4, 1.0), (1e-6, 1e3), (1e-2, 1.0))
"""Added curvature, which makes costless unknowns visible, and a factor on the cost."""
_TOLERANCE = 1e-7
"""For an answer that Newton's method cannot sharpen."""


def optimum(cones: Cones, sharpen: bool) -> Point | None:
    """Of a batch of one step. Clarabel cannot see ties, so Newton's method goes on from there.

    Without `sharpen`, it does so only where Clarabel's answer fails the check. An answer that
    passes but cannot be sharpened is the last resort: near infeasibility its prices are rough.
    """
    rough = None
    for answer in answers(cones):
        point = newton.verified(cones, answer, _TOLERANCE)
        if point is not None and not sharpen:
            return Point(answer.x, answer.u, point.y)
        outcome = newton.maximise(cones, answer, softness=1e-4 * cones.size)
        if outcome.solved[0]:
            return outcome.point
        rough = rough or point
    return rough


def answers(cones: Cones) -> Iterator[Point]:
    """Clarabel's answers to a batch of one step. None is to be trusted before it is checked.

    The unknowns are the vectors, the scalars, and then the import.
    """
    (rows, terms), vectors = cones.constant.shape[1:], cones.slope.shape[2]
    table, kind = cones.columns[:, 0], np.minimum(np.arange(terms), 1)
    linear = np.concatenate([np.outer(table[0, :vectors], kind == 0).ravel(), table[0, vectors:]])
    if cones.deviation_price is not None:
        linear[: vectors * terms] += cones.deviation_cost().ravel()
    curvature = np.append(table[1 + kind, :vectors].T, table[1, vectors:])
    matrix, room, kinds, stretch = _constraints(cones)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    for added, factor in _ATTEMPTS:
        hessian = sparse.diags_array(factor * np.append(curvature + added, cones.slack[kind]))
        costs = factor * np.append(linear, np.zeros(terms))
        result = clarabel.DefaultSolver(
            hessian.tocsc(), costs, matrix, room, kinds, settings
        ).solve()
        if str(result.status) == "PrimalInfeasible":
            return
        if np.isfinite(result.x + result.z).all():
            x, u = np.split(np.array(result.x[:-terms]), [vectors * terms])
            y = stretch * np.reshape(result.z[: rows * terms], (rows, terms)) / factor
            yield Point(x.reshape(1, vectors, terms), u[None], y[None])


def _constraints(cones: Cones) -> tuple[sparse.csc_array, Array, list, Array]:
    """The rows, and then the columns' bounds: room − matrix · unknowns lies in the cones.

    Also the factor [row, k] on each of the rows' coefficients.
    """
    (rows, terms), vectors = cones.constant.shape[1:], cones.slope.shape[2]
    stretch = np.ones((rows, terms))
    stretch[1:, 1:] = cones.gamma[0, 1:, None]
    coupling = np.hstack(
        [
            np.kron(cones.slope[0], np.eye(terms)),
            cones.scalar_slope[0].reshape(rows * terms, -1),
            -np.eye(rows * terms, terms),
        ]
    )
    low, high = cones.columns[3:, 0]
    # Each column's place among the unknowns, for each k. A scalar has k = 0 alone.
    of_vectors = np.arange(vectors * terms).reshape(vectors, terms)
    of_scalars = vectors * terms + np.arange(len(low) - vectors)
    is_mean, fixed = np.arange(terms) == 0, low == high
    widths = np.where(is_mean, 1, cones.margin)
    held, ranged = np.flatnonzero(fixed[:vectors]), np.flatnonzero(~fixed[:vectors])
    stuck = np.flatnonzero(fixed[vectors:])
    # Places, their factors, and their room. Two cones with no interior would trouble the solver.
    parts: list[tuple[Array, Array | int, Array]] = [
        (of_vectors[held], 1, low[held, None] * is_mean),
        (of_scalars[stuck], 1, low[vectors + stuck]),
    ]
    for sign, bound in (1, high), (-1, low):
        open_ = np.flatnonzero(~fixed[vectors:] & (np.abs(bound[vectors:]) < FAR))
        parts.append((of_scalars[open_], sign, sign * bound[vectors + open_]))
    for sign, bound in (1, high), (-1, low):
        parts.append((of_vectors[ranged], sign * widths, sign * bound[ranged, None] * is_mean))
    place, factor, room = (
        np.concatenate([np.broadcast_to(part[i], part[0].shape).ravel() for part in parts])
        for i in range(3)
    )
    own = sparse.csr_array(
        (factor, place, np.arange(len(place) + 1)), (len(place), coupling.shape[1]), dtype=float
    )
    matrix = sparse.vstack([sparse.csr_array(stretch.reshape(-1, 1) * coupling), own]).tocsc()
    cone = clarabel.SecondOrderConeT(terms)
    kinds = [clarabel.ZeroConeT(terms), *[cone] * (rows - 1)]
    kinds += [clarabel.ZeroConeT(parts[0][0].size + len(stuck))]
    kinds += [clarabel.NonnegativeConeT(parts[2][0].size + parts[3][0].size)]
    kinds += [cone] * (2 * len(ranged))
    return matrix, np.append(-stretch * cones.constant[0], room), kinds, stretch
