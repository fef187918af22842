"""The baselines on random sites over several days, against the literal model and brute force."""

import functools
import itertools

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import (
    DayAheadPlan,
    FullDynamicProgramming,
    LeastSquaresMonteCarlo,
    MarkovDynamicProgramming,
    ModelPredictive,
    RuleBased,
    compare,
    hindsight_plan,
)
from baselines.bound import Bound
from baselines.solvers import program
from plmp_gym import Battery, Device, ElectricVehicle, PLMPError, Site, Tariff
from plmp_gym.envs.spec import spec_of
from tests.baselines.helpers import in_hindsight, market_of, profit
from tests.baselines.literal_optimum import best_profit
from tests.devices.builders import small_market
from tests.envs.helpers import play
from tests.envs.literal import LiteralSite
from tests.envs.test_sites import around_a_months_end, random_site, random_tariff

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
ESS = "PLMP-ESS-v0"


def seeds(quick, slow):
    return [*range(quick), *(pytest.param(n, marks=pytest.mark.slow) for n in range(quick, slow))]


def random_setting(seed):
    rng = np.random.default_rng(seed)
    market = around_a_months_end(rng.choice(["measured", "overnight"]).item())
    options = {"site": random_site(rng, market.case), "tariff": random_tariff(rng, market.case)}
    return rng, options | {"case": market, "days": int(rng.choice([1, 2, 7])), "split": "all"}


def hindsight_and_literal(options, rng):
    env = gym.make(ESS, **options)
    spec = spec_of(env)
    episode = spec.sampler("all").draw(rng, 1)
    day, germ = episode.day.item(), episode.germ[0]
    own = (options["case"], options["site"], options["tariff"], 0, day, options["days"], germ)
    return env, episode, in_hindsight(spec, episode), LiteralSite(*own)


@pytest.mark.parametrize("seed", seeds(16, 60))
def test_hindsight_equals_an_independent_program_and_can_be_played(seed, monkeypatch):
    monkeypatch.setattr(program, "_LEAST_SECONDS", 600)
    rng, options = random_setting(seed)
    env, episode, found, literal = hindsight_and_literal(options, rng)
    assert profit(found).item() == pytest.approx(best_profit(literal), rel=1e-5, abs=1e-4)

    start = {"day": episode.day.item(), "germ": episode.germ[0]}
    played = play(env, hindsight_plan(env, **start), options=start)
    assert played["profit"].sum() <= profit(found).item() + 1e-4
    if literal.export_limit == np.inf and found.excess_mw.max() < 1e-9:
        assert played["profit"].sum() == pytest.approx(profit(found).item(), abs=1e-4)


def test_past_its_time_limit_hindsight_is_still_an_upper_bound_and_says_so(monkeypatch, capfd):
    market = small_market("measured", step_minutes=60, days=(104, 111))
    site = Site({f"store_{i}": Battery(efficiency=0.8, power_kw=3 + i) for i in range(3)})
    options = {"site": site, "tariff": Tariff(-50, export_price=20), "days": 7, "split": "all"}
    monkeypatch.setattr(program, "_LEAST_SECONDS", 0)
    monkeypatch.setattr(program, "_SECONDS_A_STEP", 0)
    found = compare(case=market, errors="measured", baselines=["rule", "day-ahead"], **options)
    assert any("time limit" in note for note in found.notes)
    assert found.profit["hindsight"] > found.profit["day-ahead"] > 0
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("seed", seeds(10, 32))
def test_no_policy_beats_hindsight(seed):
    rng, options = random_setting(1000 + seed)
    options |= {
        "days": min(options["days"], 3),
        "errors": rng.choice(["drawn", "measured"]).item(),
        "correlation": [0, "ar1", "autoregressive"][rng.integers(3)],
        "forecast": rng.choice(["summary", "updated"]).item(),
        "price_delay": int(rng.integers(2)),
    }
    if len(options["site"].devices) == 1:
        options["limits"] = rng.choice(["ignore", "enforce"]).item()
        options["discrete"] = bool(rng.integers(2))
    found = compare(episodes=4, **options)
    assert {"rule", "day-ahead"} < set(found.profit)
    for result in filter(None, [found, found.replay]):
        for name, regret in result.regret.items():
            assert regret.min() > -1e-4, name


@pytest.mark.parametrize(
    "device",
    [Device(1, 0.25, initial_soc=0.25, final_soc=0.5), ElectricVehicle(v2g=True)],
    ids=["battery", "car"],
)
def test_within_an_envelope_no_policy_beats_hindsight(device):
    market = small_market(step_minutes=60)
    found = compare(case=market, episodes=100, device=device, limits="enforce", days=1)
    assert min(regret.min() for regret in found.regret.values()) > -1e-6


