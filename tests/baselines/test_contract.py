"""What every baseline promises for any device and tariff, negative prices included.

The references are written from the equations in `Device` and `Tariff`, in MW and MWh. The
environment's own half of the contract is in tests/envs/test_bills.py.
"""

import functools

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from baselines import (
    DayAheadPlan,
    DynamicProgramming,
    FullDynamicProgramming,
    MarkovDynamicProgramming,
    ModelPredictive,
    RuleBased,
    bound,
    compare_fleet,
)
from baselines.evaluation.rollout import replay
from baselines.hindsight import equilibrium
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import draw, error, played, profit
from tests.devices.builders import random_device, random_options, random_tariff, small_market

POLICIES = (
    RuleBased,
    DayAheadPlan,
    DynamicProgramming,
    FullDynamicProgramming,
    MarkovDynamicProgramming,
    ModelPredictive,
)
VARIANTS = [
    {},
    {"limits": "enforce"},
    {"correlation": 0.8},
    {"correlation": 0.8, "forecast": "updated"},
    {"correlation": 0.8, "forecast": "updated", "limits": "enforce"},
    {"correlation": 0.8, "price_delay": 1},
    {"correlation": 0.8, "price_delay": 1, "forecast": "updated"},
]


def seeds(quick, every):
    return [*range(quick), *(pytest.param(s, marks=pytest.mark.slow) for s in range(quick, every))]


def random_spec(seed, discrete=False, **options):
    market = small_market()
    return EnvironmentSpec.of_one(
        market, None, discrete, **random_options(seed, market.case), **options
    )


class Day:
    """One day's data [step], from the user's own arguments."""

    def __init__(self, spec, day):
        case, self.prosumer = spec.market.case, spec.prosumers[0]
        self.device, self.tariff, self.day = spec.options.device, spec.options.tariff, day
        self.steps, self.hours = case.steps, 24 / case.steps
        self.of = lambda values: np.broadcast_to(values, (case.days, case.steps))[day]
        self.kept = (1 - self.device.standing_loss) ** self.hours
        self.start = self.device.initial_soc[day] * self.device.capacity_mwh
        self.end = self.device.final_soc[day] * self.device.capacity_mwh

    def price_and_load(self, germ):
        """Each [..., step], per MWh and in MW."""
        market, price = self.prosumer.market, self.tariff.price
        basis = market.case.germ.basis(germ)
        if isinstance(price, str):
            at_bus = market.coefficients("active_price", at=[self.prosumer.prices.bus])
            terms = at_bus[self.day, :, 0]
            price = (basis * terms).sum(axis=-1) if price == "real-time" else terms[:, 0]
        else:
            price = self.of(price)
        own = self.prosumer.own_load
        load = 0 * basis[..., 0] if own is None else (basis * own[self.day]).sum(axis=-1)
        return price + 0 * load, load * self.device.power_mw

    def cost(self, step, power, price, load):
        """The bill and the wear."""
        meter = power + load
        fees = self.of(self.tariff.import_fee)[step] * np.maximum(meter, 0)
        fees += self.of(self.tariff.export_fee)[step] * np.maximum(-meter, 0)
        return self.hours * (price * meter + fees + self.device.wear_cost * np.abs(power))

    def least_cost(self, price, load):
        """By a MILP with a binary direction at every step."""
        device, tariff, of = self.device, self.tariff, self.of
        charge, discharge, bought, sold = (cp.Variable(self.steps, nonneg=True) for _ in range(4))
        charges, energy = cp.Variable(self.steps, boolean=True), cp.Variable(self.steps + 1)
        inflow = cp.multiply(of(device.charge_efficiency), charge) - of(device.demand_mw)
        inflow -= discharge / device.discharge_efficiency
        limits = [
            energy[0] == self.start,
            energy[-1] == self.end,
            energy[1:] == self.kept * energy[:-1] + self.hours * inflow,
            energy[1:] >= of(device.soc_min) * device.capacity_mwh,
            energy[1:] <= of(device.soc_max) * device.capacity_mwh,
            charge <= cp.multiply(of(device.power_max) * device.power_mw, charges),
            discharge <= cp.multiply(-of(device.power_min) * device.power_mw, 1 - charges),
            bought - sold == charge - discharge + load,
        ]
        cost = (price + of(tariff.import_fee)) @ bought + (of(tariff.export_fee) - price) @ sold
        cost += device.wear_cost * cp.sum(charge + discharge)
        program = cp.Problem(cp.Minimize(self.hours * cost), limits)
        return program.solve(cp.SCIPY, scipy_options={"mip_rel_gap": 0})

    def expected_cost(self, powers):
        """Of the best policy that asks for one of these powers, on the tree of all its states."""
        germ = self.prosumer.market.case.germ.quasi_random(4096)
        price, load = self.price_and_load(germ[:, None].repeat(self.steps, axis=1))
        device, of = self.device, self.of
        lowest, highest = (
            edge[:, self.day] * device.capacity_mwh for edge in self.prosumer.device.bounds[2:]
        )

        @functools.cache
        def value(step, energy):
            if step == self.steps:
                return 0.0
            power = powers.clip(of(device.power_min)[step], of(device.power_max)[step])
            gain = of(device.charge_efficiency)[step], 1 / device.discharge_efficiency
            idle = self.kept * energy - self.hours * of(device.demand_mw)[step]
            after = idle + self.hours * device.power_mw * power * np.where(power > 0, *gain)
            after = after.clip(lowest[step], highest[step])
            power = (after - idle) / self.hours / np.where(after > idle, *gain)
            later = np.array([value(step + 1, round(each, 12)) for each in after])
            now = self.cost(step, power, price[:, step, None], load[:, step, None])
            return (now + later).min(axis=1).mean()

        uncontrolled = np.broadcast_to(self.prosumer.device.uncontrolled, (self.steps, 3))
        power = uncontrolled[:, self.day] * device.power_mw
        reference = self.cost(slice(None), power, price, load).sum(axis=1).mean()
        return value(0, self.start), reference


