"""One step of backward induction where the price is a curve in the storage's own power."""

from typing import Any

import numpy as np

from baselines.solvers.curve import Curve, covers
from baselines.solvers.piecewise import locate, value_at
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import Storage

_CACHED_NUMBERS = 65_536


def along_curve(storage: Storage, nodes: list[Array], after: Array, curve: Curve) -> Array:
    """V [node, ...] over the curves' shares and knees. Storage that moves prices has no losses.

    Args:
        nodes: Those before the step and those after it, which span the corridor.
        after: V [node, ...] after the step.
    """
    price = np.moveaxis(curve.price, -1, 0).copy()
    best = _at_full_power(storage, nodes, after, curve, price)
    states, axes = nodes[0], [1] * (price.ndim - 1)
    # A move that the corridor would cut ends where one at full power does, so it is left out.
    reached = states + curve.shares[:, None] * storage.rise
    is_cut = (reached < nodes[1][0] - 1e-9) | (reached > nodes[1][-1] + 1e-9)
    position = np.where(is_cut, len(after), locate(reached, nodes[1]).round(9))
    barred = np.concatenate([after, np.full_like(after[:1], -1e300)])
    earned = storage.margin(curve.shares.reshape(-1, *axes), price, 0)
    at_once = max(1, _CACHED_NUMBERS // best.size)
    for start in range(1, len(price) - 1, at_once):
        part = slice(start, start + at_once)
        later = value_at(barred, position[part].reshape(-1, *axes))
        worth = later.reshape(-1, len(states), *later.shape[1:]) + earned[part, None]
        np.maximum(best, worth.max(axis=0) if at_once > 1 else worth[0], out=best)
    for knee, paid in curve.knees():
        if (has := knee != 0).any():
            own = np.broadcast_to(after, (len(after), *has.shape))[:, has].copy()
            worth = _at_knees(storage, nodes, own, knee[has], paid[has])
            best[:, has] = np.maximum(best[:, has], worth)
    return best


def _at_full_power(
    storage: Storage, nodes: list[Array], after: Array, curve: Curve, price: Array
) -> Array:
    worths = []
    for way in (-1.0, 1.0):
        position, share = _move(storage, nodes, nodes[0].reshape(-1, *[1] * (price.ndim - 1)), way)
        paid = price[curve.level_of(share.ravel())]
        worths.append(value_at(after, position) + storage.margin(share, paid, 0))
    return np.maximum(*worths)


def _at_knees(
    storage: Storage, nodes: list[Array], after: Array, knee: Array, paid: Array
) -> Array:
    position, share = _move(storage, nodes, nodes[0][:, None], knee)
    worth = value_at(after, position) + storage.margin(share, paid, 0)
    return np.where(covers(knee, share), worth, -np.inf)


def _move(storage: Storage, nodes: list[Array], states: Array, asked: Any) -> tuple[Array, Array]:
    """The position reached, and the share applied."""
    reached, share = storage.move(0, states, asked, (-1.0, 1.0, *nodes[1][[0, -1]]))
    return locate(reached, nodes[1]), share
