"""The states of charge at which a value function is kept: [step + 1][node], ascending."""

import math

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage

MOST_NODES = 256
_PARTS_OF_A_STEP = 16
"""Where no small set of nodes is exact, a step at rated power is cut into this many parts."""


def kinks(storage: Storage, most: int = MOST_NODES) -> list[Array] | None:
    """Where a concave V can bend: whole steps away from the corridor's edges, now or later."""
    nodes = [np.array([HALF_FULL])]
    for low, high in storage.corridor[-2::-1]:
        sources = nodes[-1] + np.array([[0], [-storage.rise], [storage.fall]])
        nodes.append(_distinct(np.append(sources, [low, high]).clip(low, high)))
        if len(nodes[-1]) > most:
            return None
    return nodes[::-1]


def reachable(storage: Storage, most: int = MOST_NODES) -> list[Array] | None:
    """Every state that the three discrete actions can lead to."""
    nodes = [np.array([HALF_FULL])]
    for step in range(storage.steps):
        nodes.append(_distinct(storage.move(step, nodes[-1], np.array([[0], [-1], [1]]))[0]))
        if len(nodes[-1]) > most:
            return None
    return nodes


def even(storage: Storage, small_action: float | None) -> list[Array]:
    """Even nodes from edge to edge of the corridor."""
    spacing = max(min(storage.rise, HALF_FULL) / _PARTS_OF_A_STEP, 1 / MOST_NODES)
    near = _near_half_full(storage, spacing, small_action)
    nodes = []
    for low, high in storage.corridor:
        across = np.linspace(low, high, int(np.ceil((high - low) / spacing - 1e-9)) + 1)
        nodes.append(_distinct(np.append(across, near.clip(low, high))))
    return nodes


def lattice(
    storage: Storage,
    corridor: Array,
    cells: int,
    small_action: float | None = None,
    span: float = 1.0,
) -> list[Array]:
    """One lattice through half full, cut to a corridor [step + 1, (lowest, highest)].

    It has about `cells` even cells across the `span` of states that a day is likely to use, and
    growing ones beyond. A day of over 24 steps has more, since each step adds its error. A step
    at rated power leads from node to node if it can.
    """
    widest = max(np.ptp(corridor), 1e-9)
    span = min(max(span, 1e-3 * widest), widest)
    spacing = span / cells / math.sqrt(max(storage.steps / 24, 1))
    if storage.rise > spacing:
        spacing = storage.rise / round(storage.rise / spacing)
    half = spacing * np.arange(math.ceil((widest if span == widest else span / 2) / spacing) + 1)
    half = np.append(half, half[-1] + spacing * np.cumsum(1.5 ** np.arange(1, 40)))
    near = _near_half_full(storage, spacing, small_action)
    states = np.concatenate([HALF_FULL - half, HALF_FULL + half, near])
    return [_distinct(states.clip(low, high)) for low, high in corridor]


def _near_half_full(storage: Storage, spacing: float, small_action: float | None) -> Array:
    """Ever closer states around half full, where a large price mover stays."""
    least = (small_action or 1) * storage.rise
    ladder = 3 * spacing * 0.7 ** np.arange(24)
    ladder = ladder[(ladder > least) & (least < spacing)]
    return HALF_FULL + np.concatenate([[0], ladder, -ladder])


def _distinct(states: Array) -> Array:
    ordered = np.sort(states, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 1e-10]