@pytest.mark.parametrize("seed", seeds(5, 60))
def test_hindsight_equals_an_independent_milp(seed):
    spec = random_spec(seed)
    episodes = draw(spec, 3, [0, 1, 2], seed)
    plan = equilibrium(spec, episodes)
    power_mw = replay(spec, episodes, plan).power_mw
    assert_allclose(power_mw, plan * spec.power_mw, atol=1e-7)
    for index, germ in enumerate(episodes.germ):
        day = Day(spec, index)
        price, load = day.price_and_load(germ)
        paid = day.cost(slice(None), power_mw[:, index, 0], price, load).sum()
        assert paid == pytest.approx(day.least_cost(price, load), abs=1e-4)


@pytest.mark.parametrize("seed", seeds(7, 70))
def test_no_policy_beats_hindsight(seed):
    spec = random_spec(seed, discrete=seed % 3 == 2, **VARIANTS[seed % len(VARIANTS)])
    episodes = draw(spec, 20, [0, 2], seed)
    continuous = spec.changed(discrete=False)
    best = profit(replay(continuous, episodes, equilibrium(spec, episodes)))
    for kind in POLICIES:
        assert (profit(played(kind, spec, episodes)) <= best + 1e-6).all(), kind


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_with_discrete_actions_full_dp_equals_brute_force(seed):
    spec = random_spec(seed, discrete=True)
    least, uncontrolled = Day(spec, 1).expected_cost(np.array([-1.0, 0.0, 1.0]))
    found = FullDynamicProgramming(spec).expected_profit(1)
    assert found == pytest.approx(uncontrolled - least, abs=2e-3 * spec.prosumers[0].reward_unit)


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_with_independent_errors_the_bound_is_just_above_full_dp(seed):
    spec = random_spec(seed, limits=["ignore", "enforce"][seed % 4 == 3])
    episodes = draw(spec, 100, seed % 3, seed)
    record = played(FullDynamicProgramming, spec, episodes)
    found = bound.assess(spec, episodes, {"": record.state_of_charge[..., 0]})
    earned = profit(record) - found.penalty[""]
    assert (earned <= found.bound + 1e-6).all()
    # Where there is nothing to earn, a share of the profit says nothing.
    nothing = 1e-4 * spec.prosumers[0].reward_unit
    assert found.bound.mean() <= 1.02 * earned.mean() + nothing
    value = FullDynamicProgramming(spec).expected_profit(seed % 3)
    assert abs(value - earned.mean()) <= 0.02 * value + error(earned) + nothing


