"""`diagnose`: where a policy loses money, read off the optimal action values Q*.

At each state that the policy visits, its loss is the optimal advantage of its action, negated:

    loss_t = V*(s_t) − Q*(s_t, a_t),    V*(s) = max_a Q*(s, a)

By the performance difference lemma (Kakade and Langford, 2002), a day's losses add up, in
expectation, to the optimum's expected profit less the policy's. Unlike regret against perfect
foresight, they hold nothing that no policy could have earned.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Unpack

import gymnasium as gym
import numpy as np

from baselines.dp import FullDynamicProgramming, MarkovDynamicProgramming, markov_unsupported_reason
from baselines.evaluation.adapter import PolicyAdapter, PolicyLike
from baselines.evaluation.diagnosis import Diagnosis
from baselines.evaluation.notes import notes_on, on_rewards
from baselines.evaluation.playing import draw, parts_by_day
from baselines.evaluation.rows import ROWS, built_in_adapter
from baselines.evaluation.setting import Setting, recorded
from baselines.evaluation.tally import check_episodes
from baselines.hindsight import outcomes_in
from plmp_gym.arrays import FloatArray
from plmp_gym.checks import seeded
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.assembly import CaseLike
from plmp_gym.envs.options import EnvironmentOptions
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.simulator import Simulator
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError
from plmp_gym.progress import progress

_USUAL_DAYS = 2000
_MAX_STEPS = 20_000_000
"""Episodes × steps. Each step's loss, state and actions are kept."""

Optimum = FullDynamicProgramming | MarkovDynamicProgramming


