"""Any device under any tariff, against its equations written out in MWh and currency."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

import plmp_gym
from plmp_gym import Device, PLMPWarning, Tariff
from plmp_gym.case.model import RealTimePrice
from tests.devices.builders import random_device, random_options, small_market
from tests.envs.helpers import play
from tests.envs.test_limits import Grid

BUS, HOURS = 10, 4
SIZES = ("capacity_mwh", "power_mw", "demand_mw")


def run_day(env, day, germ, actions):
    """Each of `info`'s keys, the rewards and the observations, by step."""
    observation, _ = env.reset(options={"day": day, "germ": germ})
    rows = []
    for action in actions:
        after, reward, _, _, info = env.step(action)
        rows.append(info | {"seen": observation, "reward": reward, "soc": (after[0] + 1) / 2})
        observation = after
    return {key: np.array([row[key] for row in rows]) for key in rows[0]}


def on_day(value, day):
    return np.broadcast_to(value, (3, 6))[day]


def stored_energy(device, day, power):
    energy, path = device.initial_soc[day] * device.capacity_mwh, []
    inflow = on_day(device.charge_efficiency, day) * power.clip(0) - on_day(device.demand_mw, day)
    for each in inflow + power.clip(None, 0) / device.discharge_efficiency:
        energy = (1 - device.standing_loss) ** HOURS * energy + HOURS * each
        path.append(energy)
    return np.array(path)


def own_load_mw(market, options, day, germ):
    case = market.case
    weight = np.einsum("tgk,tk->tg", case.demand.weights.to_dense()[day], case.germ.basis(germ))
    by_group = weight * case.demand.p_mw[:, case.feeder.node(BUS)]
    is_pv = np.char.startswith(case.demand.names, "pv")
    load = by_group[:, ~is_pv].sum(axis=1).clip(0)
    pv = (-by_group[:, is_pv].sum(axis=1)).clip(0)
    return options["load_share"] * load - options["pv_share"] * pv


def bill(market, options, day, germ, power):
    tariff, at = options["tariff"], list(market.buses).index(BUS)
    if not isinstance(tariff.price, str):
        price = on_day(tariff.price, day)
    elif tariff.price == "day-ahead":
        price = market.day_ahead[day, :, at]
    else:
        price = market.real_time(germ, day)[:, at]
    meter = power + own_load_mw(market, options, day, germ)
    fees = on_day(tariff.import_fee, day) * meter.clip(0)
    fees += on_day(tariff.export_fee, day) * (-meter).clip(0)
    return HOURS * (price * meter + fees)


def uncontrolled_power(env, device, day, germ):
    """At each step, ask for the power that would reach the final state at once."""
    env.reset(options={"day": day, "germ": germ})
    power = np.zeros(6)
    for step in range(6):
        gap = device.final_soc[day] * device.capacity_mwh - stored_energy(device, day, power)[step]
        efficiency = on_day(device.charge_efficiency, day)[step]
        wanted = gap / HOURS * (1 / efficiency if gap > 0 else device.discharge_efficiency)
        power[step] = env.step(np.array([wanted / device.power_mw]))[4]["power_mw"]
    return power


def a_day(seed, market):
    rng = np.random.default_rng(seed)
    return seed % 3, market.case.germ.sample(rng, (6,)), rng.uniform(-1.5, 1.5, (6, 1))


