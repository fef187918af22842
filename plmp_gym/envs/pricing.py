"""How a step is priced: as published, on the market's tangent, or by dispatching again.

Each serves one batch of episodes. Delta prices are per MWh.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.errors import PLMPWarning, shortlist

if TYPE_CHECKING:
    from plmp_gym.envs.spec import EnvironmentSpec

Form = Callable[[Array], Any]
"""Puts values [..., episode, agent] into the form in which a `Simulator` computes."""

_CACHED_NUMBERS = 16_384
_STEPS_SAMPLED = 500
_MOST_OUT_OF_REACH = 0.1


class Published:
    """The market's polynomial at the germ, whatever the storage does."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, form: Form = np.asarray) -> None:
        self._spec, self._episodes, self._form = spec, episodes, form
        self.at_rest = form(spec.per_agent(self._at_rest()))
        """[step, episode, agent] With all storage at rest."""

    def settle(self, step: int, power_mw: Any) -> tuple[Any, Any]:
        """The price at this power [episode, agent], and whether a limit is broken, if known."""
        return self.at_rest[step], None

    def _at_rest(self) -> Array:
        """[step, episode, site]"""
        spec, day, germ = self._spec, self._episodes.day, self._episodes.germ.swapaxes(0, 1)
        price = np.zeros((*germ.shape[:2], len(spec.buses)))
        for part in _blocks(price):
            block, basis = price[part], spec.market.case.germ.evaluate(germ[part], spec.delta)
            for coefficient, psi in zip(spec.delta.values(), basis, strict=True):
                term = coefficient[part].take(day, axis=1)
                term *= psi[..., None]
                block += term
        return price


class Tangent(Published):
    """The published price plus S times everyone's power."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, form: Form = np.asarray) -> None:
        super().__init__(spec, episodes, form)
        assert spec.response is not None
        self._response, self._own = spec.response, None
        if len(spec) == 1:
            self._own = form(spec.response[episodes.day, :, 0].swapaxes(0, 1))

    def settle(self, step: int, power_mw: Any) -> tuple[Any, Any]:
        if self._own is not None:
            return self.at_rest[step] + self._own[step] * power_mw, None
        response, at_sites = (
            self._response[self._episodes.day, step],
            power_mw @ self._spec.at_site,
        )
        effect = np.einsum("eij,ej->ei", response, at_sites)
        return self.at_rest[step] + self._spec.per_agent(effect), None


class Redispatched(Published):
    """The marginal cost of dispatching the step again, with all storage in the demand."""

    def settle(self, step: int, power_mw: Any) -> tuple[Any, Any]:
        spec = self._spec
        at_sites = np.reshape(power_mw, (-1, len(spec))) @ spec.at_site
        price, violation = self._solve(slice(step, step + 1), at_sites)
        violation = violation[0, :, None].repeat(len(spec), axis=1)
        return self._form(spec.per_agent(price[0])), self._form(violation)

    def show(self, entries: Array, step: int) -> None:
        """Write each agent's price with itself alone at full charge, and at full discharge."""
        if step >= self._spec.price_delay:
            at = self._spec.layout["price_charging"].start
            entries[at], entries[at + 1] = self._alone[step - self._spec.price_delay]

    def _at_rest(self) -> Array:
        return self._prices(np.zeros((1, len(self._spec.buses))))[:, 0]

    @cached_property
    def _alone(self) -> Any:
        """[step, (charging, discharging), episode, agent] In spreads."""
        spec = self._spec
        alone = np.empty((spec.storage.steps, 2, len(self._episodes), len(spec)), np.float32)
        for kind, agent in enumerate(np.unique(spec.kind, return_index=True)[1]):
            power_mw = np.outer([1, -1], spec.at_site[agent] * spec.storage.power_mw[agent])
            price = self._prices(power_mw)[..., spec.site[agent]] / spec.spread[agent]
            alone[..., spec.kind == kind] = price.clip(-BOUND, BOUND)[..., None]
        return self._form(alone)

    def _prices(self, power_mw: Array) -> Array:
        """Alternative powers [alternative, site] -> [step, alternative, episode, site]."""
        alternatives, sites = power_mw.shape
        price = np.empty((self._spec.storage.steps, alternatives, len(self._episodes), sites))
        for part in _blocks(price):
            price[part] = self._solve(part, power_mw[:, None])[0].swapaxes(0, 1)
        return price

    def _solve(self, steps: slice, power_mw: Array) -> tuple[Array, Array]:
        """Prices [..., step, episode, site] and violations [..., step, episode]."""
        assert self._spec.redispatch is not None
        at, germ = self._episodes.steps[steps], self._episodes.germ.swapaxes(0, 1)[steps]
        others, sites = power_mw.shape[:-2], power_mw.shape[-1]
        power_mw = np.broadcast_to(power_mw, (*others, at.size, sites))
        found = self._spec.redispatch.solve(at.ravel(), germ.reshape(at.size, -1), power_mw)
        shape = *others, *at.shape
        return found.delta_price.reshape(*shape, sites), found.violation.reshape(shape)


PRICINGS: dict[bool | str, type[Published]] = {
    False: Published,
    True: Tangent,
    "redispatch": Redispatched,
}
"""By `price_impact`."""


def warn_beyond_tangent(spec: EnvironmentSpec) -> None:
    """S holds while the same limits bind, so not for power that takes one past its bound."""
    case, rng = spec.market.case, np.random.default_rng(0)
    steps = (case.split_days("train")[:, None] * case.steps + np.arange(case.steps)).ravel()
    sample = np.sort(rng.choice(steps, min(len(steps), _STEPS_SAMPLED), replace=False))
    if (share := spec.envelopes.out_of_reach(sample)) > _MOST_OUT_OF_REACH:
        warnings.warn(
            f"price_impact=True follows the market's tangent, and {spec.storage.power_mw.sum():g} "
            f"MW at bus {shortlist(spec.buses)} of case {case.name!r} is beyond its reach: that "
            f"power can take a grid limit past its bound in about {share:.0%} of the steps, where "
            'the tangent\'s price is far off. price_impact="redispatch" prices it exactly, on the '
            "linear network and without `limits`.",
            PLMPWarning,
            stacklevel=4,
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
