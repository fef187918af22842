"""How a step is priced: as published, with linear price impact, or by dispatching it again.

Each kind of pricing serves one batch of episodes. Delta prices are per MWh.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray
from plmp_gym.case.germ import Germ
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.errors import PLMPWarning, shortlist
from plmp_gym.problem import Value

if TYPE_CHECKING:
    from plmp_gym.envs.spec import EnvironmentSpec

Convert = Callable[[Array], Value]
"""Turns values [..., episode, agent] into what a simulator computes with: arrays, or floats."""

_CACHED_NUMBERS = 16_384
_STEPS_SAMPLED = 500
_MOST_OUT_OF_REACH = 0.1
_JUMP = 0.5
"""In price scales. A price that has moved so far from its value at rest has jumped."""
_BISECTIONS = 8


class Polynomials:
    """Series of polynomials in the germ, one for each day and step, to be evaluated in episodes."""

    def __init__(self, germ: Germ, series: Sequence[FloatArray], *, first_term: int) -> None:
        """Each series has coefficients [day, step, k], from the `first_term` on."""
        self._germ = germ
        self._count = len(series)
        by_term = enumerate(np.stack(series).T, first_term)
        self._coefficients = {k: table.copy() for k, table in by_term if table.any()}
        """For each k that any series has, [step, day, series]."""
        self._mean = self._coefficients.pop(0, None)

    def at(self, episodes: Episodes) -> FloatArray:
        """[step, episode, series]"""
        day = episodes.day
        germ = episodes.germ.swapaxes(0, 1)
        if self._mean is None:
            values = np.zeros((*germ.shape[:2], self._count))
        else:
            values = self._mean.take(day, axis=1)
        for steps in _blocks(values):
            block = values[steps]
            basis = self._germ.evaluate(germ[steps], self._coefficients)
            for coefficient, psi in zip(self._coefficients.values(), basis, strict=False):
                term = coefficient[steps].take(day, axis=1)
                term *= psi[..., None]
                block += term
        return values


class Published:
    """The market's polynomial at the germ, whatever the devices do."""

    def __init__(
        self, spec: EnvironmentSpec, episodes: Episodes, convert: Convert = np.asarray
    ) -> None:
        self._spec = spec
        self._episodes = episodes
        self._convert = convert
        self.at_rest = convert(spec.per_agent(self._at_rest()))
        """[step, episode, agent] With all devices uncontrolled."""

    def settle(self, step: int, power_mw: Value) -> tuple[Value, Value]:
        """The price at this power [episode, agent], and whether a limit is broken, if known."""
        return self.at_rest[step], None

    def _at_rest(self) -> FloatArray:
        """[step, episode, site]"""
        return self._spec.delta.at(self._episodes)


class LinearImpact(Published):
    """The published price, plus the price sensitivity S times everyone's power."""

    def __init__(
        self, spec: EnvironmentSpec, episodes: Episodes, convert: Convert = np.asarray
    ) -> None:
        super().__init__(spec, episodes, convert)
        assert spec.response is not None
        self._response = spec.response
        self._own_response = None
        if len(spec) == 1:
            self._own_response = convert(spec.response[episodes.day, :, 0].swapaxes(0, 1))

    def settle(self, step: int, power_mw: Value) -> tuple[Value, Value]:
        if self._own_response is not None:
            return self.at_rest[step] + self._own_response[step] * power_mw, None
        response = self._response[self._episodes.day, step]
        effect = np.einsum("eij,ej->ei", response, power_mw @ self._spec.at_site)
        return self.at_rest[step] + self._spec.per_agent(effect), None