@pytest.mark.parametrize("seed", seeds(2, 20))
def test_at_known_prices_every_planner_is_hindsight(seed):
    market, rng = small_market(), np.random.default_rng(seed)
    tariff = plmp_gym.Tariff(rng.uniform(0, 80, (3, 6)), import_fee=10)
    spec = EnvironmentSpec.of_one(
        market, None, False, device=random_device(rng, market.case), tariff=tariff
    )
    episodes = draw(spec, 3, [0, 1, 2])
    best = profit(replay(spec, episodes, equilibrium(spec, episodes)))
    for kind in POLICIES[1:]:
        grid_error = 0 if kind in (DayAheadPlan, ModelPredictive) else 0.005
        found = profit(played(kind, spec, episodes))
        assert_allclose(found, best, rtol=grid_error, atol=1e-4, err_msg=str(kind))


def test_each_device_of_a_fleet_gets_the_plan_that_it_would_get_alone():
    market, rng = small_market(), np.random.default_rng(0)
    devices = [random_device(rng, market.case) for _ in range(3)]
    options = {"tariff": random_tariff(rng, market.case), "load_share": 0.2}
    buses = [5, 10, 10]
    env = plmp_gym.parallel_env(market, buses, device=devices, **options)
    result = compare_fleet(env, episodes=4, split="all")
    assert min(each.min() for each in result.regret.values()) > -1e-6
    episodes = env._spec.sampler("all").draw(rng, 4, {"day": result.day, "germ": result.germ})
    for agent, (bus, device) in enumerate(zip(buses, devices, strict=True)):
        alone = EnvironmentSpec.of_one(market, bus, False, device=device, **options)
        best = profit(replay(alone, episodes, equilibrium(alone, episodes)))
        assert_allclose(result.profit["equilibrium"][:, agent], best, atol=1e-6)
        planned = profit(played(DynamicProgramming, alone, episodes))
        assert_allclose(result.profit["dp"][:, agent], planned, atol=1e-4)


HOME = {
    "device": plmp_gym.Device(0.01, 0.005, charge_efficiency=0.95, discharge_efficiency=0.95),
    "load_share": 0.0052,
    "pv_share": 0.043,
    "tariff": plmp_gym.Tariff(import_fee=100),
}


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("measured", HOME),
        ("overnight", {"device": "ev"}),
        ("overnight", {"device": plmp_gym.ElectricVehicle(v2g=True)}),
        ("measured", {"device": "water-heater"}),
    ],
    ids=["home", "car", "V2G", "heater"],
)
@pytest.mark.slow
def test_for_real_prosumers_markov_dp_is_within_two_percent_of_the_bound(case, options):
    spec = EnvironmentSpec.of_one(case, None, False, forecast="updated", **options)
    episodes = draw(spec, 700, spec.sampler("test").days)
    record = played(MarkovDynamicProgramming, spec, episodes)
    found = bound.assess(spec, episodes, {"": record.state_of_charge[..., 0]})
    earned = profit(record) - found.penalty[""]
    assert (earned <= found.bound + 1e-9).all()
    assert found.bound.mean() <= 1.02 * earned.mean()
    assert abs(found.penalty[""].mean()) < error(found.penalty[""])
