"""Files stored by each format's first release. Every later release must read the same from them."""

import json
import shutil

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

from baselines import Comparison, Pretrained
from plmp_gym import Market, clear
from tests import DATA
from training import train

STORED = DATA / "formats" / "1"
EXPECTED = json.loads((STORED / "expected.json").read_text(encoding="utf-8"))


@pytest.fixture
def env():
    return gym.make("PLMP-ESS-v0", case=Market.load(STORED / "market.npz"), c_rate=0.0625)


@pytest.mark.parametrize(("name", "opened"), [("case.toml", clear), ("market.npz", Market.load)])
def test_case_and_market(name, opened):
    market = opened(STORED / name)
    assert_allclose(market.active_price[0, 3, 12], EXPECTED["price_at_noon"], atol=1e-4)
    assert_allclose(
        market.squared_voltage[0, 3, 12], EXPECTED["squared_voltage_at_noon"], atol=1e-6
    )
    real_time = market.real_time(np.tile([8, 0.4, 0.7], (6, 1)))
    assert real_time[3, 12] == pytest.approx(EXPECTED["real_time_at_noon"], abs=1e-3)
    assert market.binding()[["step", "element", "limit"]].values.tolist() == EXPECTED["binding"]
    assert str(market.mean().index[0]) == "2025-06-02 00:00:00+02:00"


def test_policy(env):
    action, _ = Pretrained(env, STORED / "policy.npz").predict(np.linspace(-1, 1, 13))
    assert action[0] == pytest.approx(EXPECTED["action"], abs=1e-6)


def test_comparison():
    table = Comparison.load(STORED / "comparison.npz").table()
    assert table["profit"].to_dict() == pytest.approx(EXPECTED["profit"])


def test_checkpoint(env, tmp_path):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    curve = train(env, settings=EXPECTED["settings"], out=tmp_path).curve
    assert_allclose(curve["regret"][:2], EXPECTED["curve_regret"][:2], atol=1e-6)
    assert len(curve) == 4


def test_a_policy_names_its_training_days_from_format_2_on(env):
    assert Pretrained(env, STORED / "policy.npz").training_days is None
    assert Pretrained(env, DATA / "formats" / "2" / "policy.npz").training_days == (0,)
