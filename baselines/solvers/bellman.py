"""Backward induction over the state of charge, for `dp`, `full-dp`, `mpc` and hindsight.

    V_t(s) = E max_a [ margin(a, π_t) + V_{t+1}(s after a) ],    V_T = 0

The environment's own cut makes every day end half full, so the end needs no penalty. V_t is kept
at nodes, and is linear between them. Values are per MWh of `Storage.step_mwh`, and each row of a
value table [node, row] is a problem of its own.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage, clip

_MOST_NODES = 256
_PARTS_OF_A_STEP = 16
"""Where no small set of nodes is exact, a step at rated power is cut into this many parts."""


@dataclass(frozen=True)
class Choices:
    """Each [choice, state]."""

    asked: Array
    applied: Array
    below: Array
    above: Array
    """The nodes around the next state."""
    weight: Array
    """How far that state lies toward `above`."""


class Bellman:
    def __init__(self, storage: Storage, discrete: bool, small_action: float | None = None) -> None:
        """Under price impact, `small_action` is the least share of rated power worth resolving."""
        self.storage, self.discrete = storage, discrete
        self._curved = small_action is not None and not discrete
        exact = _reachable(storage) if discrete else None if self._curved else _kinks(storage)
        self.is_exact = exact is not None
        self.nodes = exact or _grid(storage, small_action or 1)
        """[step + 1][node]"""
        self._from_nodes = [self._choices(step, self.nodes[step]) for step in range(storage.steps)]

    def values(
        self, price: Sequence[Array], chance: Sequence[Array], day_ahead: Array, impact: Array
    ) -> list[Array]:
        """V [node, row] before each of the day's last steps, and after the last.

        Args:
            price: [step][outcome, row] The delta prices that each of those steps may have.
            chance: Their probabilities, in the same shape or one that broadcasts to it.
            day_ahead: [step, row]
            impact: [step, row] How far charging at rated power lifts the price.
        """
        values = [np.zeros((1, day_ahead.shape[1]))]
        for back in range(-1, -len(day_ahead) - 1, -1):
            choices, after = self._from_nodes[back], values[-1]
            later = (
                after[below] + weight[:, None] * (after[above] - after[below])
                for below, above, weight in zip(
                    choices.below, choices.above, choices.weight, strict=True
                )
            )
            weighed = self._weigh(
                choices.applied[..., None],
                later,
                price[back][:, None],
                day_ahead[back],
                impact[back],
            )
            best = reduce(np.maximum, (worth for _, worth in weighed))
            values.append((best * chance[back][:, None]).sum(axis=0))
        return values[::-1]

    def best(
        self,
        step: int,
        state_of_charge: Array,
        price: Array,
        day_ahead: Any,
        impact: Any,
        value_after: Array,
        row: Array,
    ) -> Array:
        """[batch] The share to ask for at a known price, given the rows of V_{step+1} to use."""
        choices = self._choices(step, state_of_charge)
        low, high = value_after[choices.below, row], value_after[choices.above, row]
        later = low + choices.weight * (high - low)
        applied, worth = zip(
            *self._weigh(choices.applied, later, price, day_ahead, impact), strict=True
        )
        shares = choices.asked if self.discrete else np.array(applied)
        return shares[np.argmax(worth, axis=0), np.arange(len(row))]

    def _weigh(
        self, shares: Array, later: Iterable[Array], price: Array, day_ahead: Any, impact: Any
    ) -> Iterator[tuple[Array, Array]]:
        """Each candidate share and its worth, from the choices and the values that they lead to.

        Under price impact the worth is a parabola between two neighbouring choices, and the
        candidates are the tops of those.
        """
        rests = (
            value + self.storage.margin(share, 0, day_ahead)
            for share, value in zip(shares, later, strict=True)
        )
        if not self._curved:
            for share, rest in zip(shares, rests, strict=True):
                yield share, rest - share * (price + impact * share)
            return
        for (low, at_low), (high, at_high) in pairwise(zip(shares, rests, strict=True)):
            slope = (at_high - at_low) / np.maximum(high - low, 1e-12)
            share = clip((slope - price) / (2 * impact + 1e-100), low, high)
            yield share, at_low + slope * (share - low) - share * (price + impact * share)

    def _choices(self, step: int, state_of_charge: Array) -> Choices:
        """Hold, full power either way and, if actions are continuous, each node within reach.

        Holding comes first, so that a tie rests the storage; under price impact they are in order.
        """
        storage, nodes = self.storage, self.nodes[step + 1]
        asked = np.repeat([[0.0], [-1.0], [1.0]], len(state_of_charge), axis=1)
        if not self.discrete:
            first = np.searchsorted(nodes, state_of_charge - storage.fall + 1e-6)
            stop = np.searchsorted(nodes, state_of_charge + storage.rise - 1e-6)
            within = np.minimum(first + np.arange((stop - first).max())[:, None], len(nodes) - 1)
            asked = np.vstack([asked, storage.action_for(nodes[within] - state_of_charge)])
        if self._curved:
            asked.sort(axis=0)
        after, applied = storage.move(step, state_of_charge, asked)
        position = np.interp(after, nodes, np.arange(len(nodes)))
        below = position.astype(int)
        above = np.minimum(below + 1, len(nodes) - 1)
        return Choices(asked, applied, below, above, position - below)


def _kinks(storage: Storage) -> list[Array] | None:
    """Where a concave V can bend: whole steps away from the corridor's edges, now or later."""
    nodes = [np.array([HALF_FULL])]
    for low, high in storage.corridor[-2::-1]:
        sources = nodes[-1] + np.array([[0], [-storage.rise], [storage.fall]])
        nodes.append(_distinct(np.append(sources, [low, high]).clip(low, high)))
        if len(nodes[-1]) > _MOST_NODES:
            return None
    return nodes[::-1]


def _reachable(storage: Storage) -> list[Array] | None:
    """Every state that the three discrete actions can lead to."""
    nodes = [np.array([HALF_FULL])]
    for step in range(storage.steps):
        nodes.append(_distinct(storage.move(step, nodes[-1], np.array([[0], [-1], [1]]))[0]))
        if len(nodes[-1]) > _MOST_NODES:
            return None
    return nodes


def _grid(storage: Storage, small_action: float) -> list[Array]:
    """Even nodes, and ever closer ones around half full, where a large price mover stays."""
    spacing = max(min(storage.rise, HALF_FULL) / _PARTS_OF_A_STEP, 1 / _MOST_NODES)
    ladder = 3 * spacing * 0.7 ** np.arange(24)
    ladder = ladder[
        (ladder > small_action * storage.rise) & (small_action * storage.rise < spacing)
    ]
    near = HALF_FULL + np.concatenate([[0], ladder, -ladder])
    nodes = []
    for low, high in storage.corridor:
        even = np.linspace(low, high, int(np.ceil((high - low) / spacing - 1e-9)) + 1)
        nodes.append(_distinct(np.append(even, near.clip(low, high))))
    return nodes


def _distinct(states: Array) -> Array:
    ordered = np.sort(states, axis=None)
    return ordered[np.diff(ordered, prepend=-1) > 1e-10]
