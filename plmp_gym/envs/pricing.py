"""How a step is priced: as published, with linear price impact, or by dispatching it again.

Each kind of pricing serves one batch of episodes. Delta prices are per MWh.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec

Convert = Callable[[Array], Any]
"""Turns values [..., episode, agent] into what a simulator computes with: arrays, or floats."""

_JUMP = 0.5
"""In price scales. A price that has moved so far from its value at rest has jumped."""
_BISECTIONS = 8


class Published:
    """The market's polynomial at the germ, whatever the devices do."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, convert: Convert) -> None:
        self._spec = spec
        self._episodes = episodes
        self._convert = convert
        self.at_rest = convert(spec.bus_to_agent(self._at_rest()))
        """[step, episode, agent] With all devices uncontrolled."""

    def settle(self, step: int, power_mw: Any) -> tuple[Any, Any]:
        """The price at this power [episode, agent], and whether a limit is broken, if known."""
        return self.at_rest[step], None

    def _at_rest(self) -> FloatArray:
        """[step, episode, bus]"""
        return self._spec.delta.at(self._episodes)


class LinearImpact(Published):
    """The published price, plus the price sensitivity S times everyone's power."""

    def settle(self, step: int, power_mw: Any) -> tuple[Any, Any]:
        spec = self._spec
        if self._own_response is not None:
            return self.at_rest[step] + self._own_response[step] * power_mw, None
        response = spec.response[self._episodes.times[step]]
        effect = np.einsum("eij,ej->ei", response, power_mw @ spec.at_bus)
        return self.at_rest[step] + spec.bus_to_agent(effect), None

    @cached_property
    def _own_response(self) -> Any:
        """[step, episode, 1] S, if there is only one agent."""
        spec = self._spec
        return self._convert(spec.response[self._episodes.times, 0]) if len(spec) == 1 else None


class Redispatched(Published):
    """The marginal cost of dispatching the step again, with all storage in the demand."""

    def settle(self, step: int, power_mw: Any) -> tuple[Any, Any]:
        spec = self._spec
        at_buses = np.reshape(power_mw, (-1, len(spec))) @ spec.at_bus
        price, violation = self._solve(slice(step, step + 1), at_buses)
        violation = violation[0, :, None].repeat(len(spec), axis=1)
        return self._convert(spec.bus_to_agent(price[0])), self._convert(violation)

    def show(self, entries: FloatArray, step: int) -> None:
        """Write what each agent would meet if it alone charged, and if it alone discharged."""
        layout = self._spec.layout
        if step >= layout.delay:
            values = self._alone[step - layout.delay]
            first = layout["price_charging"].start
            entries[first : first + len(values)] = values

    def _at_rest(self) -> FloatArray:
        return self._solve(slice(None), np.zeros((1, len(self._spec.buses))))[0]

    @cached_property
    def _alone(self) -> Any:
        """[step, entry, episode, agent] The two prices, and then any two jumps."""
        spec = self._spec
        by_kind = []
        for agent in np.unique(spec.kind, return_index=True)[1]:
            power_mw = np.outer([1, -1], spec.at_bus[agent] * spec.power_mw[agent])
            price = self._solve(slice(None), power_mw[:, None])[0][..., spec.bus_place[agent]]
            shown = list((price / spec.prosumers[agent].prices.scale).clip(-BOUND, BOUND))
            if spec.options.show_jumps:
                shown += [self._share_before_jump(agent, sign) for sign in (1, -1)]
            by_kind.append(np.stack(shown, axis=1, dtype=np.float32))
        return self._convert(spec.kind_to_agent(np.stack(by_kind, axis=-1)))

    def _solve(self, steps: slice, power_mw: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Powers [..., episode or 1, bus] -> prices [..., step, episode, bus], and violations."""
        assert self._spec.redispatch is not None
        at = self._episodes.times[steps]
        germ = self._episodes.germ.swapaxes(0, 1)[steps]
        *alternatives, _, buses = power_mw.shape
        power_mw = np.broadcast_to(power_mw, (*alternatives, at.size, buses))
        found = self._spec.redispatch.solve(at.ravel(), germ.reshape(at.size, -1), power_mw)
        shape = (*alternatives, *at.shape)
        return found.delta_price.reshape(*shape, buses), found.violation.reshape(shape)

    def _share_before_jump(self, agent: int, sign: int) -> FloatArray:
        """[step, episode] How much of its rated power one agent can use before its price jumps.

        The price is monotone in that power, so bisection finds the jump, and stops short of it.
        """
        spec = self._spec
        redispatch = spec.redispatch
        assert redispatch is not None
        steps = self._episodes.times.ravel()
        germ = self._episodes.germ.swapaxes(0, 1).reshape(len(steps), -1)
        rated_mw = sign * spec.power_mw[agent] * spec.at_bus[agent]

        def price_at(samples: IntArray, share: FloatArray) -> FloatArray:
            found = redispatch.solve(steps[samples], germ[samples], share[:, None] * rated_mw)
            return sign * found.delta_price[:, spec.bus_place[agent]]

        everywhere = np.arange(len(steps))
        share = np.ones(len(steps))
        threshold = price_at(everywhere, 0 * share) + _JUMP * spec.prosumers[agent].prices.scale
        jumping = np.flatnonzero(price_at(everywhere, share) > threshold)
        share[jumping] = 0
        for halvings in range(1, _BISECTIONS + 1) if len(jumping) else ():
            trial = share[jumping] + 0.5**halvings
            is_short = price_at(jumping, trial) <= threshold[jumping]
            share[jumping[is_short]] = trial[is_short]
        return share.reshape(self._episodes.times.shape)


PRICINGS: dict[bool | str, type[Published]] = {
    False: Published,
    True: LinearImpact,
    "redispatch": Redispatched,
}
"""By `price_impact`."""


def delta_prices(spec: EnvironmentSpec, episodes: Episodes) -> FloatArray:
    """[step, episode, agent] With all devices uncontrolled."""
    return PRICINGS[spec.options.price_impact](spec, episodes, np.asarray).at_rest