def diagnose(
    policy: PolicyLike,
    episodes: int | None = None,
    seed: int = 0,
    case: CaseLike | gym.Env[Any, Any] | gym.vector.VectorEnv[Any, Any, Any] = "balancing",
    *,
    bus: int | None = None,
    split: str | Sequence[int] = "test",
    discrete: bool = False,
    **options: Unpack[EnvironmentOptions],
) -> Diagnosis:
    """Find the steps, the states and the kinds of mistake at which a policy loses money.

    It needs Q*. So on a case with measurements it draws AR(1) errors, and it refuses several
    devices, a peak charge, `limits="observe"`, measured or autoregressive errors, `price_delay`,
    and persistent errors without `forecast="updated"`. With several `days`, Q* is an estimate.

    Args:
        policy: Anything that `compare` takes, or the name of a built-in row, such as "rule".
        episodes: How many to draw; by default those of 2,000 days.
        seed: Fixes the episodes. A few thousand are the same as in `compare`.
        case: A built-in name, a path, a `Case`, a `Market`, a task's id or an environment.
        bus: By default the case's own.
        split: The days to draw from: "test", "train", "all" or a list of day numbers.
        discrete: The actions of the optimum, and of your policy if it has no `action_space`.
        **options: Those of `PLMP-ESS-v0`.

    Returns:
        The loss at each step of each episode, in currency. Print it for a summary.

    Examples:
        >>> import numpy as np
        >>> def timid(observations):
        ...     return -0.3 * np.sign(observations[:, 2])
        >>> diagnosis = diagnose(timid, episodes=100)
        >>> diagnosis.table(by="mistake")["loss"].idxmax()
        'too little'
    """
    setting = Setting.of(case, bus, discrete, dict(options))
    spec = usual = setting.spec(split)
    notes = on_rewards(case)
    if usual.options.is_autoregressive and options.get("correlation") is None:
        spec = usual.changed(usual.discrete, correlation=tuple(usual.prosumers[0].correlation))
        notes.append(
            'The errors are drawn as AR(1), correlation="ar1", since Q* is not known under the '
            "autoregression."
        )
    if spec.options.days > 1:
        notes.append(
            "Over several days, the rolling dynamic program's values are an estimate of Q*."
        )
    if episodes is None:
        episodes = math.ceil(_USUAL_DAYS / spec.options.days)
    check_episodes(episodes, _MAX_STEPS // spec.length)
    _check_known(spec)
    batch = draw(spec, split, seeded(seed), episodes)
    adapter, shown = _adapted(policy, spec, usual)
    rollout = adapter.roll_out(batch)
    action = rollout.power_mw[..., 0].T / spec.power_mw[0]

    # Three actions have no value for the continuous ones between them.
    spec = spec.changed(spec.discrete and adapter.is_discrete)
    optimum = MarkovDynamicProgramming(spec) if _persists(spec) else FullDynamicProgramming(spec)
    value, loss, optimal_action, state_of_charge = np.empty((4, *action.shape))
    with progress("Diagnosing", episodes) as advance:
        for part in parts_by_day(spec, batch):
            found = _retrace(spec, optimum, batch[part], action[part])
            value[part], loss[part], optimal_action[part], state_of_charge[part] = found
            advance(len(part))
    days = spec.options.days
    profit = rollout.profit.sum(axis=(0, 2)) / days
    price = outcomes_in(spec, batch)["price"][..., 0]
    if spec.options.tariff is not None:
        price = price + spec.prosumers[0].prices.day_ahead[batch.times.T]
    return Diagnosis(
        loss=loss,
        action=action,
        optimal_action=optimal_action,
        state_of_charge=state_of_charge,
        price=price,
        profit=profit,
        optimal_profit=value[:, 0] if days == 1 else profit + loss.sum(axis=1) / days,
        day=batch.day,
        settings=recorded(spec, split, seed) | {"day_starts": spec.case.day_starts},
        notes=(*notes, *notes_on([adapter], shown, split)),
    )


def _adapted(
    policy: PolicyLike, spec: EnvironmentSpec, usual: EnvironmentSpec
) -> tuple[PolicyAdapter, EnvironmentSpec]:
    """A policy that was trained with the usual forecast is shown that one, on the same errors."""
    if isinstance(policy, str) and policy in ROWS:
        shown = usual if policy == "ppo" else spec
        return built_in_adapter(policy, shown), shown
    with suppress(PLMPError):
        return PolicyAdapter("the policy", policy, usual), usual
    return PolicyAdapter("the policy", policy, spec), spec


def _check_known(spec: EnvironmentSpec) -> None:
    """Refuse an environment whose optimal action values are not known."""
    options = spec.options
    if spec.devices > 1 or options.has_peak_charge:
        why = "several devices, or a peak charge, make the state too large. Diagnose one alone."
    elif options.limits == "observe":
        why = 'limits="observe" puts no price on leaving the envelope. Use limits="enforce".'
    elif options.errors == "measured":
        why = 'measured errors have no known distribution. Use errors="drawn".'
    elif options.is_autoregressive:
        why = 'autoregressive errors make the state too large. Use correlation="ar1".'
    elif options.price_delay:
        why = "with price_delay the agent does not see its state. Use price_delay=0."
    elif _persists(spec) and options.forecast != "updated":
        why = 'errors persist, and only forecast="updated" shows them. Pass that, or correlation=0.'
    elif _persists(spec) and (too_large := markov_unsupported_reason(spec.prosumers[0])):
        why = too_large
    else:
        return
    raise PLMPError(
        f"A diagnosis needs the optimal action values Q*, which are not known here: {why}"
    )


def _persists(spec: EnvironmentSpec) -> bool:
    return bool(np.any(spec.prosumers[0].correlation))


def _retrace(
    spec: EnvironmentSpec, optimum: Optimum, episodes: Episodes, action: FloatArray
) -> FloatArray:
    """Follow the policy's applied actions [episode, step], and ask the optimum at each state.

    Returns:
        [(V*, loss, optimal action as applied, state of charge), episode, step]
    """
    simulator = Simulator(spec, episodes)
    optimum.begin_episodes(episodes.day, episodes.days)
    by_step = []
    for applied in action.T:
        observations = simulator.observe()[:, 0]
        best, _ = optimum.predict(observations)
        taken = _discrete_action(simulator, applied) if spec.discrete else applied
        q = optimum.action_values(observations, np.column_stack([best, taken]))
        # The state grid may rate the policy's action a hair above the optimum's own.
        value = q.max(axis=1)
        best_applied = simulator.as_applied(to_shares(best, len(episodes), spec.discrete))[:, 0]
        state_of_charge = simulator.energy[:, 0] / spec.capacity_mwh
        by_step.append([value, value - q[:, 1], best_applied, state_of_charge])
        simulator.act(applied[:, None])
    return np.moveaxis(np.array(by_step), 0, -1)


def _discrete_action(simulator: Simulator, applied: FloatArray) -> FloatArray:
    """[episode] One of 0, 1 and 2 that leads to this share of the rated power."""
    outcomes = np.hstack([simulator.as_applied(share) for share in (-1.0, 0.0, 1.0)])
    return np.abs(outcomes - applied[:, None]).argmin(axis=1)
