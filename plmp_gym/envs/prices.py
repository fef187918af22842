"""The prices at a prosumer's meter: the paper's settlement or a tariff, on the time axis."""

import warnings
from dataclasses import dataclass
from typing import Self

import numpy as np

from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.case.germ import Germ
from plmp_gym.case.model import Case
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.market.market import Market
from plmp_gym.tariffs import Tariff, own_series

_FEW_STEPS = 0.01
_MOST_VARIANCE = 0.75
"""If so few of the steps hold so much of the variance, they at least double the price scale."""
_FEWEST_STEPS = 24
"""Among fewer, one large step is no spike."""


@dataclass(frozen=True, eq=False)
class BusPrices:
    """Per MWh. Beside the delta price, the meter pays a part from the market and one of its own.

    The market's part is known once it is published, and the tariff's own part throughout.
    """

    market: Market
    bus: int
    day_ahead: FloatArray
    """[time] The mean price: the bus's, or the tariff's own."""
    delta: FloatArray
    """[time, k ≥ 1] The coefficients of the delta price; 0 if the price is fixed ahead."""
    market_part: FloatArray
    own_part: FloatArray
    """Each [(buy, sell), time]."""
    own_series: dict[str, FloatArray]
    """[time] The tariff's own prices and fees, by name."""
    scale: float
    """The unit of the observed prices. Under the paper's settlement it is the root mean square of
    σ(π_Δ) over the training days. With a tariff it also counts the daily swing and the fees."""
    day_ahead_scaling: tuple[float, float] | None
    """The centre and the unit of the observed day-ahead prices, if they are paid at all."""

    @classmethod
    def of_settlement(cls, market: Market, bus: int, efficiency: float) -> Self:
        """The paper's: the delta price, and the day-ahead price for what a battery loses."""
        case = market.case
        day_ahead, delta = _price_at(market, bus)
        variance = _in_training((delta**2).sum(axis=1), case)
        scale = float(np.sqrt(variance.mean()))
        _check_uncertain(case, bus, scale, day_ahead)
        _warn_of_spikes(case, bus, variance)
        losses = paid_for_losses(day_ahead, efficiency)
        scaling = None
        if efficiency < 1:
            # The price at which a round trip loses one price scale, or a typical one if more.
            typical = float(np.sqrt((_in_training(day_ahead, case) ** 2).mean()))
            scaling = (0.0, max(scale / (1 - efficiency), typical))
        return cls(market, int(bus), day_ahead, delta, losses, 0 * losses, {}, scale, scaling)

    @classmethod
    def of_tariff(cls, market: Market, bus: int, tariff: Tariff) -> Self:
        """The whole price and the fees. The day-ahead and the delta price are shown in one unit."""
        case = market.case
        own = own_series(tariff, case)
        day_ahead, delta = _price_at(market, bus, is_paid=not tariff.has_own_price)
        if tariff.has_own_price or tariff.price != "real-time":
            delta = np.zeros(delta.shape)
        own_price = own.get("price", 0 * day_ahead)
        market_price = 0 * day_ahead if tariff.has_own_price else day_ahead
        market_part = np.array([market_price, market_price * (tariff.export_price is None)])
        own_sell = own.get("export_price", own_price - own["export_fee"])
        own_part = np.array([own_price + own["import_fee"], own_sell])
        day_ahead = market_price + own_price

        usual = _in_training(day_ahead, case)
        variance = _in_training((delta**2).sum(axis=1), case) + usual.var(axis=1, keepdims=True)
        spread = np.mean(own_part[0] - own_part[1])
        spread += _in_training(market_part[0] - market_part[1], case).mean()
        scale = float(np.sqrt(variance.mean() + (spread / 2) ** 2))
        level = float(np.abs(usual).mean()) or 1.0
        scale = scale if scale > 1e-6 * level else level
        scaling = (float(usual.mean()), scale)
        return cls(market, int(bus), day_ahead, delta, market_part, own_part, own, scale, scaling)

    def ahead(self, times: IntArray, market_times: IntArray) -> FloatArray:
        """[(buy, sell), ...] Without the delta price, with the market taken at `market_times`."""
        return self.own_part[:, times] + self.market_part[:, market_times]

    def typical(self, wear_cost: float) -> float:
        """The price at which rewards are 1. With a tariff, the root mean square of all it costs."""
        if not self.own_series:
            return self.scale
        fee = np.abs([self.own_series["import_fee"], self.own_series["export_fee"]]).max(axis=0)
        level = np.abs(self.day_ahead) + fee + wear_cost
        mean_square = _in_training(level**2 + (self.delta**2).sum(axis=1), self.market.case)
        return float(np.sqrt(mean_square.mean())) or 1.0

    def highest_import(self) -> float:
        """The highest mean price of an import on the training days."""
        return float(_in_training(self.own_part[0] + self.market_part[0], self.market.case).max())

    def forecast(self) -> FloatArray:
        """[2, time] E|π_Δ| and Pr(π_Δ > 0), from a fixed quasi-random set of germs."""
        if not self.delta.any():
            return np.zeros((2, len(self.day_ahead)))
        return self.market._derived(f"forecast {self.bus}", self._summarise).reshape(2, -1)

    def _summarise(self) -> FloatArray:
        case = self.market.case
        basis = fixed_basis(case.germ)
        summary = np.empty((2, case.days, case.steps))
        magnitude, chance_up = summary
        for day, coefficients in enumerate(np.split(self.delta, case.days)):
            samples = coefficients @ basis
            chance_up[day] = np.count_nonzero(samples > 0, axis=1) / basis.shape[1]
            magnitude[day] = np.abs(samples, out=samples).mean(axis=1)
        return summary


def paid_for_losses(day_ahead: FloatArray, efficiency: float) -> FloatArray:
    """[(buy, sell), time] What the paper's settlement adds to the delta price for losses."""
    one_way = efficiency**0.5
    return np.outer([1 - one_way, 1 - 1 / one_way], day_ahead)


def fixed_basis(germ: Germ) -> FloatArray:
    """[k ≥ 1, point] The basis on the fixed quasi-random set of germs."""
    from plmp_gym.market.frames import GERM_POINTS

    return germ.basis(germ.quasi_random(GERM_POINTS))[:, 1:].T


def _price_at(market: Market, bus: int, *, is_paid: bool = True) -> tuple[FloatArray, FloatArray]:
    """The day-ahead price [time], and the delta price's coefficients [time, k ≥ 1]."""
    if is_paid and not market.case.has_prices:
        raise PLMPError(
            f"Case {market.case.name!r} has no prices, so a tariff must give them, such as "
            "Tariff(price=300, export_price=80), or -o 'tariff={price=300, export_price=80}'."
        )
    # Under AC, a bus's prices take a power flow at every step, so they are cached.
    price = market._derived(
        f"price {bus}", lambda: market.coefficients("active_price", at=[bus])[:, :, 0]
    )
    by_time = price.reshape(-1, price.shape[-1])
    return by_time[:, 0].copy(), by_time[:, 1:]


def _in_training(series: FloatArray, case: Case) -> FloatArray:
    """[time] -> [training day, step]"""
    return series.reshape(case.days, case.steps)[case.split_days("train")]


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