@pytest.mark.parametrize("kind", [RuleBased, DayAheadPlan, ModelPredictive, LeastSquaresMonteCarlo])
def test_a_sites_policy_acts_in_a_batch_as_it_does_alone(kind):
    site = Site(
        {"battery": "battery", "a": "ev", "b": "ev"},
        load_share=0.005,
        pv_share=0.04,
        import_limit_kw=9,
    )
    options = {"site": site, "tariff": Tariff(import_fee=100), "days": 2, "split": "all"}
    envs = gym.make_vec(ESS, 3, case=around_a_months_end("overnight"), **options)
    observations, info = envs.reset(seed=0)
    together, alone = kind(envs), kind(envs)
    if kind is not RuleBased:
        together.begin_episodes(info["day"])
        alone.begin_episodes(info["day"][2])
    for _ in range(12):
        actions, _ = together.predict(observations)
        assert_allclose(alone.predict(observations[2])[0], actions[2], atol=1e-3)
        observations, *_ = envs.step(actions)


def tiny_optimum(price, outcomes):
    """Two lossless stores of 2 and 1 units, which move one a step, behind a limit of one unit.

    They start and end empty. Buying has a fee of 2. All corners are whole units.
    """

    @functools.cache
    def value(step, energies):
        if step == len(price):
            return 0.0 if energies == (0, 0) else -np.inf
        best = np.full(outcomes.shape[1], -np.inf)
        for moves in itertools.product([-1, 0, 1], repeat=2):
            first, second = np.add(energies, moves).tolist()
            if 0 <= first <= 2 and 0 <= second <= 1:
                bought = sum(moves)
                paid = bought * (price[step] + outcomes[step]) + 2 * max(bought, 0)
                paid += 1e4 * max(bought - 1, 0)
                best = np.maximum(best, value(step + 1, (first, second)) - paid)
        return best.mean()

    return value(0, (0, 0))


def test_on_a_tiny_site_the_bound_and_lsmc_enclose_the_brute_force_optimum():
    market = market_of({"coin": [-2, 0, 0.5, 1.5]}, steps=6)
    values = np.array([-2, 0, 0.5, 1.5])[:, None, None].repeat(6, axis=1)
    day_ahead = market.day_ahead[0, :, -1]
    outcomes = (market.real_time(values)[..., -1] - day_ahead).T
    empty = {"initial_soc": 0, "final_soc": 0}
    stores = {"large": Device(2, 0.25, **empty), "small": Device(1, 0.25, **empty)}
    site = Site(stores, import_limit_kw=250, excess_price=1e4)
    options = {"site": site, "tariff": Tariff(import_fee=2), "bus": market.buses[-1]}
    found = compare(case=market, episodes=500, baselines=["lsmc", "bound"], **options)
    best = tiny_optimum(day_ahead, outcomes)
    table = found.table()
    assert best <= table["profit"]["bound"] + table["profit_ci95"]["bound"]
    assert table["profit"]["bound"] < best + 0.5 * (table["profit"]["hindsight"] - best)
    assert 0.95 * best < (found.profit["lsmc"] - found.luck["lsmc"]).mean() < 1.02 * best


@pytest.mark.slow
def test_on_the_households_task_lsmc_beats_mpc_and_nears_the_bound():
    table = compare(case="PLMP-Household-v0", episodes=12, split=range(14, 21)).table()
    assert table["score"]["lsmc"] > max(table["score"]["mpc"], 90)
    assert table["excess_kwh"]["lsmc"] < 1e-3


NIGHT_AND_DAY = Tariff([100] * 6 + [200] * 18, export_price=0)


@pytest.mark.parametrize("stores", [1, 2])
@pytest.mark.parametrize("kind", [ModelPredictive, LeastSquaresMonteCarlo])
def test_under_flat_blocks_a_planner_exchanges_least_now(kind, stores):
    """It could charge at any hour of the night, and waits for the last."""
    market = market_of({"demand": {"distribution": "normal"}})
    needs = np.arange(24) == 12
    device = Device(0.002, 0.002, power_min=0, demand_mw=0.002 * needs, initial_soc=0, final_soc=0)
    site = Site({f"store_{i}": device for i in range(stores)})
    env = gym.make(ESS, case=market, site=site, tariff=NIGHT_AND_DAY)
    assert_allclose(
        powers_of(kind, env).sum(axis=1), 0.002 * stores * (np.arange(24) == 5), atol=1e-8
    )


