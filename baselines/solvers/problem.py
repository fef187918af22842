"""A prosumer's days as the solvers take them: stages at germs or in bins, and state grids."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from baselines.solvers import price_curves
from baselines.solvers.curve_inference import CurveInference
from baselines.solvers.state_grid import Resolution, state_grid
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.copula import germ_at
from plmp_gym.envs.prices import fixed_basis
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.market.envelope import Envelope
from plmp_gym.problem import Kink, Stage, Value, map_arrays, unstack

_CELLS = 64
_MOST_CELLS = 256
_CELLS_A_DAY = 144 * _MOST_CELLS
_PARTS_OF_A_STEP = 16
_GERMS_WITH_CURVES = 128
"""Each has a curve of its own, which takes some twenty dispatches."""


class Bins(NamedTuple):
    """A day's distributions, as equally likely quantile bins of the fixed germs."""

    members: IntArray | None
    """[step, price bin, load bin, member] The germs in each, if more than the price was needed."""
    delta_price: FloatArray
    own_load: FloatArray | None
    """Each [step, price bin, load bin], the members' mean."""


class DayProblem:
    """The stages that one prosumer's policy plans on.

    Args:
        prosumer: Whose days they are.
        envelope_price: In currency for each unit of `info["cost"]`. With it, a plan may leave the
            envelope at that price. 0 ignores the envelope, and None keeps to it.
        price_taker: Whether to ignore the prosumer's own impact on the price.
    """

    def __init__(
        self, prosumer: Prosumer, *, envelope_price: float | None = None, price_taker: bool = False
    ) -> None:
        self._price_impact = False if price_taker else prosumer.options.price_impact
        self._is_redispatched = self._price_impact == "redispatch"
        self.prosumer = prosumer
        self.steps = np.arange(prosumer.steps)
        self._envelope_price = envelope_price
        self.keeps_envelope = prosumer.has_envelope and envelope_price is None
        self.reads_envelope = prosumer.has_envelope and envelope_price != 0
        self._recursions: dict[tuple[object, ...], Recursion] = {}

    # Stages.

    def stage(
        self,
        day: int | IntArray,
        step: int | IntArray,
        delta_price: Value,
        own_load: Value = None,
        envelope: Envelope | None = None,
    ) -> Stage:
        """As `Prosumer.stage`, with the price on leaving the envelope if there is one."""
        prosumer = self.prosumer
        stage = prosumer.stage(day, step, delta_price, own_load, envelope)
        if not self._price_impact and stage.cost.impact is not None:
            stage = stage._replace(cost=stage.cost._replace(impact=None))
        if self.keeps_envelope or not prosumer.has_envelope:
            return stage
        day, step = np.broadcast_arrays(day, step)
        bounds = map_arrays(lambda table: table[step, day], prosumer.device.bounds)
        kinks = stage.cost.kinks
        if self._envelope_price:
            slope = self._envelope_price / (prosumer.device.flexibility * prosumer.step_mwh)
            above = Kink(stage.bounds.power_max, slope, 0.0)
            below = Kink(stage.bounds.power_min, 0.0, slope)
            kinks = (*kinks, above, below)
        return Stage(stage.dynamics, bounds, stage.cost._replace(kinks=kinks))

    def at_means(self, days: IntArray) -> Stage:
        """[step, day] At the day-ahead prices, the mean own load and the firm envelope."""
        return self.stage(days, self.steps[:, None], np.zeros((len(self.steps), len(days))))

    def at_germs(self, day: int, germ: FloatArray) -> Stage:
        """[step, point] At raw germs [point, variable], the same at each step."""
        prosumer = self.prosumer
        step = self.steps[:, None]
        market_step = day * len(step) + step
        if prosumer.redispatch is not None:
            curve = price_curves.curves(prosumer, market_step, germ)
            return price_curves.with_curve(self.stage(day, step, 0.0), curve)
        envelope = prosumer.envelope(market_step, germ) if self.reads_envelope else None
        return self.stage(day, step, *self.price_and_load(day, germ), envelope)

    def price_and_load(self, day: int, germ: FloatArray) -> tuple[FloatArray, FloatArray | None]:
        """Each [step, point]: the delta price and the own load, at germs [point, variable]."""
        prosumer = self.prosumer

        def deviation(coefficients: FloatArray) -> FloatArray:
            used = np.flatnonzero(coefficients.any(axis=0))
            basis = list(prosumer.market.case.germ.evaluate(germ, used + 1))
            return coefficients[:, used] @ np.reshape(basis, (-1, len(germ)))

        delta_price = deviation(prosumer.prices.delta[day])
        if prosumer.own_load is None:
            return delta_price, None
        own_load = prosumer.own_load[day]
        return delta_price, own_load[:, :1] + deviation(own_load[:, 1:])

    # Distributions.

    @cached_property
    def inference(self) -> CurveInference | None:
        """Under redispatch, what finds the curve behind an observation."""
        return None if self.prosumer.redispatch is None else CurveInference(self.prosumer)

    @cached_property
    def basis(self) -> FloatArray:
        """[k ≥ 1, point] On the fixed quasi-random set of germs."""
        return fixed_basis(self.prosumer.market.case.germ)

    @cached_property
    def germs(self) -> FloatArray:
        """[point, variable] The fixed germs, raw."""
        return self.prosumer.market.case.germ.quasi_random(self._points)

    @cached_property
    def scores(self) -> FloatArray:
        """[point, variable] Their normal scores."""
        from scipy.special import ndtri

        return ndtri(self.prosumer.market.case.germ.quasi_uniform(self._points))

    @property
    def _points(self) -> int:
        return self.basis.shape[1] if self.prosumer.redispatch is None else _GERMS_WITH_CURVES

    @property
    def is_price_alone(self) -> bool:
        """Whether a number, the delta price, is all that is uncertain in a stage."""
        return not self.reads_envelope and self.inference is None and self.prosumer.own_load is None

    def bins(self, day: int, price_bins: int, load_bins: int = 1, *, members: bool = False) -> Bins:
        """The germs by rising price, and within each bin of the price by rising own load."""
        prosumer = self.prosumer
        steps = len(self.steps)
        shape = (steps, price_bins, load_bins, -1)
        if prosumer.redispatch is None:
            price = prosumer.prices.delta[day] @ self.basis
        else:
            market_step = day * steps + self.steps[:, None]
            price = price_curves.prices(prosumer, market_step, self.germs, np.zeros(1))[0]
        if self.is_price_alone and not members:
            return Bins(None, np.sort(price).reshape(shape).mean(axis=3), None)

        step = self.steps[:, None, None]
        order = price.argsort().reshape(steps, price_bins, -1)
        mean_load = None
        if prosumer.own_load is not None:
            load = prosumer.own_load[day, :, :1] + prosumer.own_load[day, :, 1:] @ self.basis
            order = np.take_along_axis(order, load[step, order].argsort(), axis=2)
            mean_load = load[step, order].reshape(shape).mean(axis=3)
        return Bins(order.reshape(shape), price[step, order].reshape(shape).mean(axis=3), mean_load)

    def in_bins(self, day: int, bins: Bins) -> Stage:
        """[step, price bin, load bin] Each has the envelope or the curve of its middle germ.

        A curve is only as exact as the policy will infer it.
        """
        step = self.steps[:, None, None]
        if not (self.reads_envelope or self.inference):
            return self.stage(day, step, bins.delta_price, bins.own_load)
        assert bins.members is not None
        germ = self.germs[bins.members[..., bins.members.shape[3] // 2]]
        market_step = np.broadcast_to(day * len(step) + step, germ.shape[:3])
        if self.inference is not None:
            curve = self.inference.curve_at(market_step.ravel(), germ.reshape(market_step.size, -1))
            stage = self.stage(day, step, 0.0)
            return price_curves.with_curve(stage, curve.reshape(*market_step.shape))
        envelope = self.prosumer.envelope(market_step, germ)
        return self.stage(day, step, bins.delta_price, bins.own_load, envelope)

    # State grids.

    def recursion(
        self, day: int, *, cells: int | None = None, discrete: bool | None = None
    ) -> Recursion:
        """The recursion on this day's state grid.

        Args:
            day: Days with the same dynamics and bounds share their recursion.
            cells: Of an even grid. An exact one is taken if it has at most twice as many states.
                By default as many as a policy with one value for each state can afford.
            discrete: By default as the environment's actions.
        """
        discrete = self.prosumer.discrete if discrete is None else discrete
        first_alike = int(self._first_alike[day])
        key = (first_alike, cells, discrete)
        if key not in self._recursions:
            stages = unstack(self.stage(first_alike, self.steps, 0.0), len(self.steps))
            resolution = self._resolution(first_alike, cells, discrete=discrete)
            initial_soc = float(self.prosumer.initial_soc(first_alike))
            grid = state_grid(stages, initial_soc, resolution, discrete=discrete)
            self._recursions[key] = Recursion(grid, discrete=discrete)
        return self._recursions[key]

    def by_grid(self, day: IntArray) -> Iterator[tuple[int, IntArray | slice]]:
        """For each state grid among these days, a day that has it, and where such days stand."""
        if not self._first_alike.any():
            return iter([(0, slice(None))])
        return by_day(self._first_alike[day])

    @cached_property
    def _first_alike(self) -> IntArray:
        """[day] The first day with the same state grid. Under an envelope, each has its own."""
        days = np.arange(self.prosumer.market.case.days)
        if self.keeps_envelope:
            return days
        device = self.prosumer.device
        tables = [self.prosumer.initial_soc(days)[None]]
        map_arrays(tables.append, (device.dynamics, device.bounds))
        first: dict[bytes, int] = {}
        columns = np.vstack(tables).T
        return np.array([first.setdefault(data.tobytes(), day) for day, data in enumerate(columns)])

    def _resolution(self, day: int, cells: int | None, *, discrete: bool) -> Resolution:
        most_exact = _MOST_CELLS if cells is None else 2 * cells
        return Resolution(
            cells=self._cells(cells),
            most_exact=most_exact if self._has_exact_grid(discrete=discrete) else 0,
            span=self._usual_span(day),
            small_action=self._small_action(),
        )

    def _cells(self, asked: int | None) -> float:
        """Of the even grid, on a day of 24 steps."""
        steps = len(self.steps)
        cells = float(asked or _CELLS)
        if self.prosumer.options.has_bill:
            # A short day can afford more cells, and needs them: each of its steps weighs more.
            cells *= np.clip(24 / steps, 1, 4)
        if asked or self.reads_envelope or self._is_redispatched:
            return cells
        # All outcomes share their bounds, so cells are cheap, and a step is cut into many parts.
        fine = _PARTS_OF_A_STEP / min(np.max(self.prosumer.device.dynamics.rise), 0.5)
        affordable = np.clip(_CELLS_A_DAY / steps, _MOST_CELLS / 2, _MOST_CELLS)
        return float(np.clip(fine, cells, affordable)) / math.sqrt(max(steps / 24, 1))

    def _has_exact_grid(self, *, discrete: bool) -> bool:
        """Whether the best action is always one of a few that are known a day ahead."""
        if self.keeps_envelope:
            return False
        if discrete:
            return True
        rates = self.prosumer.rates
        has_fees = np.any(rates.import_fee + rates.export_fee)
        has_moving_kinks = self.reads_envelope or (has_fees and self.prosumer.own_load is not None)
        return not (self._price_impact or has_moving_kinks)

    def _small_action(self) -> float:
        prosumer = self.prosumer
        if self._is_redispatched:
            return price_curves.small_action(prosumer)
        if not self._price_impact or prosumer.impact is None:
            return 1.0
        # At a price π the best action is about π / (2·impact); resolve a fifth of that.
        return 0.1 * prosumer.prices.scale / (float(prosumer.impact.mean()) + 1e-100)

    def _usual_span(self, day: int) -> float:
        """Twice how far from its start a typical day lets a resting battery go and come back."""
        prosumer = self.prosumer
        dynamics = prosumer.device.dynamics
        if self._is_redispatched and (usable := price_curves.usable_share(prosumer)) < 1:
            return usable * dynamics.rise * prosumer.steps / 8
        is_battery = dynamics.retention == 1 and not np.any(dynamics.drain)
        if not self.keeps_envelope or not is_battery or np.any(prosumer.device.uncontrolled):
            return 1.0
        median = germ_at(prosumer.market, np.zeros((1, len(prosumer.market.case.germ.variables))))
        typical = self.at_germs(day, median)
        up = typical.dynamics.change(typical.bounds.power_max).sum()
        down = -typical.dynamics.change(typical.bounds.power_min).sum()
        return float(2 * up * down / (up + down + 1e-300))


def by_day(day: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each distinct day, and where it stands."""
    order = np.argsort(day, kind="stable")
    days, first = np.unique(day[order], return_index=True)
    return zip(days.tolist(), np.split(order, first[1:]), strict=True)
