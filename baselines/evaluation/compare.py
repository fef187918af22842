"""`compare`: every policy on the same episodes, measured against perfect foresight."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from baselines.bound import Bound
from baselines.evaluation.adapter import PolicyAdapter, PolicyLike, adapt_all
from baselines.evaluation.comparison import Comparison
from baselines.evaluation.notes import notes_on
from baselines.evaluation.rows import BuiltInRows, at_zero_cost, default_row_names, with_summary
from baselines.evaluation.setting import Setting, recorded
from baselines.evaluation.tally import Tally, check_episodes, play
from plmp_gym.checks import seeded
from plmp_gym.envs.assembly import CaseLike, as_market
from plmp_gym.envs.options import EnvironmentOptions
from plmp_gym.envs.scenarios import Episodes, ErrorModel, Sampler
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.progress import progress
from plmp_gym.timeline import runs_of

_USUAL_DAYS = 10_000
_USUAL_STEPS = 480_000
_USUAL_PROGRAM_STEPS = 7_000
"""Where `mpc` solves a program at each step, for a few devices."""
_STEPS_AT_ONCE = 2_400_000
"""Over all episodes and devices of a batch."""
_BY_POLICY = (
    "profit",
    "luck",
    "cost",
    "violation",
    "bill",
    "peak_mw",
    "excess_mwh",
    "curtailed_mwh",
)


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
            like a built-in one takes its place, unless others are measured against that row.
        episodes: How many to draw. By default they make 10,000 days, or fewer on a site and with
            short steps. With `errors="measured"`, each day runs once instead.
        seed: Fixes the episodes.
        case: A built-in name, a path, a `Case`, a `Market`, a task's id or an environment.
        bus: By default the case's own.
        split: The days to draw from: "test", "train", "all" or a list of day numbers.
        discrete: The actions of the built-in policies, and of yours if they have no `action_space`.
        baselines: Which of "rule", "day-ahead", "full-dp", "markov-dp", "mpc", "lsmc", "safe-dp",
            "ppo" and "bound" to run; hindsight and one store's `dp` always do. By default all that
            apply, but "day-ahead" only with a bill, "markov-dp" and "bound" only with
            `forecast="updated"` or measurements, "lsmc" only with autoregressive errors or several
            devices, and "safe-dp" only on its task.
        **options: Those of `PLMP-ESS-v0`, such as `site`, `tariff` or `price_delay`. Here
            `days="all"` makes each unbroken run of days one episode.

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
    is_whole_runs = isinstance(given_days, str) and given_days == "all"
    if is_whole_runs:
        setting = setting._replace(case=as_market(setting.case))
        setting.options["days"] = max(map(len, runs_of(setting.case.case.split_days(split))))
    spec = setting.spec(split)
    cut = "runs" if is_whole_runs else "days"
    replay_cut = "months" if spec.options.has_peak_charge and given_days is None else cut
    rng = seeded(seed)

    is_chosen = baselines is not None
    if baselines is None and setting.task and setting.task.reference == "safe-dp":
        baselines = [*default_row_names(spec), "safe-dp"]
    own = adapt_all(policies, spec, reserved=["hindsight", "dp", "bound", _optimum(spec, setting)])
    built_in = BuiltInRows(spec, baselines, taken=own, must_apply=is_chosen)
    adapters = built_in.adapters | own
    reference = _optimum(spec, setting)
    if reference not in (*adapters, "hindsight"):
        reference = None
    if built_in.has_bound and not (setting.task and reference):
        reference = "bound"

    replayed = []
    if spec.case.measurements is not None:
        measured = ErrorModel(spec.market, spec.options.correlation, "measured")
        replayed = Sampler(measured, split, spec.options.days).each_day(cut=replay_cut)
    is_drawn = spec.options.errors == "drawn"
    drawn_days, drawn = (
        _drawn(spec, spec.sampler(split), rng, episodes, cut) if is_drawn else (0, [])
    )

    replayed_days = sum(len(batch) * batch.days for batch in replayed)
    passes = len(adapters) + 1
    settings = recorded(spec, split, seed)
    results = []
    with progress(
        "Comparing", drawn_days * (passes + built_in.has_bound) + replayed_days * passes
    ) as advance:
        if is_drawn:
            own_settings = settings | {"reference": reference}
            results.append(
                _compare(spec, adapters, drawn, own_settings, advance, has_bound=built_in.has_bound)
            )
        if replayed:
            own_settings = settings | {"reference": None, "errors": "measured"}
            results.append(
                _compare(spec, adapters, replayed, own_settings, advance, has_bound=False)
            )

    notes = built_in.notes + notes_on(own.values(), spec, split)
    notes += dict.fromkeys(note for result in results for note in result.notes)
    if isinstance(split, str) and split != "all" and not spec.case.has_test_days:
        notes.append("The case is too short to hold out days, so training and test share them all.")
    replay = results[1] if len(results) > 1 else None
    return replace(results[0], notes=tuple(notes), replay=replay, per_year=results[-1].per_year)


def _optimum(spec: EnvironmentSpec, setting: Setting) -> str | None:
    """The row that stands for the best policy, if one does."""
    options = spec.options
    if setting.task and setting.task.reference not in ("best", "bound"):
        return setting.task.reference
    is_known = options.errors == "drawn" and options.correlation == 0 and not options.price_delay
    is_one_day = options.days == 1 and spec.devices == 1 and not options.has_peak_charge
    return "full-dp" if is_known and is_one_day and options.limits != "observe" else None


def _drawn(
    spec: EnvironmentSpec,
    sampler: Sampler,
    rng: np.random.Generator,
    episodes: int | None,
    cut: str,
) -> tuple[int, Iterable[Episodes]]:
    """The number of days to be played, and their episodes in batches that bound the memory."""
    usual_days: float = min(_USUAL_DAYS, _USUAL_STEPS // spec.case.steps)
    if spec.devices > 1 or spec.options.has_peak_charge:
        usual_days = _USUAL_PROGRAM_STEPS / spec.case.steps / max(spec.devices / 10, 1)
    if cut == "runs":
        runs = runs_of(sampler.split_days)
        days = sum(map(len, runs))
        rounds = math.ceil(episodes / len(runs) if episodes else usual_days / days)
        return rounds * days, sampler.each_day(rng, rounds=rounds, cut=cut)
    count = episodes or math.ceil(usual_days / spec.options.days)
    at_once = min(max(_STEPS_AT_ONCE // (spec.length * spec.devices), 1), _USUAL_DAYS)

    def batches() -> Iterator[Episodes]:
        for start in range(0, count, at_once):
            yield sampler.draw(rng, min(at_once, count - start))

    return count * spec.options.days, batches()


def _compare(
    spec: EnvironmentSpec,
    adapters: Mapping[str, PolicyAdapter],
    batches: Iterable[Episodes],
    settings: dict[str, Any],
    advance: Callable[[int], None],
    *,
    has_bound: bool,
) -> Comparison:
    within = at_zero_cost(spec)
    bound = Bound(within, [each.owner for each in adapters.values()]) if has_bound else None
    plain = with_summary(within)
    tally = Tally(spec)
    initial_mwh = 0.0
    cut_short = 0
    for batch in batches:
        played = play(
            plain,
            batch,
            adapters,
            hindsight=True,
            penalties=bound,
            bound=has_bound,
            advance=advance,
        )
        tally.add(batch, played)
        cut_short += played.cut_short
        outlook, rows = plain.outlook(batch)
        initial = np.full((len(batch), spec.devices), outlook.initial[rows % len(outlook.initial)])
        initial_mwh += initial.sum()

    fields: dict[str, Any] = {}
    for key in _BY_POLICY:
        fields[key] = {name: values[:, 0] for name, values in tally.by_episode(key).items()} or None
    for key in "bound", "uncontrolled_bill":
        fields[key] = next((values[:, 0] for values in tally.by_episode(key).values()), None)
    notes = []
    if cut_short:
        notes.append(
            f"In {cut_short:,} episodes the search for hindsight's plan reached its time limit. "
            "Its profit there is the solver's upper bound."
        )
    if fields["excess_mwh"] and fields["excess_mwh"]["hindsight"].max() > 1e-9:
        notes.append("Even hindsight has excess, so the site's limit is too small for its needs.")

    step_profit = tally.by_step_of_day("profit")
    capacity_mwh = spec.capacity_mwh.sum()
    return Comparison(
        cumulative_regret={
            name: np.cumsum(step_profit["hindsight"] - own) for name, own in step_profit.items()
        },
        state_of_charge={
            name: np.append(
                initial_mwh / len(tally.days) if spec.options.days == 1 else energy[-1], energy
            )
            / capacity_mwh
            for name, energy in tally.by_step_of_day("energy").items()
        },
        day=tally.first_days,
        days=tally.days,
        settings=settings,
        notes=tuple(notes),
        labels={name: each.label for name, each in adapters.items() if each.label},
        per_year=tally.per_year(),
        **fields,
    )