@pytest.mark.parametrize(
    "kind", [FullDynamicProgramming, MarkovDynamicProgramming, ModelPredictive]
)
def test_at_one_price_a_planner_covers_the_own_load_before_it_rests(kind):
    market = market_of({"demand": {"distribution": "normal"}})
    options = {"capacity_mwh": 100, "load_share": 0.1, "tariff": Tariff(100, export_price=0)}
    env = gym.make(ESS, case=market, **options)
    policy, (observation, info) = kind(env), env.reset(seed=0)
    policy.begin_episodes(info["day"])
    *_, info = env.step(policy.predict(observation)[0])
    assert info["power_mw"] < 0
    assert info["bill"] == pytest.approx(0, abs=1e-4)


def powers_of(kind, env, **start):
    policy, (observation, info) = kind(env), env.reset(seed=0, options=start)
    policy.begin_episodes(info["day"])
    powers, is_over = [], False
    while not is_over:
        observation, _, is_over, _, info = env.step(policy.predict(observation)[0])
        powers.append(info["power_mw"])
    return np.array(powers)


def test_an_export_price_above_the_import_price_pays_for_cycling_at_night():
    """The value is that of a program with a binary for each hour's direction."""
    tariff = Tariff([80] * 5 + [270] * 19, export_price=150)
    market = market_of({"demand": {"distribution": "normal"}})
    found = compare(case=market, episodes=1, device=Battery(efficiency=0.81), tariff=tariff)
    for row in "hindsight", "day-ahead", "mpc":
        assert found.profit[row] == pytest.approx(0.6225, abs=5e-5)


@pytest.mark.parametrize("seed", range(6))
def test_with_certain_prices_rolling_loses_nothing_against_knowing_the_week(seed):
    """The tariff is known throughout, and the stores hold less than a day's power."""
    rng = np.random.default_rng(seed)
    market = around_a_months_end()
    battery = Battery(rng.uniform(10, 20), efficiency=rng.uniform(0.8, 1))
    site = Site({"battery": battery} | ({"car": "ev"} if seed % 2 else {}))
    tariff = Tariff(rng.uniform(20, 200, (8, 6)), export_fee=rng.uniform(0, 20))
    found = compare(
        case=market, episodes=1, split="all", site=site, tariff=tariff, errors="measured"
    )
    for row in {"day-ahead", "mpc", "full-dp", "lsmc"} & set(found.profit):
        assert_allclose(found.profit[row], found.profit["hindsight"], rtol=0.02, err_msg=row)


@pytest.mark.parametrize("peak_price", [0, 1e-3])
def test_two_halves_of_a_battery_earn_as_much_where_exports_pay_more(peak_price):
    """It buys 5 kWh at night for 80, and sells them for 150. Nothing is uncertain."""
    tariff = Tariff([80] * 2 + [200] * 22, export_price=150, peak_price=peak_price)
    half = Battery(5, 1.25, efficiency=1)
    market = market_of({"demand": {"distribution": "normal"}})
    found = compare(case=market, episodes=1, site=Site({"a": half, "b": half}), tariff=tariff)
    for row in {"hindsight", "day-ahead", "mpc", "lsmc"} & set(found.profit):
        assert found.profit[row] == pytest.approx(0.005 * (150 - 80), rel=0.01), row


@pytest.mark.parametrize("kind", [DayAheadPlan, ModelPredictive, LeastSquaresMonteCarlo])
def test_at_one_price_two_stores_do_not_trade_with_each_other(kind):
    site = Site({"a": Battery(efficiency=1), "b": Battery(4, 2, efficiency=1)})
    market = market_of({"demand": {"distribution": "normal"}})
    env = gym.make(ESS, case=market, site=site, tariff=Tariff(100, export_price=100))
    assert_allclose(powers_of(kind, env), 0, atol=1e-9)


def test_a_planner_asks_for_the_length_of_a_longer_episode():
    options = {"case": around_a_months_end(), "device": "battery", "split": "all"}
    policy = ModelPredictive(gym.make(ESS, days=2, **options))
    env = gym.make(ESS, days=4, **options)
    observation, info = env.reset(seed=0)
    policy.begin_episodes(info["day"])
    with pytest.raises(PLMPError, match=r"the episode is longer.*`length`"):
        for _ in range(4 * env.unwrapped.market.case.steps):
            observation, *_ = env.step(policy.predict(observation)[0])


def test_hindsight_stands_in_for_a_bound_that_is_clearly_higher(monkeypatch):
    exact = Bound.optimum
    monkeypatch.setattr(Bound, "optimum", lambda *arguments: exact(*arguments) + 1000)
    market = market_of({"demand": {"distribution": "normal"}})
    found = compare(case=market, episodes=20, baselines=["full-dp", "bound"])
    assert_allclose(found.bound, found.profit["hindsight"])
    assert found.table()["gap"]["full-dp"] == pytest.approx(found.regret["full-dp"].mean())
    assert any("The bound is hindsight's" in note for note in found.notes)
