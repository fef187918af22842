import gymnasium as gym
import pytest
from numpy.testing import assert_allclose

import plmp_gym  # noqa: F401

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*is set to None")]


@pytest.mark.parametrize("name", ["PLMP-ESS-Discrete-v0", "PLMP-Safe-v0", "PLMP-Mover-v0"])
def test_a_dataset_keeps_the_infos_and_recovers_the_environment(name, tmp_path, monkeypatch):
    minari = pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    env = minari.DataCollector(gym.make(name, split="test"), record_infos=True)
    for seed in range(2):
        env.reset(seed=seed)
        for _ in range(24):
            env.step(env.action_space.sample())
    env.create_dataset("plmp/random-v0")

    dataset = minari.load_dataset("plmp/random-v0")
    episode, again = dataset[1], dataset.recover_environment()
    assert dataset.total_steps == 48
    assert again.reset(seed=1)[1]["day"] == episode.infos["day"][0]
    profit = [again.step(action)[4]["profit"] for action in episode.actions]
    assert_allclose(episode.infos["profit"], [0, *profit])
