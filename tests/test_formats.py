"""Files stored by each format's first release. Every later release must read the same from them.

`tests/market/test_store.py` opens the later markets, and `tests/training` resumes the checkpoints.
"""

import json

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from baselines import Benchmark, Comparison, Pretrained
from plmp_gym import Market, PLMPError, Tariff, clear
from tests import DATA

STORED = DATA / "formats" / "1"
EXPECTED = json.loads((STORED / "expected.json").read_text(encoding="utf-8"))


def kept(pattern):
    return sorted((DATA / "formats").glob(f"*/{pattern}"))


def name_of(path):
    return f"{path.parent.name}/{path.name}"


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


@pytest.mark.parametrize("path", kept("comparison*.npz"), ids=name_of)
def test_all_that_a_comparison_holds_is_read_and_saved_again(path, tmp_path):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays.pop("header").tobytes())
    Comparison.load(path).save(tmp_path / "again.npz")
    for result in Comparison.load(path), Comparison.load(tmp_path / "again.npz"):
        for key, values in arrays.items():
            part, _, field = key.rpartition("/")
            found = getattr(result.replay if part else result, field)
            assert_array_equal(list(found.values()) if isinstance(found, dict) else found, values)
        assert list(result.profit) == header["policies"]
        assert list(result.notes) == header["notes"]
        assert (result.command, result.labels) == (
            header.get("command", ""),
            header.get("labels", {}),
        )
        for key, value in header["settings"].items():
            assert key == "tariff" or result.settings[key] == value
        means = np.average(arrays["profit"], axis=1, weights=arrays.get("days"))
        assert_allclose(result.table()["profit"][header["policies"]], means)
        assert all(result.labels.get(name, name) in str(result) for name in header["policies"])


def test_a_comparisons_yearly_figures_are_kept():
    car = Comparison.load(DATA / "formats" / "3" / "comparison-car.npz").table()
    assert car["saving_per_year"]["dp"] == pytest.approx(365 * car["saving"]["dp"])
    site = Comparison.load(DATA / "formats" / "4" / "comparison.npz")
    assert site.per_year["mpc"]["bill_per_year"] == pytest.approx((281, 445), abs=0.5)


@pytest.mark.parametrize("path", kept("scores.json"), ids=name_of)
def test_all_that_a_file_of_scores_holds_is_read_and_saved_again(path, tmp_path):
    def is_within(part, whole):
        if not isinstance(part, dict):
            return part == whole
        return all(is_within(value, whole[key]) for key, value in part.items())

    scores = Benchmark.load(path)
    scores.save(again := tmp_path / "again.json")
    stored, saved = (json.loads(each.read_bytes()) for each in (path, again))
    assert is_within(stored | {"version": saved["version"]}, saved)
    assert str(Benchmark.load(again)) == str(scores)


def test_a_policy_for_a_device_acts_as_it_did_under_the_options_of_its_time():
    path = DATA / "formats" / "2" / "policy-heater.npz"
    options = {"case": "measured", "device": "water-heater", "load_share": 0.005}
    options["tariff"] = Tariff(price=80)
    with pytest.raises(PLMPError, match="days 1, not 7"):
        Pretrained(gym.make("PLMP-ESS-v0", **options), path)
    env = gym.make("PLMP-ESS-v0", days=1, correlation="ar1", forecast="summary", **options)
    germ = env.unwrapped.market.measured_germ[30]
    observation, _ = env.reset(options={"day": 30, "germ": germ})
    assert Pretrained(env, path).predict(observation)[0][0] == pytest.approx(0.29318, abs=1e-4)


def test_a_policy_names_its_training_days_from_format_2_on(env):
    assert Pretrained(env, STORED / "policy.npz").training_days is None
    assert Pretrained(env, DATA / "formats" / "2" / "policy.npz").training_days == (0,)
