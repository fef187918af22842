"""What every baseline promises for any device and tariff, negative prices included.

The references are written from the equations in `Device` and `Tariff`, in MW and MWh. The
environment's own half of the contract is in tests/envs/test_bills.py.
"""

import functools

import cvxpy as cp
import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from baselines import (
    DynamicProgramming,
    FullDynamicProgramming,
    compare,
    compare_fleet,
    hindsight_plan,
)
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import spec_of
from tests.baselines.evaluation.helpers import play
from tests.devices.builders import random_device, random_options, random_tariff, small_market

PLANNERS = ["day-ahead", "dp", "full-dp", "markov-dp", "mpc"]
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


def random_setting(seed, **options):
    market = small_market()
    return {"case": market, "split": "all", **random_options(seed, market.case), **options}


def error(values):
    """Four standard errors of the mean."""
    return 4 * values.std() / np.sqrt(len(values))


class Day:
    """One day's data [step], from the user's own arguments."""

    def __init__(self, env, day):
        self.spec = spec_of(env)
        case = self.spec.case
        self.device = self.spec.options.device
        self.tariff = self.spec.options.tariff
        self.day = day
        self.steps, self.hours = case.steps, 24 / case.steps
        self.of = lambda values: np.broadcast_to(values, (case.days, case.steps))[day]
        self.kept = (1 - self.device.standing_loss) ** self.hours
        self.start = self.device.initial_soc[day] * self.device.capacity_mwh
        self.end = self.device.final_soc[day] * self.device.capacity_mwh

    def price_and_load(self, germ):
        """Each [episode, step], per MWh and in MW."""
        market, price = self.spec.market, self.tariff.price
        if isinstance(price, str):
            terms = market.coefficients("active_price", at=self.spec.buses)[self.day, :, 0]
            real_time = (market.case.germ.basis(germ) * terms).sum(axis=-1)
            price = real_time if price == "real-time" else terms[:, 0]
        else:
            price = self.of(price)
        own = self.spec.own_loads(Episodes(np.full(len(germ), self.day), germ))
        load = np.zeros(germ.shape[:2]) if own is None else own[0][..., 0].T
        return price + 0 * load, load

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
        germ = self.spec.case.germ.quasi_random(4096)
        price, load = self.price_and_load(germ[:, None].repeat(self.steps, axis=1))
        device, of = self.device, self.of
        outlook, (row,) = self.spec.kinds[0].outlook(np.array([self.day]), 1)
        lowest, highest, uncontrolled = (
            np.broadcast_to(table, (self.steps, 3, 1))[:, row, 0]
            for table in (
                outlook.store.energy_min,
                outlook.store.energy_max,
                outlook.store.uncontrolled,
            )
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

        reference = self.cost(slice(None), uncontrolled, price, load).sum(axis=1).mean()
        return value(0, self.start), reference


@pytest.mark.parametrize("seed", seeds(5, 60))
def test_hindsight_equals_an_independent_milp(seed):
    env = gym.make("PLMP-ESS-v0", **random_setting(seed))
    germs = small_market().case.germ.sample(np.random.default_rng(seed), (3, 6))
    for index, germ in enumerate(germs):
        day = Day(env, index)
        plan = hindsight_plan(env, index, germ)
        actions = iter(plan)
        power_mw = play(env, lambda _, actions=actions: next(actions), index, germ)["power_mw"]
        assert_allclose(power_mw, plan[:, 0] * day.device.power_mw, atol=1e-7)
        (price,), (load,) = day.price_and_load(germ[None])
        paid = day.cost(slice(None), power_mw, price, load).sum()
        assert paid == pytest.approx(day.least_cost(price, load), abs=1e-4)


@pytest.mark.parametrize("seed", seeds(7, 70))
def test_no_policy_beats_hindsight(seed):
    setting = random_setting(seed, discrete=seed % 3 == 2, **VARIANTS[seed % len(VARIANTS)])
    result = compare(None, 20, seed, baselines=["rule", *PLANNERS], **setting)
    for name, regret in result.regret.items():
        assert regret.min() >= -1e-6, name


@pytest.mark.parametrize("seed", seeds(4, 40))
def test_with_discrete_actions_full_dp_equals_brute_force(seed):
    env = gym.make("PLMP-ESS-Discrete-v0", **random_setting(seed))
    least, uncontrolled = Day(env, 1).expected_cost(np.array([-1.0, 0.0, 1.0]))
    found = FullDynamicProgramming(env).expected_profit(1)
    reward_unit = spec_of(env).prosumers[0].reward_unit
    assert found == pytest.approx(uncontrolled - least, abs=2e-3 * reward_unit)


@pytest.mark.parametrize("seed", seeds(4, 60))
def test_with_independent_errors_the_bound_is_just_above_full_dp(seed):
    setting = random_setting(seed, limits=["ignore", "enforce"][seed % 4 == 3], split=[seed % 3])
    result = compare(None, 100, seed, baselines=["full-dp", "bound"], **setting)
    earned = result.profit["full-dp"] - result.luck["full-dp"]
    # Where there is nothing to earn, a share of the profit says nothing.
    nothing = 1e-4 * result.settings["reward_unit"]
    assert (earned <= result.bound + 1e-6).all()
    assert result.bound.mean() <= 1.02 * earned.mean() + nothing
    value = FullDynamicProgramming(gym.make("PLMP-ESS-v0", **setting)).expected_profit(seed % 3)
    assert abs(value - earned.mean()) <= 0.02 * value + error(earned) + nothing


@pytest.mark.parametrize("seed", seeds(2, 20))
def test_at_known_prices_every_planner_is_hindsight(seed):
    market, rng = small_market(), np.random.default_rng(seed)
    tariff = plmp_gym.Tariff(rng.uniform(0, 80, (3, 6)), import_fee=10)
    setting = {"device": random_device(rng, market.case), "tariff": tariff, "split": "all"}
    profit = compare(None, 10, case=market, baselines=PLANNERS, **setting).profit
    for name in PLANNERS:
        grid_error = 0 if name in ("day-ahead", "mpc") else 0.005
        assert_allclose(profit[name], profit["hindsight"], rtol=grid_error, atol=1e-4, err_msg=name)


def test_each_device_of_a_fleet_gets_the_plan_that_it_would_get_alone():
    market, rng = small_market(), np.random.default_rng(0)
    devices = [random_device(rng, market.case) for _ in range(3)]
    options = {"tariff": random_tariff(rng, market.case), "load_share": 0.2}
    buses = [5, 10, 10]
    fleet = plmp_gym.parallel_env(market, buses, device=devices, **options)
    result = compare_fleet(fleet, episodes=4, split="all")
    assert min(each.min() for each in result.regret.values()) > -1e-6
    for agent, (bus, device) in enumerate(zip(buses, devices, strict=True)):
        alone = gym.make("PLMP-ESS-v0", case=market, bus=bus, device=device, **options)
        planner = DynamicProgramming(alone)
        for episode, (day, germ) in enumerate(zip(result.day, result.germ, strict=True)):
            plan = iter(hindsight_plan(alone, day, germ))
            best = play(alone, lambda _, plan=plan: next(plan), day, germ)["profit"].sum()
            assert result.profit["equilibrium"][episode, agent] == pytest.approx(best, abs=1e-6)
            planned = play(alone, planner, day, germ)["profit"].sum()
            assert result.profit["dp"][episode, agent] == pytest.approx(planned, abs=1e-4)


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("PLMP-Home-v0", {}),
        ("PLMP-EV-v0", {}),
        ("PLMP-EV-v0", {"device": plmp_gym.ElectricVehicle(v2g=True)}),
        ("PLMP-Heater-v0", {}),
    ],
    ids=["home", "car", "V2G", "heater"],
)
@pytest.mark.slow
def test_for_real_prosumers_markov_dp_is_within_two_percent_of_the_bound(task, options):
    result = compare(None, 700, case=task, baselines=["markov-dp", "bound"], **options)
    luck = result.luck["markov-dp"]
    earned = result.profit["markov-dp"] - luck
    assert (earned <= result.bound + 1e-6).all()
    assert result.bound.mean() <= 1.02 * earned.mean()
    assert abs(luck.mean()) < error(luck)
