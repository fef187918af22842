import gymnasium as gym
import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from numpy.testing import assert_allclose, assert_array_equal

import plmp_gym
from baselines import diagnose
from plmp_gym import PLMPError, plots
from plmp_gym.plots import style
from tests.plots.labels import assert_readable, legend_of, stairs
from tests.plots.markets import reference, some_days

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
KINDS = ["battery", "ev", "water-heater"]


def site(count, **more):
    devices = {f"{KINDS[i % 3]} {i}": KINDS[i % 3] for i in range(count)}
    return {"devices": devices, "load_share": 0.005, "import_limit_kw": 3 * count} | more


def played(market, steps=None, **options):
    """The figure, and each key of `info` [step, ...] under random actions."""
    env = gym.make("PLMP-ESS-v0", case=market, split="all", **options)
    env.reset(seed=0, options={"day": 0})
    env.action_space.seed(0)
    steps = 24 * options.get("days", 1) if steps is None else steps
    infos = [env.step(env.action_space.sample())[4] for _ in range(steps)]
    return plots.episode(env), {key: np.array([each[key] for each in infos]) for key in infos[0]}


def layers(axes):
    """[layer, column] Each layer's height, over the stack above zero and the one below."""
    stacks = [each for each in axes.collections if isinstance(each, PolyCollection)][:2]
    heights = []
    for stack in stacks:
        low, high = np.hsplit(np.array([path.vertices[:-1, 1] for path in stack.get_paths()]), 2)
        assert_allclose(low[1:], high[:-1, ::-1], atol=1e-9)
        heights.append((high[:, ::-1] - low)[:, ::2])
    return sum(heights)


def test_one_battery_shows_what_was_settled():
    figure, info = played(reference("congested"), 9, price_impact=True)
    price, power, charge = figure.axes
    assert_allclose(stairs(price, style.RED), [info["delta_price"]])
    assert_allclose(layers(power), [info["power_mw"]])
    line = charge.lines[0].get_xydata()
    empty, full = charge.get_yticks()
    assert_allclose(line[:, 1] / (full - empty), 0.5 + np.append(0, info["power_mw"].cumsum()))


def test_a_sites_stack_has_each_device_and_adds_up_to_the_meter():
    market = some_days("balancing", 12)
    figure, info = played(market, site=site(3), tariff={"import_fee": 100}, days=2)
    price, power, _ = figure.axes
    assert_allclose(layers(power)[:3], 1000 * info["power_mw"].T, atol=1e-9)
    assert_allclose(layers(power).sum(axis=0), 1000 * info["meter_mw"], atol=1e-9)
    assert_allclose(stairs(power, style.INK), [1000 * info["meter_mw"]])
    assert [line.get_ydata()[0] for line in power.lines] == [9]
    buys = info["meter_mw"] > 1e-6
    paid = info["bill"][buys] / info["meter_mw"][buys]
    assert_allclose(stairs(price, style.RED)[0, buys], paid)
    assert {"battery 0", "ev 1", "water-heater 2", "load less PV"} <= set(legend_of(figure))


def test_many_devices_are_stacked_by_kind_and_have_a_row_of_the_map_each():
    figure, info = played(some_days("balancing", 12), site=site(90), days=1)
    _, power, charge = figure.axes
    by_kind = [1000 * info["power_mw"][:, kind::3].sum(axis=1) for kind in range(3)]
    assert_allclose(layers(power)[:60].reshape(3, 20, 24).sum(axis=1), by_kind, atol=1e-9)
    assert "30 × ev" in legend_of(figure)
    soc = charge.collections[0].get_array()
    stored = np.where(info["power_mw"] > 0, 0.9**0.5, 0.9**-0.5) * info["power_mw"]
    assert_allclose(soc[::3], 0.5 + stored[:, ::3].cumsum(axis=0).T / 0.01, atol=1e-9)
    assert soc.mask[1::3].any(axis=1).all() and not soc.mask[::3].any()
    assert not info["power_mw"].T[soc.mask].any()


def test_a_long_episode_shows_each_days_mean_and_range():
    figure, info = played(some_days("balancing", 12), site=site(1), days=12)
    power = figure.axes[1]
    by_day = 1000 * info["meter_mw"].reshape(12, 24)
    assert_allclose(stairs(power, style.INK), [by_day.mean(axis=1)])
    low, high = np.split(power.collections[2].get_paths()[0].vertices[:-1, 1], 2)
    assert_allclose([low[::2], high[::-2]], [by_day.min(axis=1), by_day.max(axis=1)])


@pytest.mark.parametrize(("steps", "days"), [(12, 1), (13, 2), (36, 2), (37, 3)])
def test_a_days_prices_appear_at_one_on_the_day_before(steps, days):
    figure, _ = played(some_days("balancing", 12), steps, days=4)
    (mean,) = figure.axes[0].lines
    assert np.ptp(mean.get_xdata()) == pytest.approx(days)


def test_a_car_is_shown_with_its_absence_and_its_target():
    market = plmp_gym.clear(plmp_gym.load_case("overnight").select_days(60, 61))
    charge = played(market, device="ev")[0].axes[2]
    car = plmp_gym.ElectricVehicle().to_device(market.case)
    shade = charge.collections[0].get_paths()[0].vertices[48:96, 1][::-2]
    assert_array_equal(shade > 0, car.power_max[0] == 0)
    assert charge.lines[1].get_ydata().max() / charge.get_yticks()[1] == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("devices", "days"),
    [
        *[(1, 1), (3, 7), (6, 10), (20, 2)],
        *(pytest.param(n, days, marks=pytest.mark.slow) for n in (1, 200) for days in (31, 365)),
    ],
)
def test_no_label_overlaps_or_is_clipped(devices, days):
    market = some_days("balancing", 12 if days < 12 else 365)
    figure, _ = played(market, site=site(devices, export_limit_kw=0), days=days)
    assert_readable(figure)
    figure.set_figwidth(style.COLUMN_IN)  # As the report does for a phone.
    assert_readable(figure)


def test_it_needs_one_episode_that_has_begun():
    with pytest.raises(PLMPError, match=r"Call reset\(\)"):
        plots.episode(gym.make("PLMP-ESS-v0", case=reference("plain")))
    with pytest.raises(PLMPError, match=r"gym\.make"):
        plots.episode(gym.make_vec("PLMP-ESS-v0", 2, case=reference("plain")))


def test_a_diagnosis_folds_its_days_by_the_time_of_day():
    result = diagnose("rule", 4, case=some_days("balancing", 12), split="all", days=3)
    _, _, by_state, by_time, *_ = plots.diagnosis(result).axes
    at_hour = np.where(result.mistake < 3, result.loss, 0).reshape(12, 24).mean(axis=0)
    assert_allclose(by_time.patches[-1].get_data().values, at_hour)
    assert by_state.collections[0].get_array().sum() == pytest.approx(result.loss.sum() / 12)
