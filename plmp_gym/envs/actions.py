"""The two action spaces, and the check that turns actions into shares of the rated power."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box, Discrete

from plmp_gym.arrays import Array, Number
from plmp_gym.errors import PLMPError, shortlist

_DISCRETE = "0 (discharge), 1 (hold) or 2 (charge)"


def space(discrete: bool, devices: int = 1) -> Space[Any]:
    return Discrete(3) if discrete else Box(-1, 1, (devices,), np.float32)


def to_shares(actions: Any, count: int, discrete: bool, devices: Sequence[str] = ()) -> Array:
    """[count, device] From actions of that shape, where an axis of length 1 may be left out."""
    try:
        values = np.asarray(actions)
    except (TypeError, ValueError, RuntimeError) as error:
        raise PLMPError(f"The actions do not form an array of numbers: {error}") from error
    if values.dtype.kind not in "fiu":
        raise PLMPError(f"An action must be a number, not {np.ravel(values)[:1].tolist()}.")
    shape = (count, len(devices) or 1)
    is_flat = values.ndim < 2 and 1 in shape and values.size == count * shape[1]
    if values.shape != shape and not is_flat:
        each = f" Each has an entry for {shortlist(devices)}." if len(devices) > 1 else ""
        raise PLMPError(
            f"The actions have shape {values.shape}, and {count} are needed, shaped "
            f"{(count,) if discrete else shape}.{each}"
        )
    shares = values.reshape(shape).astype(float, order="F")
    valid = (shares == 0) | (shares == 1) | (shares == 2) if discrete else np.isfinite(shares)
    if not valid.all():
        row, device = np.argwhere(~valid)[0]
        which = f"Action {row} of the batch" if count > 1 else "The action"
        whose = f" for device {devices[device]!r}" if devices else ""
        wanted = _DISCRETE if discrete else "a finite number, from -1 (discharge) to 1 (charge)"
        found = "NaN" if np.isnan(shares[row, device]) else f"{shares[row, device]:g}"
        raise PLMPError(f"{which}{whose} is {found}. It must be {wanted}.")
    return shares - 1 if discrete else shares


def to_share(action: Any, discrete: bool, devices: Sequence[str] = ()) -> Number:
    """`to_shares` for one action, quick for the usual types: a float, or [device] for several."""
    if discrete and type(action) in (int, np.int64) and 0 <= action <= 2:
        return float(action) - 1
    if not discrete and type(action) is np.ndarray and action.shape == (len(devices) or 1,):
        share = action.item() if len(action) == 1 else sum(action.tolist())
        if type(share) is float and math.isfinite(share):
            return share if len(action) == 1 else action.astype(float)
    shares = to_shares(action, 1, discrete, devices)[0]
    return shares if len(shares) > 1 else shares.item()


def from_shares(shares: Array, discrete: bool) -> Array:
    """[count, device] -> the actions that ask for them. Discrete ones hold short of full power."""
    if discrete:
        return np.trunc(shares[:, 0].clip(-1, 1) * 1.0001).astype(np.int64) + 1
    return shares.clip(-1, 1).astype(np.float32)
