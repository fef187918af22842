"""The unknowns of some steps, with their scaled costs and bounds.

The vectors are the generators' P and Q. A plant gives up one share of all its coefficients a_k, so
it needs a scalar alone: u = share · ‖a‖. Its injection is then −u · a / ‖a‖, which keeps the
slopes in u of order 1 for plants of any size.
"""

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.market.solver.cones import Columns
from plmp_gym.market.solver.scale import TIE_CURVATURE, Scale
from plmp_gym.market.units import ProximalTerm, Units


class Unknowns:
    """Only what can be other than 0 at one of the steps is an unknown. k runs over `terms`."""

    def __init__(
        self,
        units: Units,
        scale: Scale,
        steps: IntArray,
        terms: IntArray,
        proximal: ProximalTerm | None,
        *,
        lossless: bool,
    ) -> None:
        bounds = units.bounds(steps) / scale.power_mw
        self.vector_sources = np.flatnonzero(bounds.any(axis=(0, 1)))
        """[vector] Its steered source."""
        self.plants = np.flatnonzero(units.has_sun(steps).any(axis=0))
        """[scalar] Its plant."""
        parts = 2 if any(plant.q_mvar for plant in units.case.curtailable) else 1
        self.plant_sources = units.sources[:parts, units.generators + self.plants]
        """[part, scalar] The steered source of its P, and of its Q if any plant has one."""
        self.per_scalar = np.zeros((len(steps), parts, len(terms), len(self.plants)))
        """[step, part, k, scalar] The injection of those sources for each unit of the scalar."""
        self.full_curtailment = np.zeros((len(steps), len(self.plants)))
        """[step, scalar] The scalar of a plant that gives up everything."""

        linear, added_curvature = _costs_of_means(units, scale, steps, proximal)
        curvature = np.empty((2, len(steps), len(self.vector_sources)))
        curvature[:] = scale.with_ties(lossless=lossless)[:, None, self.vector_sources]
        curvature[0] += added_curvature[:, self.vector_sources]
        low, high = bounds[..., self.vector_sources]
        self.columns = Columns(linear[:, self.vector_sources], curvature, low, high)
        """The vectors, and then the scalars, without what the import costs."""
        if len(self.plants):
            self._set_plants(units.available(steps, terms), 2 * units.generators, scale)
            scalars = self._plant_columns(scale, linear, added_curvature)
            self.columns = self.columns.followed_by(scalars)

    def _set_plants(self, available: FloatArray, first_source: int, scale: Scale) -> None:
        self.per_scalar[:] = available[:, self.plant_sources - first_source].swapaxes(2, 3)
        norm = np.sqrt(np.einsum("tqkp,tqkp->tp", self.per_scalar, self.per_scalar))
        norm *= self.per_scalar[:, 0, 0] > 0  # A plant that expects nothing gives up nothing.
        self.per_scalar *= (-1 / np.where(norm > 0, norm, np.inf))[:, None, None]
        self.full_curtailment[:] = norm / scale.power_mw

    def _plant_columns(
        self, scale: Scale, linear: FloatArray, added_curvature: FloatArray
    ) -> Columns:
        """The costs of the plants' sources [step, steered source], in terms of the scalars."""
        sources = self.plant_sources
        mean = self.per_scalar[:, :, 0]
        deviation = self.per_scalar[:, :, 1:]
        squared_mean = mean**2
        variance = np.einsum("tqkp,tqkp->tqp", deviation, deviation)

        of_mean, of_deviation = scale.curvature[:, sources[0]]
        own = of_mean * squared_mean[:, 0] + of_deviation * variance[:, 0]
        ties = TIE_CURVATURE * (scale.tie_weights[sources] * (squared_mean + variance)).sum(axis=1)
        # A plant without sun is fixed at 0, so any curvature will do.
        curvature = np.where(own > 0, own, np.where(self.full_curtailment > 0, ties, 1))
        curvature += (added_curvature[:, sources] * squared_mean).sum(axis=1)
        return Columns(
            linear=(linear[:, sources] * mean).sum(axis=1),
            curvature=np.stack([curvature, curvature]),
            low=np.zeros_like(self.full_curtailment),
            high=self.full_curtailment,
        )


def _costs_of_means(
    units: Units, scale: Scale, steps: IntArray, proximal: ProximalTerm | None
) -> tuple[FloatArray, FloatArray]:
    """[step, steered source] Each mean's linear cost, and the proximal term's curvature."""
    linear = np.zeros((len(steps), units.sources.size))
    linear[:, units.sources[0]] = units.linear(steps) / scale.price
    linear[:, 2 * units.generators :] *= -1  # A plant's cost applies to what it gives up.
    if proximal is None:
        return linear, np.broadcast_to(0.0, linear.shape)
    curvature = proximal.curvature * (scale.power_mw / scale.price)
    return linear - curvature * proximal.centre / scale.power_mw, curvature
