"""Opening the policies that a user names on the command line, with their wrappers."""

import importlib
import inspect
import json
import runpy
import sys
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Annotated, Any

import baselines
import training
from baselines import Wrapped
from plmp_gym.cli.arguments import Several, flag
from plmp_gym.errors import PLMPError, require, shortlist
from plmp_gym.name_clash import NAMES, admit, clashes, theirs

_ALGORITHMS = {
    "stable_baselines3": {"common": "PPO", "dqn": "DQN", "sac": "SAC", "td3": "TD3"},
    "sb3_contrib": {
        "recurrent": "RecurrentPPO",
        "maskable": "MaskablePPO",
        "qrdqn": "QRDQN",
        "tqc": "TQC",
        "crossq": "CrossQ",
        "ars": "ARS",
    },
}
"""SB3 saves the policy's class, not the algorithm's, so its module tells which can load it."""
_POLICY = "Your own policy: an .npz, an SB3 .zip (a pickle: trust it like code) or module:Name."
_WRAPPER = "A function that wraps an environment as it was in the policy's training."
_NORMALIZE = "Its saved VecNormalize (a pickle: trust it like code)."
_run_once = cache(runpy.run_path)


@dataclass(frozen=True)
class OwnPolicies:
    """The flags that name a user's policies."""

    policy: Annotated[Several, flag("--policy -p", "[NAME=]POLICY", _POLICY)] = None
    wrapper: Annotated[Several, flag("--wrapper", "[NAME=]module:wrap", _WRAPPER)] = None
    normalize: Annotated[Several, flag("--normalize", "[NAME=]FILE", _NORMALIZE)] = None
    frame_stack: Annotated[Several, flag("--frame-stack", "[NAME=]N", "Its VecFrameStack.")] = None

    @property
    def files(self) -> list[Path]:
        return [Path(_split(item)[1]) for item in self.policy or []]

    def open(self, make_env: Callable[[], Any]) -> dict[str, Any]:
        """By name. A class is called, with the environment if it takes an argument."""
        policies = {name: _open(target, make_env) for name, target in self._targets().items()}
        wrappers = _by_policy("--wrapper", self.wrapper, policies)
        statistics = _by_policy("--normalize", self.normalize, policies, once=True)
        frames = _by_policy("--frame-stack", self.frame_stack, policies, once=True)
        for name in wrappers.keys() | statistics.keys() | frames.keys():
            functions = [_import(target, "wrapper") for target in wrappers.get(name, [])]
            (depth,) = frames.get(name, ["1"])
            policies[name] = Wrapped(
                policies[name],
                functions[0] if len(functions) == 1 else functions or None,
                normalize=statistics[name][0] if name in statistics else None,
                frame_stack=int(depth) if depth.isdecimal() else depth,  # type: ignore[arg-type]
            )
        return policies

    def open_for(self, task: str, seeds: int, make_env: Callable[[], Any]) -> dict[str, list[Any]]:
        """By name and seed, with {task} and {seed} filled in. Without {seed}, one is enough."""
        targets = self._targets()
        if seeds > 1 and not any("{seed}" in target for target in targets.values()):
            raise PLMPError("--seeds counts a policy's files. Put {seed} into its path.")
        named = replace(self, policy=[f"{name}={target}" for name, target in targets.items()])
        opened = [named._filled(task, seed).open(make_env) for seed in range(seeds)]
        by_name = {}
        for name, target in targets.items():
            count = seeds if "{seed}" in target else 1
            by_name[name] = [policies[name] for policies in opened[:count]]
        return by_name

    def _filled(self, task: str, seed: int) -> "OwnPolicies":
        def fill(item: str) -> str:
            return item.replace("{task}", task).replace("{seed}", str(seed))

        filled = [[fill(value) for value in values or []] for values in astuple(self)]
        return OwnPolicies(*filled)

    def _targets(self) -> dict[str, str]:
        targets = {}
        for name, target in map(_split, self.policy or []):
            usual = Path(target).stem if _is_file(target) else target.rpartition(":")[2]
            name = name or ("yours" if "{" in usual else usual)
            if name in targets:
                raise PLMPError(f"Two policies are named {name!r}. Name them: -p NAME={target}")
            targets[name] = target
        return targets


