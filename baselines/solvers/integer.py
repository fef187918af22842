"""The best plan for known prices of a storage that would gain by burning energy.

Charging and discharging at once pays with losses at negative prices. A storage cannot do it, so
each such step gets a binary choice.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage
from plmp_gym.errors import PLMPError


def plan(storage: Storage, offer: Offer) -> Array:
    """One day's offers [step] -> shares of rated power [step].

    The unknowns are charge, discharge, the state's distance from half full and, at the steps
    where burning pays, whether it charges.
    """
    steps, (buy, sell) = storage.steps, offer.rates(storage)
    gain = np.concatenate([-buy * storage.rise, sell * storage.fall])
    least, most, lowest, highest = np.broadcast_arrays(*offer.room_until_midnight(storage))
    one = sparse.eye_array(steps, format="csr")
    chosen = one[np.flatnonzero(sell > buy)]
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
    result = milp(
        np.append(-gain / np.abs(gain).max(), np.zeros(steps + binaries)),
        integrality=np.repeat([0, 1], [3 * steps, binaries]),
        bounds=Bounds(
            np.concatenate([np.zeros(2 * steps), lowest - HALF_FULL, np.zeros(binaries)]),
            np.concatenate([most, -least, highest - HALF_FULL, np.ones(binaries)]),
        ),
        constraints=LinearConstraint(
            matrix.tocsc(), np.repeat([0, -np.inf, -np.inf], sizes), np.repeat([0, 0, 1], sizes)
        ),
        options={"mip_rel_gap": 0},
    )
    if not result.success:
        raise PLMPError(
            f"HiGHS found no hindsight plan ({result.message}). Check the options' sizes."
        )
    charge, discharge = result.x[: 2 * steps].reshape(2, steps)
    return storage.action_for(storage.rise * charge - storage.fall * discharge)
