"""A user's models, wrappers and packages on the command line."""

import json
import os
import subprocess
import sys

import gymnasium as gym
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from baselines import Wrapped, compare
from tests import DATA, ROOT

PLAIN = DATA / "reference" / "plain" / "case.toml"
SMALL = {"n_steps": 40, "batch_size": 40, "n_epochs": 1, "seed": 0}
WRAPPERS = """
import gymnasium as gym
import numpy as np

def rescale(env):
    return gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))
"""


def profit(cli, *arguments):
    return cli("compare", PLAIN, "--episodes", 5, *arguments, "--json")["policies"]["model"][
        "profit"
    ]


def expected(policy, **options):
    return pytest.approx(compare({"it": policy}, 5, case=PLAIN, **options).profit["it"].mean())


def test_wrappers_statistics_and_frames(cli, tmp_path):
    (tmp_path / "my_wrappers.py").write_text(WRAPPERS)
    exec(WRAPPERS, own := {})
    single = own["rescale"](gym.make("PLMP-ESS-v0", case=PLAIN))
    env = VecFrameStack(VecNormalize(DummyVecEnv([lambda: single])), 2)
    model = PPO("MlpPolicy", env, **SMALL).learn(40)
    model.save("model.zip")
    env.venv.save("vecnormalize.pkl")
    assert "--frame-stack" in cli("compare", PLAIN, "-p", "model.zip", status=1)
    flags = ["-p", "model.zip", "--wrapper", "my_wrappers:rescale", "--frame-stack", "model=2"]
    assert "normalised" in cli("compare", PLAIN, *flags, status=1)
    flags += ["--normalize", "vecnormalize.pkl"]
    assert profit(cli, *flags) == expected(Wrapped(model, env))
    assert "Say whose" in cli("compare", PLAIN, *flags, "-p", "other=model.zip", status=1)


@pytest.mark.parametrize(
    ("kind", "policy"), [("RecurrentPPO", "MlpLstmPolicy"), ("MaskablePPO", "MlpPolicy")]
)
def test_the_models_of_sb3_contrib_open(cli, kind, policy):
    algorithm = getattr(pytest.importorskip("sb3_contrib"), kind)
    model = algorithm(policy, gym.make("PLMP-ESS-Discrete-v0", case=PLAIN), **SMALL)
    model.save("model.zip")
    assert profit(cli, "-p", "model.zip") == expected(model)


def python(code, folder, *arguments, path=(ROOT,), status=0):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
    command = [sys.executable, *code, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == status, done.stderr
    return done


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(text)


def compare_beside(folder, *policies, on_path=False, status=0):
    return python(
        ["-P", "-c", "from plmp_gym.cli import main; main()"],
        folder,
        *["compare", PLAIN, "--episodes", 3, "--json", *(f"--policy={each}" for each in policies)],
        path=[folder] * on_path + [ROOT],
        status=status,
    )


@pytest.mark.parametrize("on_path", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_users_own_packages_are_found(tmp_path, on_path):
    write(
        tmp_path,
        {
            "baselines/__init__.py": "from .idle import mine",
            "baselines/idle.py": "def mine(_):\n from baselines.late import HOLD\n return HOLD",
            "baselines/late.py": "HOLD = 0.0",
            "training/ppo.py": "HOLD = 0.0\ndef agent(seen): return HOLD",
            "released.py": "from baselines import RuleBased",
        },
    )
    policies = "baselines:mine", "training.ppo:agent", "released:RuleBased"
    rows = json.loads(compare_beside(tmp_path, *policies, on_path=on_path).stdout)["policies"]
    assert rows["mine"]["profit"] == rows["agent"]["profit"] == 0
    assert rows["RuleBased"] == rows["rule"] != rows["mine"]


def test_json_is_alone_on_standard_output_whatever_a_policy_prints(tmp_path):
    code = "import os\nprint('hello')\ndef loud(_):\n os.write(1, b'from C')\n return 0.0"
    write(tmp_path, {"mine.py": code})
    done = compare_beside(tmp_path, "mine:loud")
    assert json.loads(done.stdout)["policies"]["loud"]["profit"] == 0
    assert "hello" in done.stderr and "from C" in done.stderr


def test_an_import_that_ours_hides_is_explained(tmp_path):
    write(
        tmp_path, {"baselines.py": "def mine(_): return 0.0", "b.py": "from baselines import mine"}
    )
    said = compare_beside(tmp_path, "baselines:mine", "b=b:mine", on_path=True, status=1).stderr
    assert "Cannot load the policy 'b:mine'" in said
    assert "baselines.py has the name of a package of plmp-gym's" in said


def test_ours_does_not_hide_a_folder_without_an_init_file(tmp_path):
    write(tmp_path, {"baselines/mine.py": "NAME = 'theirs'", "baselines/dp.py": ""})
    code = "from baselines import compare, mine; print(mine.NAME)"
    done = python(["-c", code], tmp_path)
    assert done.stdout.strip() == "theirs"
    assert "hides dp in" in done.stderr
