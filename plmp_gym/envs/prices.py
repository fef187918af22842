"""What the market publishes for one bus."""

from dataclasses import dataclass

import numpy as np

from plmp_gym.arrays import Array
from plmp_gym.case.germ import Germ
from plmp_gym.errors import PLMPError
from plmp_gym.market.market import Market


@dataclass(frozen=True, eq=False)
class BusPrices:
    """Prices are per MWh."""

    market: Market
    bus: int
    day_ahead: Array
    """[day, step]"""
    delta: Array
    """[day, step, k ≥ 1] The coefficients of the delta price."""
    spread: float
    """The root mean square of σ(π_Δ) over the training days."""

    @classmethod
    def at(cls, market: Market, bus: int) -> "BusPrices":
        # Under AC, a bus's prices take a power flow at every step, so they are cached.
        price = market._derived(
            f"price {bus}", lambda: market.coefficients("active_price", at=[bus])[:, :, 0]
        )
        day_ahead, delta = price[..., 0].copy(), price[..., 1:]
        training = delta[market.case.split_days("train")]
        spread = float(np.sqrt((training**2).sum(axis=-1).mean()))
        if spread <= 1e-6 * max(1, np.abs(day_ahead).mean()):
            raise PLMPError(
                f"The price at bus {bus} of case {market.case.name!r} has no spread, so storage "
                "can earn nothing there. Give a [[load]] or [[pv]] group a `germ` and a `spread`, "
                "and give the slack and the generators a `variance` cost. To validate the case as "
                "it is, leave the prosumers out."
            )
        return cls(market, int(bus), day_ahead, delta, spread)

    def forecast(self) -> Array:
        """[2, day, step] E|π_Δ| and Pr(π_Δ > 0), from a fixed quasi-random set of germs."""
        return self.market._derived(f"forecast {self.bus}", self._summarise)

    def _summarise(self) -> Array:
        basis = fixed_basis(self.market.case.germ)
        summary = np.empty((2, *self.day_ahead.shape))
        for day, coefficients in enumerate(self.delta):
            samples = coefficients @ basis
            summary[1, day] = np.count_nonzero(samples > 0, axis=1) / basis.shape[1]
            summary[0, day] = np.abs(samples, out=samples).mean(axis=1)
        return summary


def fixed_basis(germ: Germ) -> Array:
    """[k ≥ 1, point] The basis on the fixed quasi-random set of germs."""
    from plmp_gym.market.frames import GERM_POINTS

    return germ.basis(germ.quasi_random(GERM_POINTS))[:, 1:].T