def _is_file(target: str) -> bool:
    return Path(target).suffix.lower() in (".npz", ".zip")


def _open(target: str, make_env: Callable[[], Any]) -> Any:
    """From the path of an .npz or a .zip, or from module:Name."""
    if _is_file(target):
        return _open_model(target) if target.lower().endswith(".zip") else target
    if ":" not in target:
        raise PLMPError(f"Cannot read the policy {target!r}. Give an .npz, a .zip or module:Name.")
    found = _import(target, "policy")
    if not inspect.isclass(found):
        return found
    arguments = [make_env()] if _takes_env(found) else []
    with _users_code(f"Cannot make {target!r}"):
        return found(*arguments)


@contextmanager
def _users_code(failure: str, cure: str = "") -> Iterator[None]:
    """Turn whatever goes wrong in it into a short message."""
    try:
        yield
    except PLMPError:
        raise
    except Exception as error:
        cure = cure and f" {cure}{_clash_note()}"
        raise PLMPError(f"{failure} ({type(error).__name__}: {error}).{cure}") from error


def _split(item: str) -> tuple[str, str]:
    """A name and a path may both hold an "=", so a file that exists decides, or else the last."""
    cuts = [(item[:at], item[at + 1 :]) for at in range(1, len(item) - 1) if item[at] == "="]
    whole = [("", item), *cuts]
    return next((each for each in whole if Path(each[1]).exists()), whole[-1])


def _by_policy(
    flag: str, items: list[str] | None, names: Collection[str], *, once: bool = False
) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for item in items or []:
        name, value = _split(item)
        name = next(iter(names)) if not name and len(names) == 1 else name
        if name not in names:
            known = f"one of {shortlist(names)}" if names else "given by --policy"
            raise PLMPError(f"Say whose {flag} {value} is: {flag} NAME={value}, with NAME {known}.")
        if once and name in values:
            raise PLMPError(f"Policy {name!r} has {flag} twice. Give it once.")
        values.setdefault(name, []).append(value)
    return values


def _open_model(path: str) -> Any:
    require("stable_baselines3", "train")
    cure = "Check the path, or load the model in a module of your own and pass module:Name."
    with _users_code(f"{path} does not open as a Stable-Baselines3 model", cure):
        with zipfile.ZipFile(path) as archive:
            module = json.loads(archive.read("data"))["policy_class"]["__module__"].split(".")
        known = _ALGORITHMS.get(module[0], {})
        kinds = [known[part] for part in module if part in known]
        if not kinds:
            raise LookupError(f"no algorithm is known for the policies of {'.'.join(module)}")
        algorithm = getattr(importlib.import_module(module[0]), kinds[0])
        _look_in_working_directory()
        return algorithm.load(path, device="cpu")


def _import(target: str, what: str) -> Any:
    module, _, attribute = target.rpartition(":")
    _look_in_working_directory()
    cure = "Write module:Name, of a module that is in the working directory or installed."
    with _users_code(f"Cannot load the {what} {target!r}", cure):
        return getattr(_own_module(module.removesuffix(".py")), attribute)


def _own_module(name: str) -> object:
    """One under the name of a package of ours is run from its file, which ours may hide."""
    path = name.replace(".", "/")
    files = theirs(f"{path}/__init__.py") + theirs(f"{path}.py")
    if name.partition(".")[0] not in NAMES or not files:
        return importlib.import_module(name)
    package = name if files[0].name == "__init__.py" else name.rpartition(".")[0]
    return SimpleNamespace(**_run_once(str(files[0]), run_name=f"{package}.__own__"))


def _look_in_working_directory() -> None:
    if (here := str(Path.cwd())) not in sys.path[:1]:
        sys.path.insert(0, here)
    for package in baselines, training:
        admit(package.__name__, package.__path__)


def _clash_note() -> str:
    if not (clashing := clashes()):
        return ""
    return (
        f" {clashing[0]} has the name of a package of plmp-gym's, so your code's imports of "
        f"`{clashing[0].stem}` look in ours first. If they fail, rename yours."
    )


def _takes_env(kind: type) -> bool:
    first = next(iter(inspect.signature(kind).parameters.values()), None)
    return first is not None and (first.default is first.empty or first.name == "env")
