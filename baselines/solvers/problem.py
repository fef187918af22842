"""What one prosumer's planner faces in a horizon: outcomes at germs or in bins, and state grids."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from baselines.solvers import price_curves
from baselines.solvers.curve_inference import CurveInference
from baselines.solvers.horizon import Horizon
from baselines.solvers.stage import outcomes
from baselines.solvers.state_grid import Grid, Resolution, state_grid
from baselines.solvers.value_iteration import Menus, Recursion
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.envs.copula import germ_at
from plmp_gym.envs.prices import fixed_basis
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.store import Store, change, within_envelope

CELLS = 64
"""Of an even state grid on a day of 24 steps. A day of more has more, as each adds its error."""
_MOST_EXACT = 256
_MOST_KEPT_GRIDS = 1000
_GERMS_WITH_CURVES = 128
"""Each has a curve of its own, which takes some twenty dispatches."""


class Scenarios(NamedTuple):
    """What the steps of a horizon may bring."""

    outcomes: Array
    """[step, ...]"""
    curves: Menus | None = None
    """[step, ..., option] Under redispatch."""


class Problem:
    """One prosumer's, as its policy sees it.

    Args:
        prosumer: Whose it is.
        envelope_price: As for `horizon_of`.
        price_taker: Whether to ignore the prosumer's own impact on the price.
    """

    def __init__(
        self, prosumer: Prosumer, *, envelope_price: float | None = None, price_taker: bool = False
    ) -> None:
        self.prosumer = prosumer
        self.envelope_price = envelope_price
        self.keeps_envelope = prosumer.has_envelope and envelope_price is None
        self.reads_envelope = prosumer.has_envelope and envelope_price != 0
        self.price_impact = False if price_taker else prosumer.options.price_impact
        self.curves = self.inference = None
        if self.price_impact == "redispatch":
            self.curves = price_curves.Curves(EnvironmentSpec([prosumer]))
            self.inference = CurveInference(self.curves)
        self._curtails = prosumer.devices.site.export_limit_kw is not None
        self._grids: dict[tuple[object, ...], Grid] = {}

    # Outcomes.

    def outcomes(
        self, market_times: IntArray, price: Any, own_load: Any = None, envelope: Any = None
    ) -> Array:
        """Records [...] for values that broadcast against the times [...].

        The own load is by default its mean. The PV within it is always taken at its mean.
        """
        own = self.prosumer.own_load
        pv: Any = 0.0
        if own_load is None:
            own_load = 0.0 if own is None else self._mean_load[market_times]
        if own is not None and self._curtails:
            pv = np.maximum(own.coefficients[1, market_times, 0], -own_load).clip(0)
        if envelope is None or not self.reads_envelope:
            envelope = (1.0, 1.0)
        return outcomes(price + np.zeros(np.shape(market_times)), own_load, pv, envelope)

    def at_means(self, horizon: Horizon) -> Array:
        """[step] At the day-ahead prices, the mean own load and the firm envelope."""
        firm = self.prosumer.firm[:, horizon.times] if self.reads_envelope else None
        return self.outcomes(horizon.market_times, 0.0, None, firm)

    def at_germs(self, horizon: Horizon, germ: FloatArray, steps: slice = slice(None)) -> Scenarios:
        """[step, point] At raw germs [step or 1, point, variable]."""
        times = horizon.market_times[steps, None]
        if self.curves is not None:
            return self.on_curves(self.curves.at(times, germ))
        prosumer = self.prosumer
        terms = prosumer.case.used_terms[1:]
        basis = np.ones((len(germ), 1 + len(terms), germ.shape[1]))
        for place, psi in enumerate(prosumer.case.germ.evaluate(germ, terms.tolist()), 1):
            basis[:, place] = psi
        price = (prosumer.prices.delta[times][..., terms - 1] @ basis[:, 1:])[:, 0]
        own_load = None
        if prosumer.own_load is not None:
            parts = prosumer.own_load.coefficients[:, times][..., [0, *terms]] @ basis
            own_load = prosumer.own_load.net(parts[:, :, 0])
        return Scenarios(self.outcomes(times, price, own_load, self.envelope(horizon, germ, steps)))

    def envelope(self, horizon: Horizon, germ: FloatArray, steps: slice = slice(None)) -> Any:
        """[(charge, discharge), step, point] At raw germs [step or 1, point, variable], or None."""
        if not self.reads_envelope:
            return None
        live = self.prosumer.envelope(horizon.market_times[steps, None], germ)
        return np.maximum(live, self.prosumer.firm[:, horizon.times[steps], None])

    def on_curves(self, curve: price_curves.Curve) -> Scenarios:
        return Scenarios(outcomes(curve.price_at_rest), curve.menus(self.prosumer.unit_mw))

    @cached_property
    def _mean_load(self) -> FloatArray:
        assert self.prosumer.own_load is not None
        return self.prosumer.own_load.mean

    # Distributions, on a fixed quasi-random set of germs.

    @cached_property
    def basis(self) -> FloatArray:
        """[k ≥ 1, point]"""
        return fixed_basis(self.prosumer.case.germ)

    @cached_property
    def germs(self) -> FloatArray:
        """[point, variable] Raw."""
        return self.prosumer.case.germ.quasi_random(self._points)

    @cached_property
    def scores(self) -> FloatArray:
        """[point, variable] Their normal scores."""
        from scipy.special import ndtri

        return ndtri(self.prosumer.case.germ.quasi_uniform(self._points))

    @property
    def _points(self) -> int:
        return self.basis.shape[1] if self.curves is None else _GERMS_WITH_CURVES

    @property
    def is_price_alone(self) -> bool:
        """Whether a number, the delta price, is all that is uncertain in a stage."""
        return not self.reads_envelope and self.curves is None and self.prosumer.own_load is None

    def price_bins(self, horizon: Horizon, bins: int) -> Array:
        """[step, bin] `in_bins`, where the price alone is uncertain."""
        times, place = np.unique(horizon.market_times, return_inverse=True)
        delta = self.prosumer.prices.delta[times]
        # Steps whose coefficients are in proportion share one sorting.
        size = np.linalg.norm(delta, axis=1, keepdims=True)
        shapes, shape = np.unique(
            (delta / size.clip(1e-300)).round(12), axis=0, return_inverse=True
        )
        means = np.sort(shapes @ self.basis).reshape(len(shapes), bins, -1).mean(axis=2)
        return outcomes((means[shape] * size)[place])

    def in_bins(
        self, horizon: Horizon, price_bins: int, load_bins: int
    ) -> tuple[Scenarios, IntArray]:
        """Equally likely quantile bins [step, price bin · load bin], and their germs [..., member].

        The germs go by rising price, and within each bin of the price by rising own load. A bin has
        their mean price and load, and the envelope or the curve of the middle one. A curve is only
        as exact as the policy will infer it.
        """
        prosumer = self.prosumer
        times = horizon.market_times
        if self.curves is None:
            price = prosumer.prices.delta[times] @ self.basis
        else:
            price = self.curves.prices(times[:, None], self.germs, np.zeros(1))[0]
        step = np.arange(len(times))[:, None, None]
        members = price.argsort().reshape(len(times), price_bins, -1)
        own_load = None
        if prosumer.own_load is not None:
            parts = prosumer.own_load.coefficients[:, times]
            load = prosumer.own_load.net(parts[..., :1] + parts[..., 1:] @ self.basis)
            members = np.take_along_axis(members, load[step, members].argsort(), axis=2)
            members = members.reshape(len(times), price_bins * load_bins, -1)
            own_load = load[step, members].mean(axis=2)

        germ = self.germs[members[..., members.shape[2] // 2]]
        if self.inference is not None:
            curve = self.inference.curve_at(
                times.repeat(price_bins), germ.reshape(-1, germ.shape[2])
            )
            return self.on_curves(curve.reshape(len(times), price_bins)), members
        mean_price = price[step, members].mean(axis=2)
        found = self.outcomes(times[:, None], mean_price, own_load, self.envelope(horizon, germ))
        return Scenarios(found), members

    # State grids.

    def recursion(self, horizon: Horizon, cells: float = CELLS, *, discrete: bool) -> Recursion:
        """For one store, on a grid of so many cells, or on an exact one that is not much larger."""
        stages = horizon.one_store
        if not self.price_impact:
            stages = stages.copy()
            stages["impact"] = 0
        menu = np.empty(0)
        if discrete or self.price_impact:
            actions = price_curves.action_grid(self._small_action, self._steps_to_fill)
            menu = actions[price_curves.menu_order(len(actions))] * self.prosumer.power_mw[0]
        grid = self._grid(horizon, cells, discrete=discrete)
        return Recursion(stages, grid, horizon.salvage.item(), menu, discrete=discrete)

    def _grid(self, horizon: Horizon, cells: float, *, discrete: bool) -> Grid:
        """Horizons with the same stores share one."""
        table = horizon.one_store.view(float).reshape(len(horizon), -1)[:, : len(Store._fields)]
        is_exact = self._has_exact_grid(horizon, discrete=discrete)
        key = (table.tobytes(), horizon.initial.item(), is_exact, cells, discrete)
        if key not in self._grids:
            if len(self._grids) > _MOST_KEPT_GRIDS:
                self._grids.clear()
            prosumer = self.prosumer
            steps = prosumer.case.steps
            rated_mw = prosumer.power_mw.item()
            # A short day can afford more cells, and needs them: each of its steps weighs more.
            resolution = Resolution(
                cells=cells * (math.sqrt(steps / 24) if steps > 24 else min(24 / steps, 4)),
                most_exact=is_exact * (_MOST_EXACT if cells == CELLS else round(2 * cells)),
                span=self._usual_span(horizon, Store(*table.T)),
                small_move=self._small_action * rated_mw * 24 / steps,
            )
            stores = list(map(Store._make, table.tolist()))
            sizes = (prosumer.capacity_mwh.item(), rated_mw, horizon.initial.item())
            self._grids[key] = state_grid(stores, *sizes, resolution, discrete=discrete)
        return self._grids[key]

    def _has_exact_grid(self, horizon: Horizon, *, discrete: bool) -> bool:
        """Whether the best power is always full or none, from a state that is known."""
        if self.keeps_envelope or self.prosumer.devices.site.has_limits:
            return False
        if discrete:
            return horizon.starts_episode
        stages = horizon.one_store
        has_fees = (stages["buy"] != stages["sell"]).any() or not stages["sell_follows"].all()
        has_moving_kink = self.reads_envelope or (has_fees and self.prosumer.own_load is not None)
        return not (self.price_impact or has_moving_kink)

    @property
    def _steps_to_fill(self) -> float:
        return price_curves.steps_to_fill(self.prosumer)

    @cached_property
    def _small_action(self) -> float:
        if self.curves is not None:
            return self.curves.small_action
        if not self.price_impact or self.prosumer.impact is None:
            return 1.0
        return price_curves.small_action(self.prosumer, float(self.prosumer.impact.mean()))

    def _usual_span(self, horizon: Horizon, stores: Store) -> float:
        """Twice how far from its start a typical day lets a resting battery go and come back."""
        prosumer = self.prosumer
        if self.curves is not None and self.curves.usable < 1:
            return self.curves.usable * prosumer.unit_mw * 24 / 8
        is_resting = np.all(stores.retention == 1) and not (
            np.any(stores.drain) or np.any(stores.uncontrolled)
        )
        if not (self.keeps_envelope and is_resting and prosumer.options.days == 1):
            return np.inf
        median = germ_at(prosumer.market, np.zeros((1, 1, len(prosumer.case.germ.variables))))
        charge, discharge = self.envelope(horizon, median)[..., 0]
        lowest, highest = within_envelope(
            stores, charge, discharge, prosumer.devices.usual.flexible_mw
        )
        up = np.sum(change(stores, highest))
        down = -np.sum(change(stores, lowest))
        return float(2 * up * down / (up + down + 1e-300))
