"""Backward induction over the state of charge, for the dynamic programs and the bound.

    V_t(s) = E max_a [ margin(a, π_t) + V_{t+1}(s after a) ],    V_T = 0

The environment's own cut makes every day end half full, so the end needs no penalty. V_t is kept
at nodes, and is linear between them. Values are per MWh of `Storage.step_mwh`, and each row of a
value table [node, row] is a problem of its own.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from baselines.solvers import nodes as node_sets
from baselines.solvers.along_curve import along_curve
from baselines.solvers.offer import Offer, Room
from baselines.solvers.piecewise import highest, locate, value_at
from plmp_gym.arrays import Array
from plmp_gym.envs.storage import HALF_FULL, Storage, clip

_FEW_CHOICES = 12
"""Up to this many, trying each is quicker than a sliding maximum."""


class _Choices(NamedTuple):
    """Each [choice, state, ...]."""

    asked: Array
    applied: Array
    position: Array
    """Of the next state among the nodes."""


class Bellman:
    """`nodes` are [step + 1][node]. Under an envelope they span one day's corridor."""

    def __init__(self, storage: Storage, discrete: bool, nodes: list[Array]) -> None:
        self.storage, self.discrete, self.nodes = storage, discrete, nodes
        self._known_choices: dict[int, _Choices] = {}

    @classmethod
    def create(
        cls, storage: Storage, discrete: bool, small_action: float | None = None
    ) -> "Bellman":
        """On exact nodes, if few enough are.

        Under price impact, `small_action` is the least share of rated power worth resolving.
        """
        exact = None
        if discrete or small_action is None:
            exact = node_sets.reachable(storage) if discrete else node_sets.kinks(storage)
        return cls(storage, discrete, exact or node_sets.even(storage, small_action))

    def values(self, offers: Sequence[Offer], chance: Sequence[Array] | None = None) -> list[Array]:
        """V [node, row] before each of the day's last steps, and after the last.

        Args:
            offers: [step][outcome, row] What each of those steps may offer.
            chance: The outcomes' probabilities, in the same shape. By default they are equal.
        """
        values = [np.zeros((1, offers[0].price.shape[1] if len(offers) else 1))]
        for back in range(-1, -len(offers) - 1, -1):
            best = self.backup(self.storage.steps + back, values[-1][:, None], offers[back])
            values.append(best.mean(1) if chance is None else (best * chance[back]).sum(axis=1))
        return values[::-1]

    def backup(self, step: int, after: Array, offer: Offer) -> Array:
        """V [node, ...] at offers [...] that are known, from V_{step+1} [node, ...]."""
        states = self.nodes[step].reshape(-1, *[1] * offer.price.ndim)
        if offer.curve is not None and not self.discrete:
            return along_curve(self.storage, self.nodes[step : step + 2], after, offer.curve)
        if offer.is_flat and not self.discrete and (offer.room or self._has_many_choices(step)):
            return self.worth_from(step, states, after, offer)
        if self.discrete and offer.room:
            _, shares, positions = self._choices(step, states, offer)
        else:
            _, shares, positions = (x.reshape(-1, *states.shape) for x in self._from_nodes(step))
        if self._is_curved(offer):
            shares, positions = np.sort(shares, axis=0), np.sort(positions, axis=0)
        rests = (
            (share, value_at(after, position) + self.storage.margin(share, 0, offer.day_ahead))
            for share, position in zip(shares, positions, strict=True)
        )
        if self._is_curved(offer):
            worths = (_top(*low, *high, offer)[1] for low, high in pairwise(rests))
        else:
            worths = (rest - share * offer.price_at(share) for share, rest in rests)
        return reduce(np.maximum, worths)

    def worth_from(self, step: int, states: Array, after: Array, offer: Offer) -> Array:
        """`backup` from any states [state, ...], for a price taker with continuous actions."""
        storage, nodes = self.storage, self.nodes[step + 1]
        low, high = (storage.move(step, states, way, offer.room)[0] for way in offer.reach)
        (buy, sell), level = offer.rates(storage), nodes.reshape(-1, *[1] * offer.price.ndim)

        def within(rate: Array, start: Array, stop: Array) -> Array:
            return highest(after - rate * level, locate(start, nodes), locate(stop, nodes))

        if storage.efficiency == 1 and not storage.wear_cost:
            return within(buy, low, high) + buy * states
        rest = clip(states, low, high)
        return offer.margin(storage, storage.action_for(rest - states)) + np.maximum(
            within(buy, rest, high) + buy * rest, within(sell, low, rest) + sell * rest
        )

    def plan(self, offers: Offer) -> Array:
        """Offers [step, row] that are all known -> shares of rated power [step, row]."""
        steps, row = range(self.storage.steps), np.arange(offers.price.shape[1])
        values = self.values([offers[step, None] for step in steps[1:]])
        state_of_charge, shares = np.full(len(row), HALF_FULL), np.empty(offers.price.shape)
        for step, after in zip(steps, values, strict=True):
            asked = self.best(step, state_of_charge, offers[step], after, row)
            state_of_charge, shares[step] = self.storage.move(step, state_of_charge, asked)
        return shares

    def best(
        self, step: int, state_of_charge: Array, offer: Offer, after: Array, row: Array
    ) -> Array:
        """[batch] The share to ask for at offers [batch], given the rows of V_{step+1} to use."""
        asked, shares, positions = self._choices(step, state_of_charge, offer)
        if self._is_curved(offer):
            shares, positions = np.sort(shares, axis=0), np.sort(positions, axis=0)
        rest = value_at(after, positions, row) + self.storage.margin(shares, 0, offer.day_ahead)
        if self._is_curved(offer):
            shares, worth = _top(shares[:-1], rest[:-1], shares[1:], rest[1:], offer)
        else:
            worth = rest - shares * offer.price_at(shares)
        return (asked if self.discrete else shares)[worth.argmax(axis=0), np.arange(len(row))]

    def _is_curved(self, offer: Offer) -> bool:
        return offer.impact is not None and not self.discrete

    def _has_many_choices(self, step: int) -> bool:
        return len(self._from_nodes(step).asked) > _FEW_CHOICES

    def _from_nodes(self, step: int) -> _Choices:
        """[choice, node] At rated power, within the corridor that the nodes span."""
        if step not in self._known_choices:
            states, room = self.nodes[step], Room(-1.0, 1.0, *self.nodes[step + 1][[0, -1]])
            self._known_choices[step] = self._choices(step, states, Offer(states, room=room))
        return self._known_choices[step]

    def _choices(self, step: int, states: Array, offer: Offer) -> _Choices:
        """Hold, full power either way and, if actions are continuous, each node within reach.

        On a curve, its shares and knees are choices too. Holding comes first, so that a tie
        rests the storage.
        """
        storage, nodes = self.storage, self.nodes[step + 1]
        asked = np.multiply.outer([0.0, -1.0, 1.0], np.ones(states.shape))
        if not self.discrete:
            first = np.searchsorted(nodes, states - storage.fall + 1e-6)
            stop = np.searchsorted(nodes, states + storage.rise - 1e-6)
            within = np.add.outer(np.arange((stop - first).max()), first).clip(0, len(nodes) - 1)
            asked = np.concatenate([asked, storage.action_for(nodes[within] - states)])
            if (curve := offer.curve) is not None:
                asked = np.vstack(
                    [asked, np.outer(curve.shares, np.ones(len(states))), curve.knee.T]
                )
        after, applied = storage.move(step, states, asked, offer.room)
        return _Choices(asked, applied, locate(after, nodes))


def _top(
    low: Array, at_low: Array, high: Array, at_high: Array, offer: Offer
) -> tuple[Array, Array]:
    """The best share between two neighbouring choices under price impact, and its worth.

    All but the payment is linear between the two, so the worth is a parabola.
    """
    slope = (at_high - at_low) / np.maximum(high - low, 1e-12)
    share = (slope - offer.price) / (2 * offer.impact + 1e-100)
    if offer.room is not None:
        share = clip(share, *offer.reach)
        at_low = np.where(
            (low > offer.room.most + 1e-9) | (high < offer.room.least - 1e-9), -np.inf, at_low
        )
    share = clip(share, low, high)
    return share, at_low + slope * (share - low) - share * offer.price_at(share)