class Redispatched(Published):
    """The marginal cost of dispatching the step again, with all storage in the demand."""

    def settle(self, step: int, power_mw: Value) -> tuple[Value, Value]:
        spec = self._spec
        at_sites = np.reshape(power_mw, (-1, len(spec))) @ spec.at_site
        price, violation = self._solve(slice(step, step + 1), at_sites)
        violation = violation[0, :, None].repeat(len(spec), axis=1)
        return self._convert(spec.per_agent(price[0])), self._convert(violation)

    def show(self, entries: FloatArray, step: int) -> None:
        """Write what each agent would meet if it alone charged, and if it alone discharged."""
        shown_step = step - self._spec.price_delay
        if shown_step >= 0:
            first = self._spec.layout["price_charging"].start
            entries[first], entries[first + 1] = self._alone[shown_step]
            if self._spec.options.show_jumps:
                first = self._spec.layout["jump_charging"].start
                entries[first], entries[first + 1] = self._jumps[shown_step]

    def _at_rest(self) -> FloatArray:
        return self._prices(np.zeros((1, len(self._spec.buses))))[:, 0]

    @cached_property
    def _alone(self) -> Value:
        """[step, (charging, discharging), episode, agent] In the price scale."""
        spec = self._spec
        alone = np.empty((spec.steps, 2, len(self._episodes), len(spec)), np.float32)
        _, first_agents = np.unique(spec.kind, return_index=True)
        for kind, agent in enumerate(first_agents):
            power_mw = np.outer([1, -1], spec.at_site[agent] * spec.power_mw[agent])
            price = self._prices(power_mw)[..., spec.site[agent]] / spec.price_scale[agent]
            alone[..., spec.kind == kind] = price.clip(-BOUND, BOUND)[..., None]
        return self._convert(alone)

    @cached_property
    def _jumps(self) -> Value:
        """[step, (charging, discharging), episode, agent] As shares of the rated power."""
        spec = self._spec
        jumps = np.empty((spec.steps, 2, len(self._episodes), len(spec)), np.float32)
        _, first_agents = np.unique(spec.kind, return_index=True)
        for kind, agent in enumerate(first_agents):
            for way, sign in enumerate((1, -1)):
                share = _share_before_jump(spec, self._episodes, agent, sign)
                jumps[:, way][..., spec.kind == kind] = share[..., None]
        return self._convert(jumps)

    def _prices(self, power_mw: FloatArray) -> FloatArray:
        """Alternative powers [alternative, site] -> [step, alternative, episode, site]."""
        alternatives, sites = power_mw.shape
        price = np.empty((self._spec.steps, alternatives, len(self._episodes), sites))
        for steps in _blocks(price):
            price[steps] = self._solve(steps, power_mw[:, None])[0].swapaxes(0, 1)
        return price

    def _solve(self, steps: slice, power_mw: FloatArray) -> tuple[FloatArray, BoolArray]:
        """Prices [..., step, episode, site] and violations [..., step, episode]."""
        assert self._spec.redispatch is not None
        at = self._episodes.steps[steps]
        germ = self._episodes.germ.swapaxes(0, 1)[steps]
        *alternatives, _, sites = power_mw.shape
        power_mw = np.broadcast_to(power_mw, (*alternatives, at.size, sites))
        found = self._spec.redispatch.solve(at.ravel(), germ.reshape(at.size, -1), power_mw)
        shape = (*alternatives, *at.shape)
        return found.delta_price.reshape(*shape, sites), found.violation.reshape(shape)


def _share_before_jump(
    spec: EnvironmentSpec, episodes: Episodes, agent: int, sign: int
) -> FloatArray:
    """[step, episode] How much of its rated power one agent can use before its price jumps.

    The price is monotone in that power, so bisection finds the jump, and stops just short of it.
    """
    redispatch = spec.redispatch
    assert redispatch is not None
    steps = episodes.steps.ravel()
    germ = episodes.germ.swapaxes(0, 1).reshape(len(steps), -1)
    rated_mw = sign * spec.power_mw[agent] * spec.at_site[agent]

    def price_at(samples: IntArray, share: FloatArray) -> FloatArray:
        found = redispatch.solve(steps[samples], germ[samples], share[:, None] * rated_mw)
        return sign * found.delta_price[:, spec.site[agent]]

    everywhere = np.arange(len(steps))
    share = np.ones(len(steps))
    threshold = price_at(everywhere, 0 * share) + _JUMP * spec.price_scale[agent]
    jumping = np.flatnonzero(price_at(everywhere, share) > threshold)
    share[jumping] = 0
    for halvings in range(1, _BISECTIONS + 1) if len(jumping) else ():
        trial = share[jumping] + 0.5**halvings
        is_short = price_at(jumping, trial) <= threshold[jumping]
        share[jumping[is_short]] = trial[is_short]
    return share.reshape(episodes.steps.shape)


PRICINGS: dict[bool | str, type[Published]] = {
    False: Published,
    True: LinearImpact,
    "redispatch": Redispatched,
}
"""By `price_impact`."""


def warn_of_large_impact(spec: EnvironmentSpec) -> None:
    """S holds while the same limits bind, so not for power that takes one past its bound."""
    case = spec.market.case
    steps = (case.split_days("train")[:, None] * case.steps + np.arange(case.steps)).ravel()
    sample = np.random.default_rng(0).choice(steps, min(len(steps), _STEPS_SAMPLED), replace=False)
    share = spec.envelopes.out_of_reach(np.sort(sample))
    if share > _MOST_OUT_OF_REACH:
        warnings.warn(
            f"price_impact=True follows the market's tangent, and {spec.power_mw.sum():g} "
            f"MW at bus {shortlist(spec.buses)} of case {case.name!r} is beyond its reach: that "
            f"power can take a grid limit past its bound in about {share:.0%} of the steps, where "
            'the tangent\'s price is far off. price_impact="redispatch" prices it exactly, on the '
            "linear network and without `limits`.",
            PLMPWarning,
            stacklevel=5,
        )


def steps_at_once(numbers: int) -> int:
    """How many stay in the processor's cache, at so many numbers for each."""
    return max(1, _CACHED_NUMBERS // numbers)


def _blocks(values: Array) -> list[slice]:
    """Along the first axis, that of the steps."""
    if values.size <= _CACHED_NUMBERS:
        return [slice(None)]
    size = steps_at_once(values.size // len(values))
    return [slice(start, start + size) for start in range(0, len(values), size)]
