"""The built-in rows of a benchmark task. They are the same for everyone, so they are cached."""

import hashlib
import time
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import plmp_gym
from baselines.bound import Penalties, penalty_unsupported_reason
from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.playing import play
from baselines.evaluation.rows import BuiltInRows, default_row_names
from baselines.evaluation.tally import SHARED, Tally
from plmp_gym.archive import damaged, read_archive, write_archive
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.envs.tasks import TASKS
from plmp_gym.market.cache import cached
from plmp_gym.progress import progress

CANDIDATES = ("rule", "dp", "full-dp", "markov-dp", "mpc")
"""Where the best baseline is 100%, it is the best of these."""
_KIND = "cached references"
_PACKAGES = (Path(plmp_gym.__file__).parent, Path(__file__).parents[1])
_LIBRARIES = ("numpy", "scipy", "numba", "highspy")
_IMPORTED_AT = time.time()


class Outcome(NamedTuple):
    """One row on one task."""

    profit: FloatArray
    """[seed, day] The mean, less a control variate where the errors' distribution is known."""
    cost: list[float] | None = None
    """[seed] The mean a day."""
    steps: int | None = None
    """Of its longest training."""
    label: str | None = None

    @classmethod
    def of(cls, tally: Tally, seeds: Mapping[str, PolicyAdapter | None]) -> "Outcome":
        """From the tally's rows of these names, one for each training seed."""
        profit = tally.by_day("profit")
        luck = tally.by_day("luck")
        cost = tally.by_day("cost")
        adapters = [each for each in seeds.values() if each]
        steps = [each.training_steps for each in adapters if each.training_steps is not None]
        labels = {each.label for each in adapters}
        return cls(
            profit=np.array([profit[name] - luck.get(name, 0) for name in seeds]),
            cost=[float(cost[name].mean()) for name in seeds] if cost else None,
            steps=max(steps, default=None),
            label=labels.pop() if len(labels) == 1 else None,
        )


class References(NamedTuple):
    """The built-in rows, and the penalties that take the noise out of any other."""

    days: IntArray
    rows: dict[str, Outcome]
    penalties: list[Sequence[Penalties]]
    """For each part that `play` gives."""


def references_of(
    task_id: str,
    spec: EnvironmentSpec,
    batches: Sequence[Episodes],
    chosen: Sequence[str] | None,
    title: str,
) -> References:
    """Those that are `chosen` or else the default ones, with `mpc` and the task's reference."""
    task = TASKS[task_id]
    needed = {"mpc", *(CANDIDATES if task.reference == "best" else [task.reference])}
    wanted = set(default_row_names(spec, task) if chosen is None else chosen) - {"hindsight"}
    names = sorted(needed | wanted)
    code = _code_digest()
    if code is None:
        return _play(spec, batches, names, title)
    episodes = hashlib.sha256()
    for batch in batches:
        episodes.update(batch.day.tobytes() + batch.germ.tobytes())
    key = f"{code} {spec.market._key} {task} {names} {episodes.hexdigest()}"
    return cached(
        f"{task_id}-references", key, lambda: _play(spec, batches, names, title), _load, _save
    )


def _play(
    spec: EnvironmentSpec, batches: Sequence[Episodes], names: Sequence[str], title: str
) -> References:
    built_in = BuiltInRows(spec, names, taken=(), must_apply=False)
    adapters = built_in.adapters
    extras = {
        "hindsight": "hindsight" in names,
        "penalties": penalty_unsupported_reason(spec) is None,
    }
    steps = sum(len(batch) * batch.length for batch in batches)
    with progress(title, steps * (len(adapters) + sum(extras.values()))) as advance:
        played = list(play(spec, batches, adapters, advance, bound=built_in.has_bound, **extras))
    tally = Tally(spec, played)
    rows = {name: Outcome.of(tally, {name: adapters.get(name)}) for name in played[0].rollouts}
    if built_in.has_bound:
        rows["bound"] = Outcome(tally.by_day("bound")[SHARED][None])
    return References(tally.played_days, rows, [each.penalties for each in played])


def _save(references: References, path: Path) -> None:
    arrays: dict[str, Array] = {"days": references.days}
    arrays |= {f"profit {name}": row.profit for name, row in references.rows.items()}
    for batch, parts in enumerate(references.penalties):
        for place, part in enumerate(parts):
            arrays |= {f"{key} {batch} {place}": x for key, x in part._asdict().items()}
    header: dict[str, Any] = {"rows": {name: row[1:] for name, row in references.rows.items()}}
    header["parts"] = [len(parts) for parts in references.penalties]
    write_archive(path, _KIND, 1, header, arrays)


def _load(path: Path) -> References:
    header, arrays = read_archive(path, _KIND, 1)
    try:
        rows = {
            name: Outcome(arrays[f"profit {name}"], *rest) for name, rest in header["rows"].items()
        }
        penalties: list[Sequence[Penalties]] = [
            [
                Penalties._make(arrays[f"{field} {batch} {place}"] for field in Penalties._fields)
                for place in range(count)
            ]
            for batch, count in enumerate(header["parts"])
        ]
        return References(arrays["days"], rows, penalties)
    except LookupError as error:
        raise damaged(path, _KIND) from error


def _code_digest() -> str | None:
    """Of our code, the shipped policies and the solvers' versions.

    It is None if a file has changed since the import, as the code that runs may then be another.
    """
    digest = hashlib.sha256(" ".join(map(metadata.version, _LIBRARIES)).encode())
    for package in _PACKAGES:
        for path in sorted([*package.rglob("*.py"), *package.rglob("*.npz")]):
            if _IMPORTED_AT < path.stat().st_mtime <= time.time():
                return None
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
