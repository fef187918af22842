"""Redispatched prices as the environments settle and show them, and the tangent's warning."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from plmp_gym import PLMPWarning, parallel_env
from plmp_gym.market.redispatch import Redispatch
from tests.envs.helpers import price_scale

GERM = np.random.default_rng(0).uniform(0.3, 0.9, (24, 3))


def test_on_balancing_redispatch_settles_as_the_tangent_does():
    tangent, again = (
        gym.make_vec("PLMP-ESS-v0", 20, price_impact=each) for each in (True, "redispatch")
    )
    seen = [envs.reset(seed=0)[0] for envs in (tangent, again)]
    price, impact = seen[0][:, [2]], seen[0][:, [49]]
    assert_allclose(seen[1][:, [2, 49, 50]], price + impact * [0, 1, -1], atol=1e-5)
    for actions in np.random.default_rng(0).uniform(-1, 1, (24, 20, 1)):
        expected, info = (envs.step(actions)[4] for envs in (tangent, again))
        assert_allclose(info["delta_price"], expected["delta_price"], atol=1e-7)
        assert not info["violation"].any()


def test_a_fleet_settles_together_and_each_agent_sees_its_effect_alone():
    buses, rated = [10, 5, 10, 10], np.array([0.25, 0.5, 1.5, 0.25])
    options = {"price_impact": "redispatch", "overload_price": 700, "capacity_mwh": 4 * rated}
    env = parallel_env("congestion", buses, **options)
    solver = Redispatch(env.market, buses, 700)
    spread = [price_scale(env.market, bus) for bus in buses]
    entries = [env.observation_names.index(f"price{e}") for e in ("", "_charging", "_discharging")]
    seen, violations = env.reset(options={"day": 71, "germ": GERM})[0], []
    for step, actions in enumerate(np.random.default_rng(1).uniform(-1, 1, (24, 4))):
        at = np.array([71 * 24 + step]), GERM[[step]]
        alone = solver.solve(*at, np.multiply.outer([0, 1, -1], np.diag(rated))[:, :, None])
        expected = (np.einsum("aii->ai", alone.delta_price[:, :, 0]) / spread).clip(-100, 100)
        assert_allclose(np.array(list(seen.values()))[:, entries].T, expected, atol=1e-5)
        seen, *_, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        info = {
            key: np.array([each[key] for each in infos.values()]) for key in infos["prosumer_0"]
        }
        together = solver.solve(*at, info["power_mw"][None])
        assert_allclose(info["delta_price"], together.delta_price[0], atol=1e-7)
        assert_allclose(info["profit"], -info["power_mw"] * info["delta_price"])
        assert_array_equal(info["violation"], together.violation[0])
        violations.append(info["violation"][0])
    assert 0 < sum(violations) < 24


@pytest.mark.parametrize(
    "arguments",
    [{"case": "congestion"}, {"case": "balancing", "capacity_mwh": 40}],
    ids=str,
)
def test_the_tangent_warns_beyond_its_reach(arguments):
    with pytest.warns(PLMPWarning, match='beyond its reach.*"redispatch"'):
        gym.make("PLMP-ESS-v0", price_impact=True, **arguments)


@pytest.mark.parametrize(
    "arguments",
    [{}, {"case": "congestion", "capacity_mwh": 0.01}, {"case": "congestion", "bus": 5}],
    ids=str,
)
def test_the_tangent_is_silent_within_its_reach(arguments):
    with warnings.catch_warnings(record=True, action="always") as caught:
        gym.make("PLMP-ESS-v0", price_impact=True, **arguments)
    assert not caught


def test_an_overload_price_without_redispatch_is_warned_of():
    with pytest.warns(PLMPWarning, match="no effect"):
        gym.make("PLMP-ESS-v0", overload_price=500)
