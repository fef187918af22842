"""Install the committed package as a user would, and use it. Run with `make check-install`.

Once from a built wheel and once from a git URL, each time in a new virtual environment outside the
checkout: first without extras, then with `train`. The wheel gets the newest libraries, and the git
URL the lowest versions that `pyproject.toml` allows.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
WITHOUT_TORCH = """
import importlib.util, gymnasium, plmp_gym
assert importlib.util.find_spec("torch") is None
assert "site-packages" in plmp_gym.__file__
assert gymnasium.make("PLMP-ESS-v0").reset(seed=0)[0].shape == (49,)
"""
WITH_SCS = """
import plmp_gym, scs
plmp_gym.clear(plmp_gym.load_case("mine").select_days(0, 1), method="reference", solver="scs")
"""


def lowest_versions() -> list[str]:
    """As pip's constraints. torch is left out: its old Linux builds bring gigabytes of CUDA."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    requirements = project["dependencies"] + project["optional-dependencies"]["train"]
    bounds = dict(re.match(r"([\w-]+)>=([^,]+)", each).groups() for each in requirements)
    return [f"{name}=={version}" for name, version in bounds.items() if name != "torch"]


def check(source: str, folder: Path, pins: list[str]) -> None:
    venv.create(folder / "venv", with_pip=True)
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    environment["PLMP_GYM_CACHE"] = str(folder / "cache")

    def run(program: str, *arguments: str) -> str:
        command = [folder / "venv" / "bin" / program, *arguments]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)

    constraints = folder / "constraints.txt"
    constraints.write_text("\n".join([(ROOT / "constraints.txt").read_text(), *pins]))
    install = ["install", "--quiet", "--no-compile", "-c", str(constraints)]
    run("pip", *install, f"plmp-gym @ {source}")
    run("python", "-c", WITHOUT_TORCH)
    run("python", "-m", "plmp_gym", "--version")
    run("plmp-gym", "new", "mine", "--grid", "case33bw")
    run("python", "-c", WITH_SCS)
    table = run("plmp-gym", "compare", "--episodes", "1000")
    if "\ntailored PPO " not in table:
        raise SystemExit(f"There is no row of the shipped policy:\n{table}")
    run("pip", *install, f"plmp-gym[train] @ {source}")
    run("plmp-gym", "train", "--steps", "50000", "--set", "method=plain", "--out", "plain")
    output = run("plmp-gym", "run", "--steps", "200000", "--episodes", "1000", "--samples", "200")
    if not (folder / output.split()[-1]).is_file():
        raise SystemExit(f"There is no report:\n{output}")
    print(f"{source}\n{output}")


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        subprocess.run(["git", "clone", "--quiet", ROOT, folder / "clone"], check=True)
        subprocess.check_output(
            [sys.executable, "-m", "build", "--outdir", folder, folder / "clone"]
        )
        (wheel,) = folder.glob("*.whl")
        check(wheel.as_uri(), folder / "wheel", pins=[])
        # The pip that comes with Python 3.11 refuses a named requirement whose URL has no host.
        url = "git+" + ROOT.as_uri().replace("://", "://localhost", 1)
        check(url, folder / "git", pins=lowest_versions())
    print("Both installations work.")


if __name__ == "__main__":
    main()
