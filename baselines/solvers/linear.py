"""The best plan for known prices of a storage with losses: a linear or an integer program."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage
from plmp_gym.errors import PLMPError

_EPISODES_AT_ONCE = 64
"""HiGHS takes longer to start than to solve one day, so days are stacked."""


def plan(storage: Storage, price: Array, day_ahead: Array) -> Array:
    """Prices [episode, step] -> shares of rated power [episode, step].

    Charging and discharging at once burns energy, which pays at negative prices. The episodes
    where the linear program does so are solved again, with a binary choice at those steps.
    """
    gain = np.stack([storage.margin(way, price, day_ahead) for way in (1.0, -1.0)], axis=1)
    gain /= np.abs(gain).max(axis=(1, 2), keepdims=True) + 1e-300
    burning_pays = gain[:, 0] + storage.efficiency * gain[:, 1] > 0
    blocks = np.split(gain, range(_EPISODES_AT_ONCE, len(gain), _EPISODES_AT_ONCE))
    both = np.concatenate([_solve(storage, block) for block in blocks])
    for episode in np.flatnonzero((burning_pays & (both.min(axis=1) > 1e-9)).any(axis=1)):
        both[episode] = _solve(storage, gain[episode, None], burning_pays[episode])[0]
    return storage.action_for(storage.rise * both[:, 0] - storage.fall * both[:, 1])


def _solve(storage: Storage, gain: Array, one_way: Array | None = None) -> Array:
    """Gains [episode, (charge, discharge), step] -> the shares that earn most, shaped alike.

    An episode's unknowns are charge, discharge, the state's distance from half full and, at the
    `one_way` steps, whether it charges.
    """
    episodes, steps = len(gain), storage.steps
    one = sparse.eye_array(steps, format="csr")
    chosen = one[[] if one_way is None else np.flatnonzero(one_way)]
    binaries = chosen.shape[0]
    switch = sparse.eye_array(binaries)
    matrix = sparse.block_array(
        [
            [-storage.rise * one, storage.fall * one, one - sparse.eye_array(steps, k=-1), None],
            [chosen, None, None, -switch],
            [None, chosen, None, switch],
        ]
    )
    sizes = [steps, binaries, binaries]
    room = np.append(np.full(steps - 1, HALF_FULL), 0)

    def each(*parts: Any) -> Array:
        return np.tile(np.concatenate(parts), episodes)

    result = milp(
        -np.hstack([gain.reshape(episodes, -1), np.zeros((episodes, steps + binaries))]).ravel(),
        integrality=each(np.zeros(3 * steps), np.ones(binaries)),
        bounds=Bounds(
            each(np.zeros(2 * steps), -room, np.zeros(binaries)),
            each(np.ones(2 * steps), room, np.ones(binaries)),
        ),
        constraints=LinearConstraint(
            sparse.kron(sparse.eye_array(episodes), matrix, "csc"),
            each(np.repeat([0, -np.inf, -np.inf], sizes)),
            each(np.repeat([0, 0, 1], sizes)),
        ),
        options={"mip_rel_gap": 0},
    )
    if not result.success:
        raise PLMPError(
            f"HiGHS found no hindsight plan ({result.message}). Check the options' sizes."
        )
    return result.x.reshape(episodes, -1)[:, : 2 * steps].reshape(gain.shape)
