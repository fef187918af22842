"""No baseline's action depends on what is not yet published, or not yet measured."""

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import baselines
from plmp_gym import Site, Tariff
from tests.envs.test_days import home_market, measurements, replay_options, with_another_future

pytestmark = pytest.mark.filterwarnings("ignore::plmp_gym.PLMPWarning")
FOR_SITES = [
    baselines.RuleBased,
    baselines.DayAheadPlan,
    baselines.ModelPredictive,
    baselines.LeastSquaresMonteCarlo,
]
FOR_ONE = [
    baselines.DynamicProgramming,
    baselines.FullDynamicProgramming,
    baselines.MarkovDynamicProgramming,
]


def actions(kind, market, options, day, steps):
    env = gym.make("PLMP-ESS-v0", case=market, **options)
    policy, (observation, _) = kind(env), env.reset(options={"day": day})
    if kind is not baselines.RuleBased:
        policy.begin_episodes(day)
    taken = []
    for _ in range(steps):
        taken.append(policy.predict(observation)[0])
        observation, *_ = env.step(taken[-1])
    return np.array(taken)


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(n, marks=pytest.mark.slow) for n in range(2, 12))]
)
def test_another_future_changes_no_action(tmp_path, seed):
    rng = np.random.default_rng(seed)
    keys = {"day_starts": [0, 12, 18][seed % 3], "step_minutes": 120}
    delay = int(rng.integers(2))
    options = replay_options(rng, delay, forecasts=["summary", "updated"])
    options["tariff"] = Tariff(import_fee=50)
    # Stores of more than a day make today's action depend on the days after tomorrow.
    battery = {"name": "battery", "capacity_kwh": 100, "power_kw": 4}
    site = Site({"battery": battery, "car": "ev"}, import_limit_kw=9, export_limit_kw=3)
    options |= {"site": site} if seed % 2 else {"device": battery}
    market = home_market(tmp_path, measurements(), **keys)
    day = int(market.case.split_days("test")[3])

    times = pd.to_datetime(market.case.wall_clock()[day:].ravel())
    step = np.flatnonzero(times.hour == 12)[1] if seed % 4 < 2 else rng.integers(12, 24)
    days_out = 2 if times[step].hour >= 13 else 1
    published_until = times[step].normalize() + pd.Timedelta(days=days_out)
    table = with_another_future(times[step if delay else step + 1], published_until)
    other = home_market(tmp_path, table, **keys)
    for kind in FOR_SITES if seed % 2 else FOR_SITES + FOR_ONE:
        usual, changed = (actions(kind, each, options, day, step + 24) for each in (market, other))
        assert_array_equal(changed[: step + 1], usual[: step + 1], err_msg=kind.__name__)
        assert (changed != usual).any()
