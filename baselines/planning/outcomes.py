"""A step's distribution as equally likely slices of a fixed quasi-random set of germs."""

from functools import cached_property

import numpy as np

from baselines.planning import offering, redispatched
from baselines.planning.inference import Inference
from baselines.solvers.offer import Offer
from plmp_gym.arrays import Array
from plmp_gym.envs.prices import fixed_basis
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.market.frames import GERM_POINTS

_REDISPATCHED_POINTS = 128
"""Each has a curve of its own, which takes some twenty dispatches."""


class Outcomes:
    """Slices are by rising price. Curves are only as exact as `inference` will find them."""

    def __init__(self, prosumer: Prosumer, inference: Inference | None) -> None:
        self._prosumer, self._germ, self._inference = prosumer, prosumer.market.case.germ, inference
        self._step = np.arange(prosumer.storage.steps)[:, None]
        self._points = GERM_POINTS if prosumer.redispatch is None else _REDISPATCHED_POINTS

    @cached_property
    def germs(self) -> Array:
        """[point, variable] Raw."""
        return self._germ.quasi_random(self._points)

    @cached_property
    def scores(self) -> Array:
        """[point, variable]"""
        from scipy.special import ndtri

        return ndtri(self._germ.quasi_uniform(self._points))

    def prices(self, day: int, step: int | None = None) -> Array:
        """[step, point] With the storage at rest; [point] for one step."""
        if self._prosumer.redispatch is None:
            return (
                self._prosumer.prices.delta[day, slice(None) if step is None else step]
                @ self._basis
            )
        steps = day * len(self._step) + (self._step if step is None else step)
        return redispatched.prices(self._prosumer, steps, self.germs, np.zeros(1))[0]

    def members(self, day: int, slices: int) -> Array:
        """[step, slice, member] Points."""
        return self.prices(day).argsort().reshape(len(self._step), slices, -1)

    def sliced(self, day: int, slices: int, members: Array | None = None) -> Offer:
        """[step, slice] Each has its mean price, and the envelope or curve of its middle germ."""
        prosumer, steps, envelope = self._prosumer, day * len(self._step) + self._step, None
        if offering.is_limited(prosumer) or self._inference is not None:
            members = self.members(day, slices) if members is None else members
            germ = self.germs[members[..., members.shape[2] // 2]]
            if self._inference is not None:
                germ = germ.reshape(-1, germ.shape[2])
                curve = self._inference.curve_at(steps.repeat(slices), germ)
                return Offer.along(curve.map(lambda each: each.reshape(len(steps), slices, -1)))
            envelope = prosumer.envelope(steps, germ)
        price = np.sort(self.prices(day)).reshape(len(steps), slices, -1).mean(axis=2)
        return offering.at_price(prosumer, day, self._step, price, envelope)

    @cached_property
    def _basis(self) -> Array:
        return fixed_basis(self._germ)
