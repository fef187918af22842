import shlex

import gymnasium as gym
import pytest

from baselines import Pretrained, benchmark, compare
from baselines.pretrained import SHIPPED
from baselines.weights.policy_file import Network, describe
from plmp_gym import PLMPError
from plmp_gym.cli import main
from plmp_gym.envs.spec import spec_of
from plmp_gym.envs.tasks import TASKS
from training.settings import load_settings


@pytest.mark.parametrize("path", sorted(SHIPPED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_shipped_policys_command_trains_such_a_network_there(path, tmp_path, monkeypatch):
    shipped, calls = Network.load(path), []

    def train(env, seed, settings, **_):
        calls.append((spec_of(env), settings))
        raise SystemExit

    monkeypatch.setattr("training.train", train)
    monkeypatch.setattr("sys.argv", [*shlex.split(shipped.command), "--out", str(tmp_path)])
    with pytest.raises(SystemExit):
        main()
    ((fleet, settings),) = calls
    assert shipped.misfits(describe(fleet)) == []
    widths = [len(bias) for _, bias in shipped.layers[:-1]]
    chosen = load_settings(fleet, settings)
    assert (widths == chosen.layers) == (chosen.method == "plain")
    assert chosen.steps <= shipped.training_steps < 1.01 * chosen.steps
    assert list(shipped.training_days) == fleet.case.split_days("train").tolist()
    assert Pretrained(fleet).command == shipped.command


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "least"),
    [
        *[("Paper", 99.9), ("Persistent", 97), ("Envelope", 95), ("Safe", 85), ("Mover", 55)],
        *[("EV", 95), ("Heater", 95), ("Home", 95), ("Memory", 95), ("MoverJumps", 87)],
    ],
)
def test_the_shipped_policies_reach_their_scores(task, least):
    (scores,) = benchmark(tasks=[task]).tasks.values()
    assert scores.rows["ppo"].counts
    assert scores.rows["ppo"].score > least


@pytest.mark.parametrize("task", TASKS)
def test_each_task_has_a_shipped_policy(task):
    assert Pretrained(gym.make(task)).environment["case"] == TASKS[task].case


@pytest.mark.parametrize("errors", ["drawn", "measured"])
def test_the_measured_case_has_a_policy_under_its_defaults(errors):
    env = gym.make("PLMP-ESS-v0", case="measured", errors=errors)
    assert Pretrained(env).environment["correlation"] == "autoregressive"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "rival"), [("Household", "mpc"), ("Peak", "mpc"), ("Garage", "rule")]
)
def test_the_shipped_policies_of_the_sites_beat_a_baseline(task, rival):
    profit = compare(episodes=40, case=f"PLMP-{task}-v0", baselines=[rival, "ppo"]).profit
    assert profit["ppo"].mean() > profit[rival].mean()


def test_the_capacity_matters_under_envelopes():
    with pytest.raises(PLMPError, match=r"capacity_mwh 1\.0, not 2"):
        Pretrained(gym.make("PLMP-Envelope-v0", capacity_mwh=2))
