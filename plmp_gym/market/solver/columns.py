"""The unknowns of some steps, with their scaled costs and bounds."""

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.market.solver.scale import TIE_CURVATURE, Scale
from plmp_gym.market.units import Pull, Units


class Columns:
    """Only what can move at one of the steps is an unknown.

    The vectors are the generators' P and Q. The scalars are what the plants give up, as the length
    of its coefficients. k runs over `terms`.
    """

    def __init__(
        self,
        units: Units,
        scale: Scale,
        steps: Array,
        terms: Array,
        lossless: bool,
        pull: Pull | None,
    ) -> None:
        bounds = units.bounds(steps) / scale.power
        self.vectors = np.flatnonzero(bounds.any(axis=(0, 1)))
        """[vector] Its steered source."""
        self.plants = np.flatnonzero(units.has_sun(steps).any(axis=0))
        """[scalar] Its plant."""
        parts = 1 + any(plant.q_mvar for plant in units.case.curtailable)
        self.plant_sources = units.sources[:parts, units.generators + self.plants]
        """[part, scalar] The steered source of its P, and of its Q if any plant has one."""
        self.per_scalar = np.zeros((len(steps), parts, len(terms), len(self.plants)))
        """[step, part, k, scalar] Their injection for each unit of the scalar."""
        self.table = np.empty((5, len(steps), len(self.vectors) + len(self.plants)))
        """As `Cones.columns`, but without the import's linear cost."""

        linear, pulled = _mean_costs(units, scale, steps, pull)
        own = self.table[..., : len(self.vectors)]
        own[0], own[3:] = linear[:, self.vectors], bounds[..., self.vectors]
        own[1:3] = scale.with_ties(lossless)[:, None, self.vectors]
        own[1] += pulled[:, self.vectors]
        if len(self.plants):
            self._set_plants(units, steps, terms, scale.power)
            self._set_plant_costs(scale, linear, pulled)

    @property
    def most(self) -> Array:
        """[step, scalar] The scalar of a plant that gives up everything."""
        return self.table[4, :, len(self.vectors) :]

    def _set_plants(self, units: Units, steps: Array, terms: Array, power: float) -> None:
        available = units.available(steps, terms)[:, self.plant_sources - 2 * units.generators]
        self.per_scalar[:] = available.swapaxes(2, 3)
        length = np.sqrt(np.einsum("tqkp,tqkp->tp", self.per_scalar, self.per_scalar))
        length *= self.per_scalar[:, 0, 0] > 0  # A plant that expects nothing gives up nothing.
        self.per_scalar *= (-1 / np.where(length > 0, length, np.inf))[:, None, None]
        self.table[3, :, len(self.vectors) :], self.most[:] = 0, length / power

    def _set_plant_costs(self, scale: Scale, linear: Array, pulled: Array) -> None:
        sources, own = self.plant_sources, self.table[..., len(self.vectors) :]
        means, deviations = self.per_scalar[:, :, 0], self.per_scalar[:, :, 1:]
        squares = means**2, np.einsum("tqkp,tqkp->tqp", deviations, deviations)
        curvature = scale.curvature[:, sources[0]]
        curvature = curvature[0] * squares[0][:, 0] + curvature[1] * squares[1][:, 0]
        ties = TIE_CURVATURE * (scale.ties[sources] * (squares[0] + squares[1])).sum(axis=1)
        curvature = np.where(curvature > 0, curvature, np.where(self.most > 0, ties, 1))
        own[0] = (linear[:, sources] * means).sum(axis=1)
        own[1:3] = curvature + (pulled[:, sources] * squares[0]).sum(axis=1)


def _mean_costs(units: Units, scale: Scale, steps: Array, pull: Pull | None) -> tuple[Array, Array]:
    """[step, steered source] The linear cost of each mean, and the curvature that is added."""
    linear = np.zeros((len(steps), units.sources.size))
    linear[:, units.sources[0]] = units.linear(steps) / scale.price
    linear[:, 2 * units.generators :] *= -1
    if pull is None:
        return linear, np.broadcast_to(0.0, linear.shape)
    pulled = pull.curvature * (scale.power / scale.price)
    return linear - pulled * pull.centre / scale.power, pulled
