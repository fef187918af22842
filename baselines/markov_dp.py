"""`markov-dp`: the optimal policy when the errors persist."""

from typing import Any

import numpy as np

from baselines.full_dp import FullDynamicProgramming
from baselines.planning import offering
from baselines.planning.planner import Planner
from baselines.solvers.bellman import Bellman
from baselines.solvers.markov import GermValue, PriceValue
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.scenarios import germ_at
from plmp_gym.errors import PLMPError

_CELLS = 32
"""Of the lattice of states of charge, where no small set of them is exact."""
_SLICES = 64
_MOST_STEPS = 288


class MarkovDynamicProgramming(Planner):
    """Dynamic programming over the state of charge and over what is known of the errors.

    With `forecast="updated"` that is the germ's normal scores, and the policy is optimal but for
    its grid. Otherwise it is the price's normal score. Without correlation it is `full-dp`.
    """

    def __init__(self, env: Any, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        if why := obstacle(self._prosumer):
            raise PLMPError(why)
        self._values: dict[int, GermValue | PriceValue] = {}
        self._independent = None
        if not self._prosumer.correlation.any():
            self._independent = FullDynamicProgramming(env, agent=agent)

    def _choose(self, seen: Reading, day: Array, offer: Offer) -> Array:
        if self._independent is not None:
            return self._independent._choose(seen, day, offer)
        return super()._choose(seen, day, offer)

    def _make_bellman(self, day: int) -> Bellman:
        return bellman_for(self._prosumer, day, self._prosumer.discrete)

    def _value_after(self, seen: Reading, day: Array) -> tuple[Array, Array]:
        known = seen["score"] if self._sees_germ else seen.price * self._prosumer.prices.scale
        after = np.empty((len(self._bellman(day[0]).nodes[seen.step + 1]), len(day)))
        for each, part in offering.by_day(day):
            if each not in self._values:
                self._values[each] = self._solve(each)
            after[:, part] = self._values[each].after(seen.step, known[part])
        return after, np.arange(len(day))

    def _solve(self, day: int) -> GermValue | PriceValue:
        """The price's score is taken as the combination of the germ's scores that fits it best."""
        prosumer, outcomes = self._prosumer, self._outcomes
        if self._sees_germ:
            return germ_value(prosumer, day, self._bellman(day))
        members = outcomes.members(day, _SLICES)
        offers, rank = outcomes.sliced(day, _SLICES, members), np.linspace(-1, 1, _SLICES) * 3**0.5
        slope = rank @ outcomes.scores[members].mean(axis=2) / _SLICES
        slope *= np.ptp(offers.price, axis=1, keepdims=True) > 0
        # Where the price does not rise with any combination, the short slope is left short.
        slope /= np.linalg.norm(slope, axis=1, keepdims=True).clip(0.8)
        correlation = (slope[:-1] * slope[1:]) @ prosumer.correlation
        return PriceValue(self._bellman(day), offers, np.append(correlation, 0))


def obstacle(prosumer: Prosumer) -> str | None:
    """Why there is no value function on the scores, if there is none."""
    if (np.abs(prosumer.correlation) == 1).any():
        return (
            "markov-dp and the bound need a correlation between -1 and 1, without the ends. "
            "Use 0.99, or compare with mpc and hindsight."
        )
    if prosumer.storage.steps > _MOST_STEPS:
        return (
            f"markov-dp and the bound take days of at most {_MOST_STEPS} steps, since their values "
            "would fill the memory. Set `step_minutes` to 5 or more."
        )
    return None


def bellman_for(prosumer: Prosumer, day: int, discrete: bool) -> Bellman:
    """Losses and wear add a bend wherever an envelope leaves the storage, and get more cells."""
    storage = prosumer.storage
    bends = offering.is_limited(prosumer) and (storage.efficiency < 1 or storage.wear_cost > 0)
    return offering.bellman_for(prosumer, day, _CELLS * (1 + bends), discrete)


def germ_value(prosumer: Prosumer, day: int, bellman: Bellman) -> GermValue:
    def offers_at(score: Array) -> Offer:
        return offering.at_germs(prosumer, day, germ_at(prosumer.market, score))

    return GermValue(bellman, offers_at, prosumer.correlation)
