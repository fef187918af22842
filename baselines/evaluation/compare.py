"""`compare`: every policy on the same episodes, measured against perfect foresight."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from baselines.evaluation.adapter import PolicyAdapter, PolicyLike, adapt_all
from baselines.evaluation.comparison import BY_POLICY_IF_ANY, SHARED_IF_ANY, Comparison
from baselines.evaluation.intervals import is_clearly_above
from baselines.evaluation.legends import counted
from baselines.evaluation.notes import notes_on, on_rewards
from baselines.evaluation.playing import draw, play
from baselines.evaluation.rows import BuiltInRows, default_row_names
from baselines.evaluation.setting import Setting, recorded
from baselines.evaluation.tally import SHARED, Tally, check_episodes
from plmp_gym.checks import seeded
from plmp_gym.envs.assembly import CaseLike, as_market
from plmp_gym.envs.options import EnvironmentOptions, Options
from plmp_gym.envs.scenarios import Episodes, Split
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.progress import progress
from plmp_gym.timeline import runs_of

_USUAL_DAYS = 10_000
_USUAL_STEPS = 480_000
_USUAL_PROGRAM_STEPS = 7_000
"""Where `mpc` solves a program at each step, for up to ten devices."""
_STEPS_AT_ONCE = 500_000
"""Over all episodes and devices of a batch."""
_YARDSTICKS = ("hindsight", "bound", "dp", "full-dp", "safe-dp")
"""The rows that others are measured against."""
_NO_EXCESS_MWH = 1e-9


def compare(
    policies: Mapping[str, PolicyLike] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    case: CaseLike | gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] = "balancing",
    *,
    bus: int | None = None,
    split: str | Sequence[int] = "test",
    discrete: bool = False,
    baselines: Sequence[str] | None = None,
    **options: Unpack[EnvironmentOptions],
) -> Comparison:
    """Run your policies, the built-in ones and hindsight (perfect foresight) on the same episodes.

    On a case with measurements, they also replay the split's measured days.

    Args:
        policies: By name: an SB3 model, an object with `predict`, a function of one observation
            or of a batch, the path of a policy's `.npz`, or any of these `Wrapped`. If a policy has
            a method `begin_episodes(days)`, it is called whenever episodes begin. A policy named
            like a built-in one takes its place, but for the rows that others are measured against.
        episodes: How many to draw. By default they make 10,000 days, or fewer on a site and with
            short steps. With `errors="measured"` none are drawn, and the result is the replay.
        seed: Fixes the episodes.
        case: A built-in name, a path, a `Case`, a `Market`, a task's id or an environment.
        bus: By default the case's own.
        split: The days to draw from: "test", "train", "all" or a list of day numbers.
        discrete: The actions of the built-in policies, and of yours if they have no `action_space`.
        baselines: Which of "rule", "day-ahead", "full-dp", "markov-dp", "mpc", "lsmc", "safe-dp",
            "ppo" and "bound" to run; hindsight and one store's `dp` always do. By default those
            that suit the setting.
        **options: Those of `PLMP-ESS-v0`, such as `site`, `tariff` or `price_delay`. Here
            `days="all"` makes each unbroken run of days one episode, and draws them equally often.

    Returns:
        Each policy's profit and regret, in currency per day. Print it for the table.

    Examples:
        >>> import numpy as np
        >>> def against_price(observations):
        ...     return -np.sign(observations[:, 2])
        >>> result = compare({"mine": against_price}, episodes=100, baselines=["rule"])
        >>> list(result.profit)
        ['rule', 'dp', 'mine', 'hindsight']
        >>> bool(result.regret["mine"].min() >= 0)
        True
    """
    if episodes is not None:
        check_episodes(episodes)
    setting = Setting.of(case, bus, discrete, dict(options))
    given_days = setting.options.get("days")
    if is_whole_runs := isinstance(given_days, str) and given_days == "all":
        setting = setting._replace(case=as_market(setting.case))
        setting.options["days"] = max(map(len, runs_of(setting.case.case.split_days(split))))
    spec = setting.spec(split)
    rng = seeded(seed)

    own = adapt_all(policies, spec, reserved=_YARDSTICKS)
    names = default_row_names(spec, setting.task) if baselines is None else baselines
    built_in = BuiltInRows(spec, names, taken=own, must_apply=baselines is not None)

    results = []
    if spec.options.errors == "drawn":
        drawn, days = _drawn(spec, split, rng, episodes, is_whole_runs=is_whole_runs)
        rows = built_in.adapters | own
        settings = recorded(spec, split, seed)
        results.append(_compare(spec, rows, drawn, days, settings, has_bound=built_in.has_bound))
    if spec.case.measurements is not None:
        measured = spec.changed(spec.discrete, errors="measured")
        is_by_month = spec.options.has_peak_charge and given_days is None
        replayed = measured.sampler(split).each_day(cut="months" if is_by_month else "days")
        days = sum(len(each) * each.days for each in replayed)
        rows = built_in.for_replay(measured) | own
        results.append(_compare(measured, rows, replayed, days, recorded(measured, split, seed)))

    notes = built_in.notes + on_rewards(case) + notes_on(own.values(), spec, split)
    notes += dict.fromkeys(note for result in results for note in result.notes)
    if isinstance(split, str) and split != "all" and not spec.case.has_test_days:
        notes.append("The case is too short to hold out days, so training and test share them all.")
    replay = results[1] if len(results) > 1 else None
    return replace(results[0], notes=tuple(notes), replay=replay, per_year=results[-1].per_year)


def _reference(options: Options, rows: Collection[str], *, has_bound: bool) -> str | None:
    """The row that no policy can be expected to beat, if one runs. It is a score of 100."""
    if options.has_peak_charge:
        return "hindsight"
    if options.errors == "measured":
        return None
    is_markov = options.days == 1 and options.correlation == 0 and not options.price_delay
    if is_markov and "safe-dp" in rows:
        return "safe-dp"
    if has_bound:
        return "bound"
    is_optimal = is_markov and options.limits != "observe"
    return "full-dp" if is_optimal and "full-dp" in rows else None


def _drawn(
    spec: EnvironmentSpec,
    split: Split,
    rng: np.random.Generator,
    episodes: int | None,
    *,
    is_whole_runs: bool,
) -> tuple[Iterable[Episodes], int]:
    """The episodes, in batches that bound the memory, and their number of days."""
    usual_days: float = min(_USUAL_DAYS, _USUAL_STEPS // spec.case.steps)
    if spec.devices > 1 or spec.options.has_peak_charge:
        usual_days = _USUAL_PROGRAM_STEPS / spec.case.steps / max(spec.devices / 10, 1)

    def sizes(count: int, days: int) -> list[int]:
        at_once = _STEPS_AT_ONCE // (days * spec.case.steps * spec.devices)
        at_once = min(max(at_once, 1), _USUAL_DAYS)
        return [min(at_once, count - start) for start in range(0, count, at_once)]

    if is_whole_runs:
        sampler = spec.sampler(split)
        runs = runs_of(sampler.split_days)
        days = sum(map(len, runs))
        rounds = math.ceil(episodes / len(runs) if episodes else usual_days / days)
        by_size = (sampler.each_day(rng, rounds=size) for size in sizes(rounds, days))
        return chain.from_iterable(by_size), rounds * days
    days = spec.options.days
    count = episodes or math.ceil(usual_days / days)
    return (draw(spec, split, rng, size) for size in sizes(count, days)), count * days


def _compare(
    spec: EnvironmentSpec,
    adapters: Mapping[str, PolicyAdapter],
    batches: Iterable[Episodes],
    days: int,
    settings: dict[str, Any],
    *,
    has_bound: bool = False,
) -> Comparison:
    """One table: of the drawn episodes, or of the replay. `days` are those of all the batches."""
    title = "Comparing" if spec.options.errors == "drawn" else "Replaying"
    with progress(title, days * spec.case.steps * (len(adapters) + 1 + has_bound)) as advance:
        extras = {"hindsight": True, "penalties": has_bound, "bound": has_bound}
        tally = Tally(spec, play(spec, batches, adapters, advance, **extras))

    fields: dict[str, Any] = {}
    for key in ("profit", *BY_POLICY_IF_ANY, *SHARED_IF_ANY):
        by_row = {name: values[:, 0] for name, values in tally.by_episode(key).items()}
        fields[key] = by_row.get(SHARED, by_row or None)
    notes = []
    if has_bound and is_clearly_above(fields["bound"], fields["profit"]["hindsight"]):
        # No penalty at all gives a bound too. Where excess is common, that can be the lower one.
        fields["bound"] = fields["profit"]["hindsight"]
        fields["luck"] = {name: 0 * values for name, values in fields["luck"].items()}
        notes.append("The bound is hindsight's profit, as the penalties only raised it here.")
    if tally.cut_short:
        notes.append(
            f"In {counted(tally.cut_short, 'episode')} the search for hindsight's plan reached its "
            "time limit. Its profit there is the solver's upper bound."
        )
    if fields["excess_mwh"] and fields["excess_mwh"]["hindsight"].max() > _NO_EXCESS_MWH:
        notes.append("Even hindsight has excess, so the site's limit is too small for its needs.")

    profit = tally.by_step_of_day("profit")
    energy = tally.by_step_of_day("energy")
    return Comparison(
        cumulative_regret={name: np.cumsum(profit["hindsight"] - x) for name, x in profit.items()},
        state_of_charge={name: x / spec.capacity_mwh.sum() for name, x in energy.items()},
        day=tally.first_days,
        days=tally.days,
        settings=settings | {"reference": _reference(spec.options, adapters, has_bound=has_bound)},
        notes=tuple(notes),
        labels={name: each.label for name, each in adapters.items() if each.label},
        per_year=tally.per_year(),
        **fields,
    )
