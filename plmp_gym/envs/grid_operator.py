"""The grid's operator in a batch of episodes: it sets the envelopes, and watches the limits."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from plmp_gym.arrays import Array
from plmp_gym.envs.pricing import Form, steps_at_once
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.storage import clip

if TYPE_CHECKING:
    from plmp_gym.envs.spec import EnvironmentSpec

_ROUNDING = 1e-9
"""A share of the rated power that is no cost."""


class Operator:
    """It stands at one step, and works a few steps ahead, as many as stay in the cache."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, form: Form) -> None:
        self._spec, self._episodes, self._form = spec, episodes, form
        self._entry = spec.layout["charge_limit"].start
        self._block = slice(0, 0)
        self.enter(0)

    def enter(self, step: int) -> None:
        if step == self._block.stop:
            self._work_out(slice(step, step + steps_at_once(len(self._episodes))))
        self._place = step - self._block.start
        self._charge, self._discharge, lowest, highest, *self._safe = self._ahead[self._place]
        self.bounds = -self._discharge, self._charge, lowest, highest
        """What `Storage.move` needs to enforce the envelope."""

    def show(self, entries: Array, step: int) -> None:
        entries[self._entry], entries[self._entry + 1] = self._charge, self._discharge

    def cost(self, applied: Any) -> Any:
        """The share of rated power that lies beyond the envelope."""
        beyond = abs(applied - clip(applied, self.bounds[0], self._charge))
        return beyond * (beyond > _ROUNDING)

    def violation(self, power_mw: Any) -> Any:
        """[episode, agent] Whether any grid limit is broken."""
        if self._safe:
            return (power_mw > self._safe[0]) | (-power_mw > self._safe[1])
        broken = self._rooms.broken(self._place * len(power_mw), power_mw @ self._spec.at_site)
        return broken[:, None].repeat(len(self._spec), axis=1)

    def _work_out(self, block: slice) -> None:
        spec, episodes, self._block = self._spec, self._episodes, block
        steps, germ = episodes.steps[block], episodes.germ.swapaxes(0, 1)[block]
        by_site, self._rooms = spec.envelopes.in_force(
            steps, germ, spec.envelope_sites, episodes.is_drawn
        )
        pairs = [spec.per_agent(by_site), spec.corridor[:, block].take(episodes.day, axis=2)]
        if len(spec) == 1:
            # Its violations follow from two numbers, which is quicker than asking each limit.
            pairs.append(self._rooms.safe_power().reshape(by_site.shape))
        columns = (column for pair in pairs for column in self._form(pair))
        self._ahead = list(zip(*columns, strict=True))
