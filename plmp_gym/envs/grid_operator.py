"""The grid's operator in a batch of episodes: it sets the envelopes, and watches the limits."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.episodes import Episodes
from plmp_gym.envs.pricing import Form
from plmp_gym.envs.storage import clip
from plmp_gym.market.envelope import Envelope

if TYPE_CHECKING:
    from plmp_gym.envs.fleet import Fleet

_ROUNDING = 1e-9
"""A share of the rated power that is no cost."""


class Operator:
    def __init__(self, fleet: Fleet, episodes: Episodes, form: Form = np.asarray) -> None:
        self._fleet, self._episodes, self._form = fleet, episodes, form
        envelopes, steps = fleet.envelopes, episodes.steps
        self._sites = envelopes.sites(fleet.buses)
        self._rooms = envelopes.rooms(steps, episodes.germ.swapaxes(0, 1))
        by_site = envelopes.in_force(steps, self._rooms, self._sites)
        self.envelope = Envelope(*(form(fleet.per_agent(each)) for each in by_site))
        """In force, each [step, episode, agent]."""

    def show(self, observation: Array, step: int) -> None:
        start = self._fleet.layout["charge_limit"].start
        observation[..., start] = self.envelope.charge[step]
        observation[..., start + 1] = self.envelope.discharge[step]

    def bounds(self, step: int) -> tuple[Any, ...]:
        """What `Storage.move` needs to enforce the envelope."""
        (charge, discharge), (lowest, highest) = self.envelope, self._corridor
        return -discharge[step], charge[step], lowest[step], highest[step]

    def cost(self, step: int, applied: Any) -> Any:
        """The share of rated power that lies beyond the envelope."""
        charge, discharge = self.envelope
        beyond = abs(applied - clip(applied, -discharge[step], charge[step]))
        return beyond * (beyond > _ROUNDING)

    def violation(self, step: int, power_mw: Any) -> Any:
        """[episode, agent] Whether any grid limit is broken."""
        fleet, count = self._fleet, len(self._episodes.day)
        if len(fleet.prosumers) == 1:
            lowest, highest = self._safe_range
            return (power_mw < lowest[step]) | (power_mw > highest[step])
        samples = slice(step * count, (step + 1) * count)
        broken = self._rooms.broken(samples, self._sites, power_mw @ fleet.at_site)
        return broken[:, None].repeat(len(fleet), axis=1)

    @cached_property
    def _corridor(self) -> list[Any]:
        """The lowest and the highest state after each step."""
        fleet, day = self._fleet, self._episodes.day
        return [self._form(each.take(day, axis=1)) for each in fleet.corridor]

    @cached_property
    def _safe_range(self) -> list[Any]:
        ends = self._rooms.safe_range(self._sites[0])
        return [self._form(each.reshape(-1, len(self._episodes), 1)) for each in ends]