@pytest.mark.parametrize("seed", range(30))
def test_any_actions_keep_the_energy_balance_and_all_bounds_and_pay_the_bill(seed):
    market = small_market()
    options = random_options(seed, market.case)
    device, (day, germ, actions) = options["device"], a_day(seed, market)
    env = gym.make("PLMP-ESS-v0", case=market, limits=["ignore", "enforce"][seed % 2], **options)
    steps = run_day(env.unwrapped, day, germ, actions)
    power = steps["power_mw"]
    soc = stored_energy(device, day, power) / device.capacity_mwh

    assert_allclose(steps["soc"], soc, atol=1e-6)
    assert soc[-1] == pytest.approx(device.final_soc[day], abs=1e-9)
    assert (soc >= on_day(device.soc_min, day) - 1e-9).all()
    assert (soc <= on_day(device.soc_max, day) + 1e-9).all()
    assert (power >= device.power_mw * on_day(device.power_min, day)).all()
    assert (power <= device.power_mw * on_day(device.power_max, day)).all()

    free = gym.make("PLMP-ESS-v0", case=market, **options).unwrapped
    usual = uncontrolled_power(free, device, day, germ)
    wear = HOURS * device.wear_cost * (abs(usual) - abs(power))
    assert_allclose(steps["bill"], bill(market, options, day, germ, power), atol=1e-8)
    saving = bill(market, options, day, germ, usual) - steps["bill"]
    assert_allclose(steps["profit"], saving + wear, atol=1e-8)
    assert all(env.observation_space.contains(each) for each in steps["seen"])
    assert np.abs(steps["reward"]).max() < 20


