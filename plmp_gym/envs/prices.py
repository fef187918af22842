"""What is uncertain at a prosumer's meter, as polynomials in the germ: its price and own load."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from plmp_gym.arrays import FloatArray
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case
from plmp_gym.envs.options import Options
from plmp_gym.errors import PLMPError, PLMPWarning, shortlist
from plmp_gym.market.market import Market
from plmp_gym.schedules import tabulate_local
from plmp_gym.tariffs import Tariff

_FEW_STEPS = 0.01
_MOST_VARIANCE = 0.75
"""If so few of the steps hold so much of the variance, they at least double the price scale."""
_FEWEST_STEPS = 24
"""Among fewer, one large step is no spike."""


@dataclass(frozen=True, eq=False)
class BusPrices:
    """The price that a prosumer pays at a bus, per MWh: the PLMP, or its tariff's price."""

    market: Market
    bus: int
    day_ahead: FloatArray
    """[day, step] The mean price."""
    delta: FloatArray
    """[day, step, k ≥ 1] The coefficients of the delta price; 0 if the price is fixed ahead."""
    scale: float
    """The unit of the observed prices. Under the paper's settlement it is the root mean square of
    σ(π_Δ) over the training days. With a bill it also counts the daily swing and the fees."""

    @classmethod
    def at(cls, market: Market, bus: int, tariff: Tariff | None = None) -> Self:
        """Without a tariff, for the paper's settlement."""
        case = market.case
        # Under AC, a bus's prices take a power flow at every step, so they are cached.
        price = market._derived(
            f"price {bus}", lambda: market.coefficients("active_price", at=[bus])[:, :, 0]
        )
        day_ahead = price[..., 0].copy()
        delta = price[..., 1:]
        training_days = case.split_days("train")
        if tariff is None:
            variance = (delta[training_days] ** 2).sum(axis=-1)
            scale = float(np.sqrt(variance.mean()))
            _check_uncertain(case, bus, scale, day_ahead)
            _warn_of_spikes(case, bus, variance)
            return cls(market, int(bus), day_ahead, delta, scale)

        if not isinstance(tariff.price, str):
            day_ahead.T[:] = tabulate_local("The tariff's price", tariff.price, case)
        if not (isinstance(tariff.price, str) and tariff.price == "real-time"):
            delta = np.zeros(delta.shape)
        usual = day_ahead[training_days]
        variance = (delta[training_days] ** 2).sum(axis=-1) + usual.var(axis=1, keepdims=True)
        half_fees = np.add(tariff.import_fee, tariff.export_fee).mean() / 2
        scale = float(np.sqrt(variance.mean() + half_fees**2))
        level = float(np.abs(usual).mean()) or 1.0
        return cls(market, int(bus), day_ahead, delta, scale if scale > 1e-6 * level else level)

    def forecast(self) -> FloatArray:
        """[2, day, step] E|π_Δ| and Pr(π_Δ > 0), from a fixed quasi-random set of germs."""
        if not self.delta.any():
            return np.zeros((2, *self.day_ahead.shape))
        return self.market._derived(f"forecast {self.bus}", self._summarise)

    def _summarise(self) -> FloatArray:
        basis = fixed_basis(self.market.case.germ)
        summary = np.empty((2, *self.day_ahead.shape))
        magnitude, chance_up = summary
        for day, coefficients in enumerate(self.delta):
            samples = coefficients @ basis
            chance_up[day] = np.count_nonzero(samples > 0, axis=1) / basis.shape[1]
            magnitude[day] = np.abs(samples, out=samples).mean(axis=1)
        return summary


def fixed_basis(germ: Germ) -> FloatArray:
    """[k ≥ 1, point] The basis on the fixed quasi-random set of germs."""
    from plmp_gym.market.frames import GERM_POINTS

    return germ.basis(germ.quasi_random(GERM_POINTS))[:, 1:].T


def own_load_mw(case: Case, bus: int, options: Options) -> FloatArray:
    """[day, step, k] The coefficients of the prosumer's share of the bus's load, less its PV."""
    demand = case.demand
    is_pv = np.array([name.startswith("pv") for name in demand.names])[:, None]
    is_load = np.array([name.startswith("load") for name in demand.names])[:, None]
    # The elements that stay constant count as load where they draw power.
    is_load = is_load | (~is_pv & (demand.p_mw > 0))
    slopes = np.zeros(len(demand.names))
    for kind, member, share in (
        ("load", is_load, options.load_share),
        ("pv", is_pv, options.pv_share),
    ):
        power_mw = demand.p_mw * member
        own = power_mw[:, case.feeder.node(bus)]
        if share and not own.any():
            buses = case.feeder.buses
            others = [int(each) for each in buses if power_mw[:, case.feeder.node(each)].any()]
            cure = f"Choose one of the buses {shortlist(others)}" if others else "Add such a group"
            raise PLMPError(
                f"{kind}_share is {share:g}, and bus {bus} of case {case.name!r} has no "
                f"[[{kind}]]. {cure}, or leave {kind}_share out."
            )
        slopes += share * own
    return demand.weights.combine(slopes, slice(None)).reshape(case.days, case.steps, -1)


def _check_uncertain(case: Case, bus: int, scale: float, day_ahead: FloatArray) -> None:
    if scale <= 1e-6 * max(1, np.abs(day_ahead).mean()):
        raise PLMPError(
            f"The price at bus {bus} of case {case.name!r} has no spread, so storage can earn "
            "nothing there. Give a [[load]] or [[pv]] group a `germ` and a `spread`, and give the "
            'slack and the generators a `variance` cost. Or pass tariff="day-ahead", which pays '
            "the whole price. To validate the case as it is, leave the prosumers out."
        )


def _warn_of_spikes(case: Case, bus: int, variance: FloatArray) -> None:
    """`variance` is that of the price at each [training day, step]."""
    count = max(1, int(_FEW_STEPS * variance.size))
    spikes = np.sort(variance, axis=None)[-count:]
    if variance.size < _FEWEST_STEPS or spikes.sum() <= _MOST_VARIANCE * variance.sum():
        return
    day, step = np.unravel_index(variance.argmax(), variance.shape)
    others = (variance.sum() - spikes.sum()) / variance.size
    warnings.warn(
        f"Price spikes in {count} of {variance.size} steps make up most of the reward scale at bus "
        f"{bus} of case {case.name!r}, so all other rewards are tiny: about "
        f"{np.sqrt(max(others, 0) / variance.mean()):.2g}. The largest is on day "
        f"{case.split_days('train')[day]}, step {step}. Mend the data or the limit behind it, "
        "leave such days out with `select_days`, or train under Gymnasium's NormalizeReward.",
        PLMPWarning,
        stacklevel=5,
    )
