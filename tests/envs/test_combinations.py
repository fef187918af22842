"""Every combination of the options plays alike in all kinds of environment, or is refused."""

from functools import cache
from itertools import product

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from plmp_gym import PLMPError

pytestmark = pytest.mark.filterwarnings("ignore:.*tangent", "ignore:The first 14 days")
CHOICES = {
    "network": ["linear", "ac"],
    "limits": ["ignore", "enforce", "observe"],
    "price_impact": [False, True, "redispatch"],
    "efficiency": [1, 0.8],
    "forecast": ["summary", "coefficients", "updated"],
    "germs": [{"correlation": 0}, {}, {"errors": "measured"}],
}
COMBINATIONS = [dict(zip(CHOICES, each, strict=True)) for each in product(*CHOICES.values())]


def is_refused(network, limits, price_impact, efficiency, **_):
    if price_impact == "redispatch" and (limits != "ignore" or network == "ac"):
        return True
    return bool(price_impact) and efficiency < 1


ALLOWED = [each for each in COMBINATIONS if not is_refused(**each)]


@cache
def market(network):
    case = plmp_gym.load_case("measured", network=network)
    return plmp_gym.clear(case.select_days(case.example_day, case.example_day + 2), cache=False)


def arguments(network, germs, **options):
    return {"case": market(network), **germs, **options}


@pytest.mark.parametrize(
    "number",
    [pytest.param(n, marks=[pytest.mark.slow] * (n % 7 > 0)) for n in range(len(ALLOWED))],
    ids=lambda number: " ".join(map(str, ALLOWED[number].values())),
)
def test_an_allowed_combination_plays_alike_everywhere(number):
    options, discrete = arguments(**ALLOWED[number]), bool(number % 2)
    name = "PLMP-ESS-Discrete-v0" if discrete else "PLMP-ESS-v0"
    single, batch = gym.make(name, **options), gym.make_vec(name, 1, **options)
    # The other agents are too small to move a price or to take any room.
    sizes = {"buses": [10, 5, 10], "capacity_mwh": [1, 1e-9, 1e-9]}
    fleet = plmp_gym.parallel_env(discrete=discrete, **sizes, **options)
    single.action_space.seed(number)
    results = [env.reset(seed=number) for env in (single, batch, fleet)]
    for _ in range(24):
        assert_alike(*results)
        assert results[0][0] in single.observation_space
        action = single.action_space.sample()
        results = [
            single.step(action),
            batch.step(np.array([action])),
            fleet.step(dict.fromkeys(fleet.agents, action)),
        ]
        assert options["limits"] != "enforce" or results[0][4]["cost"] == 0
    assert_alike(*results)
    assert_allclose([seen[0] for seen in results[2][0].values()], 0, atol=1e-6)


def assert_alike(single, batch, fleet):
    for expected, of_batch, of_fleet in zip(single[:-1], batch, fleet, strict=False):
        assert_allclose(of_batch[0], expected, atol=1e-9)
        assert_allclose(of_fleet["prosumer_0"], expected, atol=1e-4)
    assert {key: batch[-1][key][0] for key in single[-1]} == pytest.approx(single[-1])
    assert fleet[-1]["prosumer_0"] == pytest.approx(single[-1], abs=1e-4)


def test_all_other_combinations_are_refused_by_name():
    refused = [arguments(**each) for each in COMBINATIONS if is_refused(**each)]
    makers = [
        lambda **options: gym.make("PLMP-ESS-v0", **options),
        lambda **options: gym.make_vec("PLMP-ESS-v0", 2, **options),
        plmp_gym.parallel_env,
    ]
    for options, make in product(refused, makers):
        with pytest.raises(PLMPError, match=r"price_impact=.* (cannot be combined|needs the lin)"):
            make(**options)