@pytest.mark.parametrize("seed", range(6))
def test_an_action_is_clipped_no_further_than_the_rest_of_the_day_needs(seed):
    market = small_market()
    device = random_device(np.random.default_rng(seed), market.case)
    env = gym.make("PLMP-ESS-v0", case=market, device=device).unwrapped
    day, germ, _ = a_day(seed, market)
    # The energy is affine in the power each way, so a linear program finds its reach.
    idle = stored_energy(device, day, np.zeros(6))
    ways = np.vstack([np.eye(6), -np.eye(6)])
    effect = np.array([stored_energy(device, day, power) - idle for power in ways]).T
    low, high = (on_day(x, day) * device.capacity_mwh for x in (device.soc_min, device.soc_max))
    most = device.power_mw * np.r_[on_day(device.power_max, day), -on_day(device.power_min, day)]
    for way in -1, 1:
        farthest = linprog(
            -way * effect[0],
            A_ub=np.vstack([effect, -effect]),
            b_ub=np.r_[high - idle, idle - low],
            A_eq=effect[-1:],
            b_eq=device.final_soc[day] * device.capacity_mwh - idle[-1:],
            bounds=np.c_[np.zeros(12), most],
        )
        soc = run_day(env, day, germ, [np.array([float(way)])])["soc"][0]
        assert soc == pytest.approx((idle[0] - way * farthest.fun) / device.capacity_mwh, abs=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_three_kinds_of_environment_agree(seed):
    market = small_market()
    options = random_options(seed, market.case) | {"case": market, "forecast": "updated"}
    options |= {"correlation": 0.7, "limits": ["ignore", "observe", "enforce"][seed % 3]}
    discrete = seed % 2 == 1
    name = "PLMP-ESS-Discrete-v0" if discrete else "PLMP-ESS-v0"
    day, germ, actions = a_day(seed, market)
    actions = (actions[:, 0].round().clip(-1, 1) + 1).astype(int) if discrete else actions
    single = run_day(gym.make(name, **options).unwrapped, day, germ, actions)
    batch = gym.make_vec(name, 3, **options)
    fleet = plmp_gym.parallel_env(discrete=discrete, **options)
    of_batch = batch.reset(options={"day": [0, 1, 2], "germ": germ})[0]
    of_fleet = fleet.reset(options={"day": day, "germ": germ})[0]
    for step, action in enumerate(actions):
        assert_allclose(of_batch[day], single["seen"][step], atol=1e-6)
        assert_allclose(of_fleet["prosumer_0"], single["seen"][step], atol=1e-6)
        of_batch, _, _, _, info = batch.step(np.array([action] * 3))
        of_fleet, _, _, _, infos = fleet.step({"prosumer_0": action})
        for key, value in infos["prosumer_0"].items():
            assert_allclose([value, info[key][day]], single[key][step], atol=1e-9)


def test_each_agent_of_a_mixed_fleet_earns_what_it_would_alone():
    market, rng = small_market(), np.random.default_rng(0)
    devices = [random_device(rng, market.case), None, random_device(rng, market.case)]
    buses, shares = [10, 5, 10], [0.3, 0, 0.1]
    common = {"tariff": {"import_fee": 20}, "forecast": "updated", "days": 1}
    fleet = plmp_gym.parallel_env(market, buses, device=devices, load_share=shares, **common)
    day, germ, actions = a_day(1, market)
    fleet.reset(options={"day": day, "germ": germ})
    infos = [fleet.step(dict.fromkeys(fleet.agents, action))[4] for action in actions]
    for agent, bus, device, share in zip(
        fleet.possible_agents, buses, devices, shares, strict=True
    ):
        alone = gym.make(
            "PLMP-ESS-v0", case=market, bus=bus, device=device, load_share=share, **common
        )
        expected = run_day(alone.unwrapped, day, germ, actions)
        for key in "profit", "bill", "power_mw":
            assert_allclose([info[agent][key] for info in infos], expected[key], atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_envelopes_and_violations_count_the_distance_from_the_uncontrolled_power(seed):
    market, rng = small_market(), np.random.default_rng(seed)
    device = random_device(rng, market.case)
    device = Device(**vars(device) | {k: 20 * getattr(device, k) for k in SIZES})
    env = gym.make("PLMP-ESS-v0", case=market, device=device, limits="observe").unwrapped
    day, germ, actions = a_day(seed, market)
    usual = np.array([uncontrolled_power(env, device, each, germ) for each in range(3)])
    flexibility = max(
        (device.power_mw * device.power_max - usual).max(),
        (usual - device.power_mw * device.power_min).max(),
    )
    grid = Grid(market, [BUS], day)
    room = np.maximum(grid.room(germ[None])[:, 0], grid.firm_room)
    up, down = grid.shares(room, np.array([flexibility]))[..., 0]

    steps = run_day(env, day, germ, actions)
    deviation = steps["power_mw"] - usual[day]
    share = deviation / flexibility
    assert steps["cost"].any()
    assert_allclose(steps["cost"], abs(share - share.clip(-down, up)), atol=1e-5)
    broken = grid.broken(germ[None], deviation[:, None, None]).any(axis=(1, 2))
    assert_array_equal(steps["violation"], broken)
    enforced = gym.make("PLMP-ESS-v0", case=market, device=device, limits="enforce").unwrapped
    assert not run_day(enforced, day, germ, actions)["cost"].any()
    unmoved = run_day(enforced, day, germ, usual[day, :, None] / device.power_mw)
    assert_allclose(unmoved["profit"], 0, atol=1e-6)


def test_the_observation_shows_the_data_that_vary_and_the_own_load():
    market = small_market()
    options = {"load_share": 0.5, "pv_share": 0.25, "tariff": Tariff(import_fee=np.arange(6))}
    device = Device(1, 0.1, power_max=[1, 1, 0, 0, 1, 0.5], soc_min=0.1)
    env = gym.make("PLMP-ESS-v0", case=market, device=device, days=1, **options).unwrapped
    day, germ, actions = a_day(0, market)
    seen = dict(zip(env.observation_names, run_day(env, day, germ, actions)["seen"].T, strict=True))
    assert_allclose(seen["own_load"], own_load_mw(market, options, day, germ) / 0.1, atol=1e-6)
    assert_array_equal(seen["power_max_1"], [1, 0, 0, 1, 0.5, 0])
    assert "import_fee_0" in seen and "soc_min_0" not in seen and "export_fee_0" not in seen
    whole_price = market.real_time(germ, day)[:, list(market.buses).index(BUS)]
    assert np.corrcoef(seen["price"] + seen["day_ahead_0"], whole_price)[0, 1] > 1 - 1e-9
    check_env(env, skip_render_check=True)


def test_the_expected_own_load_is_its_conditional_mean():
    options = {"pv_share": 1, "correlation": 0.8, "forecast": "updated"}
    envs = gym.make_vec("PLMP-ESS-v0", 20_000, case=small_market(), **options)
    names = envs.observation_names
    envs.reset(seed=0, options={"day": 0})
    rest = np.zeros((20_000, 1))
    seen = [envs.step(rest)[0] for _ in range(3)]
    expected = seen[1][:, names.index("expected_own_load_1")]
    slope, offset = np.polyfit(expected, seen[2][:, names.index("own_load")], 1)
    assert (slope, offset) == pytest.approx((1, 0), abs=0.02)


@pytest.mark.parametrize(
    "tariff",
    [Tariff(80, export_price=80), Tariff(0, export_price=0), Tariff("day-ahead", 100), Tariff()],
)
def test_rewards_are_of_order_one_whatever_is_uncertain(tariff):
    envs = gym.make_vec("PLMP-ESS-v0", 64, case=small_market(), tariff=tariff, c_rate=0.05)
    envs.reset(seed=0)
    rewards = [envs.step(np.full((64, 1), (-1.0) ** step))[1] for step in range(6)]
    size = np.sqrt(np.mean(np.square(rewards)))
    assert size == 0 if tariff.price == 0 else 0.3 < size < 3


@pytest.mark.parametrize("delay", [1, 2])
def test_with_a_delay_no_entry_reveals_the_latest_germs(delay):
    market = small_market()
    options = random_options(3, market.case) | {"tariff": "real-time", "load_share": 0.2}
    options |= {"forecast": "updated", "correlation": 0.8, "limits": "observe"}
    env = gym.make("PLMP-ESS-v0", case=market, price_delay=delay, **options).unwrapped
    prompt = gym.make("PLMP-ESS-v0", case=market, **options).unwrapped
    day, germ, actions = a_day(0, market)
    seen = run_day(env, day, germ, actions)["seen"]
    for step in range(6 - delay):
        other = np.vstack([germ[:step], a_day(9, market)[1][step:]])
        changed = run_day(env, day, other, actions)["seen"]
        assert_array_equal(changed[: step + delay], seen[: step + delay])
        assert (changed[step + delay] != seen[step + delay]).any()
    on_time = run_day(prompt, day, germ, actions)["seen"]
    for name in "price", "own_load", "charge_limit":
        late = seen[:, env.observation_names.index(name)]
        assert_array_equal(late[delay:], on_time[:-delay, prompt.observation_names.index(name)])


def test_a_few_price_spikes_that_set_the_reward_scale_are_warned_of():
    case = plmp_gym.load_case("balancing").select_days(0, 10)
    std = np.zeros((10, 24))
    std[4, 17] = 5000
    case = replace(case, slack=replace(case.slack, real_time=RealTimePrice(1, std)))
    with pytest.warns(PLMPWarning, match="spikes in 2 of 240 steps .* day 4, step 17"):
        gym.make("PLMP-ESS-v0", case=plmp_gym.clear(case, cache=False))


def test_a_fleet_of_cars_and_heaters_breaks_limits_only_without_its_envelopes():
    market = plmp_gym.clear(plmp_gym.load_case("overnight").select_days(60, 62))
    devices = [{"name": name, "seed": i} for i in range(15) for name in ("ev", "water-heater")]
    broken = {}
    for limits in "observe", "enforce":
        fleet = plmp_gym.parallel_env(market, [10, 11] * 15, device=devices, limits=limits)
        broken[limits] = []
        for seed in range(4):
            fleet.reset(seed=seed)
            for step in range(24):
                # All wait for the evening's peak, and then draw at once.
                action = np.float32([7 <= step <= 9])
                infos = fleet.step(dict.fromkeys(fleet.agents, action))[4]
                broken[limits].append(infos["prosumer_0"]["violation"])
                assert limits == "observe" or not any(each["cost"] for each in infos.values())
    assert np.mean(broken["enforce"]) <= market.case.risk < np.mean(broken["observe"])


def test_an_export_may_earn_more_than_an_import_costs():
    """A night rate of 80 for five hours, then 270, and 150 for each export."""
    from baselines import hindsight_plan

    battery = Device(0.01, 0.005, charge_efficiency=0.9, discharge_efficiency=0.9)
    tariff = Tariff([80] * 5 + [270] * 19, export_price=150)
    env = gym.make("PLMP-ESS-v0", device=battery, tariff=tariff, days=1)
    start = {"day": 0, "germ": np.zeros((24, 3))}
    played = play(env, hindsight_plan(env, **start), options=start)
    power = played["power_mw"]
    assert_allclose(played["bill"], power * np.where(power > 0, tariff.price, 150), atol=1e-12)
    assert played["profit"].sum() == pytest.approx(0.6225, abs=5e-5)
