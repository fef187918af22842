"""The operating envelopes in a batch of episodes, and the watch on the grid's limits."""

from collections import deque
from typing import Any

from plmp_gym.arrays import FloatArray, Number, absolute, clip, steps_at_once
from plmp_gym.envs.pricing import Convert
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec

_NO_COST = 1e-9
"""A share of the flexible power beyond the envelope that is only rounding."""


class GridOperator:
    """It stands at one step, and works a few steps ahead, as many as stay in the processor's cache.

    Attributes:
        envelope: The shares of the flexible power, up and down, that this step allows.
    """

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, convert: Convert) -> None:
        self._spec = spec
        self._episodes = episodes
        self._convert = convert
        self._entry = spec.layout["charge_limit"].start
        self._places = spec.envelopes.sites(spec.buses)
        self._delay = spec.layout.delay
        self._past: deque[tuple[Number, Number]] = deque(
            maxlen=min(self._delay, episodes.length) + 1
        )
        self._block = slice(0, 0)
        self.enter(0)

    def enter(self, step: int) -> None:
        if step == self._block.stop:
            self._work_out(slice(step, step + steps_at_once(len(self._episodes))))
        self._place = step - self._block.start
        self.envelope = self._envelopes[self._place]
        self._past.append(self.envelope)

    def show(self, entries: FloatArray, step: int) -> None:
        if step >= self._delay:
            entries[self._entry], entries[self._entry + 1] = self._past[0]

    def cost(self, deviation: Number) -> Number:
        """How far a deviation from the uncontrolled action lies beyond the envelope."""
        charge, discharge = self.envelope
        beyond = absolute(deviation - clip(deviation, -discharge, charge))
        return beyond * (beyond > _NO_COST)

    def violation(self, deviation_mw: Any) -> Any:
        """[episode, agent] Whether these deviations break any grid limit."""
        if self._safe_mw:
            most_up, most_down = self._safe_mw[self._place]
            return (deviation_mw > most_up) | (-deviation_mw > most_down)
        first_sample = self._place * len(deviation_mw)
        broken = self._headroom.broken(first_sample, deviation_mw @ self._spec.at_bus)
        return broken[:, None].repeat(len(self._spec), axis=1)

    def _work_out(self, block: slice) -> None:
        spec = self._spec
        episodes = self._episodes
        germ = episodes.germ.swapaxes(0, 1)[block]
        by_bus, self._headroom = spec.envelopes.in_force(
            episodes.times[block], germ, self._places, episodes.is_drawn
        )
        self._block = block
        self._envelopes = self._pairs(spec.bus_to_agent(by_bus))
        self._safe_mw = []
        if len(spec) == 1:
            # Its violations follow from two numbers, which is quicker than asking each limit.
            self._safe_mw = self._pairs(self._headroom.safe_power().reshape(by_bus.shape))

    def _pairs(self, values: FloatArray) -> list[tuple[Number, Number]]:
        """[(up, down), step, episode, agent] -> for each step, the pair."""
        return list(zip(*self._convert(values), strict=True))
