"""The built-in rows of a benchmark task. They are the same for everyone, so they are cached."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

import plmp_gym
from baselines.bound import Bound, Penalties, penalty_unsupported_reason
from baselines.evaluation.adapter import PolicyAdapter
from baselines.evaluation.rows import BuiltInRows, at_zero_cost, default_row_names, with_summary
from baselines.evaluation.tally import SHARED, Tally, play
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
    def of_seeds(cls, seeds: Sequence["Outcome"]) -> Self:
        costs = [cost for each in seeds for cost in each.cost or ()]
        steps = max((each.steps for each in seeds if each.steps is not None), default=None)
        label, *others = {each.label for each in seeds}
        return cls(
            np.vstack([each.profit for each in seeds]),
            costs or None,
            steps,
            None if others else label,
        )


class References(NamedTuple):
    """The built-in rows, and the penalties that take the noise out of any other."""

    days: IntArray
    rows: dict[str, Outcome]
    penalties: list[list[Penalties]]
    """For each batch of episodes."""

    @classmethod
    def of(
        cls,
        task: str,
        spec: EnvironmentSpec,
        batches: Sequence[Episodes],
        chosen: Sequence[str] | None,
        title: str,
    ) -> "References":
        """Those that are `chosen` or else the default ones, with `mpc` and the task's reference."""
        reference = TASKS[task].reference
        names = default_row_names(spec) if chosen is None else chosen
        names = sorted({*names, "mpc", *(CANDIDATES if reference == "best" else [reference])})
        episodes = hashlib.sha256(
            b"".join(x.tobytes() for each in batches for x in (each.day, each.germ))
        )
        key = f"{_code_digest()} {spec.market._key} {task} {names} {episodes.hexdigest()}"
        return cached(
            f"{task}-references", key, lambda: _play(spec, batches, names, title), _load, _save
        )


def outcomes_of(tally: Tally, adapters: Mapping[str, PolicyAdapter]) -> dict[str, Outcome]:
    luck = tally.by_day("luck")
    cost = tally.by_day("cost")
    outcomes = {}
    for name, profit in tally.by_day("profit").items():
        adapter = adapters.get(name)
        outcomes[name] = Outcome(
            profit=(profit - luck.get(name, 0))[None],
            cost=[float(cost[name].mean())] if cost else None,
            steps=adapter.training_steps if adapter else None,
            label=adapter.label if adapter else None,
        )
    return outcomes


def _play(
    spec: EnvironmentSpec, batches: Sequence[Episodes], names: Sequence[str], title: str
) -> References:
    built_in = BuiltInRows(spec, names, taken=(), must_apply=False)
    adapters = built_in.adapters
    within = at_zero_cost(spec)
    bound = None
    if penalty_unsupported_reason(spec) is None:
        bound = Bound(within, [each.owner for each in adapters.values()])
    has_hindsight = "hindsight" in names
    passes = len(adapters) + has_hindsight + (bound is not None)
    tally = Tally(spec)
    penalties = []
    with progress(title, passes * sum(len(batch) * batch.days for batch in batches)) as advance:
        for batch in batches:
            played = play(
                with_summary(within),
                batch,
                adapters,
                hindsight=has_hindsight,
                penalties=bound,
                bound=built_in.has_bound,
                advance=advance,
            )
            tally.add(batch, played)
            penalties.append(played.penalties)
    rows = outcomes_of(tally, adapters)
    if built_in.has_bound:
        rows["bound"] = Outcome(tally.by_day("bound")[SHARED][None])
    return References(tally.played_days, rows, penalties)


def _save(references: References, path: Path) -> None:
    arrays: dict[str, Array] = {"days": references.days}
    arrays |= {f"profit {name}": row.profit for name, row in references.rows.items()}
    for batch, parts in enumerate(references.penalties):
        for place, part in enumerate(parts):
            arrays |= {
                f"{field} {batch} {place}": values for field, values in part._asdict().items()
            }
    header: dict[str, Any] = {"rows": {name: row[1:] for name, row in references.rows.items()}}
    header["parts"] = [len(parts) for parts in references.penalties]
    write_archive(path, _KIND, 1, header, arrays)


def _load(path: Path) -> References:
    header, arrays = read_archive(path, _KIND, 1)
    try:
        rows = {
            name: Outcome(arrays[f"profit {name}"], *rest) for name, rest in header["rows"].items()
        }
        penalties = [
            [
                Penalties._make(arrays[f"{field} {batch} {place}"] for field in Penalties._fields)
                for place in range(count)
            ]
            for batch, count in enumerate(header["parts"])
        ]
        return References(arrays["days"], rows, penalties)
    except LookupError as error:
        raise damaged(path, _KIND) from error


@cache
def _code_digest() -> str:
    """Of our code and shipped policies, so that no change to them gets an old result."""
    packages = (Path(plmp_gym.__file__).parent, Path(__file__).parents[1])
    files = sorted(
        path for package in packages for kind in ("*.py", "*.npz") for path in package.rglob(kind)
    )
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
