"""Seeded episodes never change."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym
from plmp_gym.envs.tasks import TASKS

PINNED = json.loads(Path(__file__).with_name("pinned.json").read_text(encoding="utf-8"))
pytestmark = pytest.mark.filterwarnings("ignore:.*tangent", "ignore:The first 14 days")


def transitions(kind, name, arguments):
    """Two seeded episodes under fixed actions, as (observations, rewards, infos) for each call."""
    rng = np.random.default_rng(1)
    if kind == "parallel":
        env = plmp_gym.parallel_env(**arguments)
    else:
        env = (
            gym.make(name, **arguments) if kind == "single" else gym.make_vec(name, 3, **arguments)
        )
    options = TASKS[name].options if name in TASKS else {}
    devices = len(options["site"]["devices"]) if "site" in options else 1
    for seed in 5, None:
        observations, info = env.reset(seed=seed)
        yield observations, 0, info
        for _ in range(24 * options.get("days", 1)):
            actions = (
                rng.integers(3, size=3) if "Discrete" in name else rng.uniform(-1, 1, (3, devices))
            )
            if kind == "parallel":
                actions = dict(zip(env.agents, actions, strict=True))
            observations, rewards, _, _, info = env.step(
                actions[0] if kind == "single" else actions
            )
            yield observations, rewards, info


def fingerprint(kind, name, arguments):
    """The days, and randomly weighted sums of all else, which rounding barely moves."""

    def checksum(parts):
        values = np.concatenate([np.ravel(part) for part in parts]).astype(float)
        return float(f"{values @ np.random.default_rng(2).uniform(0.5, 1.5, len(values)):.9g}")

    calls = list(transitions(kind, name, arguments))
    if kind == "parallel":
        calls = [(list(o.values()), r and list(r.values()), i["prosumer_0"]) for o, r, i in calls]
    observations, rewards, infos = zip(*calls, strict=True)
    second = len(infos) // 2
    stepped = infos[1:second] + infos[second + 1 :]
    return {
        "day": np.ravel([infos[0]["day"], infos[second]["day"]]).tolist(),
        "observations": checksum(observations),
        "rewards": checksum(rewards),
    } | {
        key: checksum(info[key] for info in stepped)
        for key in ("profit", "power_mw", "delta_price", "cost", "violation", "meter_mw")
        if key in stepped[0]
    }


@pytest.mark.parametrize("entry", PINNED, ids=lambda entry: " ".join(map(str, entry["make"])))
def test_seeded_episodes_are_as_pinned(entry):
    found = fingerprint(*entry["make"])
    assert found.keys() == entry["expected"].keys()
    for key, expected in entry["expected"].items():
        assert_allclose(found[key], expected, rtol=1e-5, atol=1e-3, err_msg=key)


@pytest.mark.parametrize("name", TASKS)
def test_each_task_is_pinned_as_it_is_trained_and_scored(name):
    pinned = [entry["make"] for entry in PINNED]
    assert ["single", name, {}] in pinned
    assert ["batched", name, {"split": "test", **TASKS[name].scoring}] in pinned
