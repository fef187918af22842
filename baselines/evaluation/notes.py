"""What the reader of a policy's score must know about how that policy was trained."""

from collections.abc import Iterable, Iterator

import numpy as np

from baselines import wrappers
from baselines.evaluation.adapter import PolicyAdapter
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.weights.policy_file import OF_PRICES, describe, differences, is_same
from plmp_gym.envs.scenarios import Split
from plmp_gym.envs.spec import EnvironmentSpec

REWARD_ADVICE = (
    "The profits here, and the optimum, are those of the unwrapped environment. To change how the "
    "prosumer is paid and get the optimum for that, pass tariff=plmp_gym.Tariff(...)."
)
_DERIVED = ("steps", "features", *OF_PRICES)
"""The entries of an environment's description that follow from its arguments."""


def notes_on(
    adapters: Iterable[PolicyAdapter],
    spec: EnvironmentSpec,
    split: Split,
    *,
    is_for_a_paper: bool = False,
) -> list[str]:
    """For a user's policies, after they have run on the days of this split.

    For a paper, even a policy that shows no sign of having learned must name its training days.
    """
    notes: list[str] = []
    for adapter in adapters:
        own = wrappers.own_spec(adapter.training_env)
        if own and (other := _differences(own, spec)):
            notes.append(
                f"The environment of {adapter.name} is not the one played: it has {other}."
            )
        notes += _on_wrappers(adapter)
        notes += _on_training_days(adapter, spec, split, is_for_a_paper=is_for_a_paper)
        if adapter.call.drops_state:
            notes.append(
                f"{adapter.name} returns a state but takes no `state`, so it plays without that "
                "memory. Pass the model itself, or take **kwargs and hand them on."
            )
    return notes


def on_rewards(env: object) -> list[str]:
    """For the environment that a user asks to be played."""
    names = wrappers.reward_wrappers(env) if wrappers.is_environment(env) else []
    return [f"The reward is changed by {' and '.join(names)}. {REWARD_ADVICE}"] if names else []


def _on_wrappers(adapter: PolicyAdapter) -> Iterator[str]:
    on_reward = wrappers.reward_wrappers(adapter.training_env)
    if on_reward or adapter.changes_reward:
        which = " and ".join(on_reward) or "a wrapper"
        yield f"The reward of {adapter.name} is changed by {which}. {REWARD_ADVICE}"
    if adapter.is_wrapped:
        return
    layers = wrappers.layers(adapter.training_env)
    unknown = [type(layer).__name__ for layer in layers if wrappers.is_foreign(layer)]
    if unknown := [name for name in unknown if name not in on_reward]:
        yield (
            f"{adapter.name} is played without {' and '.join(unknown)}. If that changes "
            "observations or actions, pass baselines.Wrapped(model, its_wrapped_env). It may also "
            f"change the reward. {REWARD_ADVICE}"
        )


def _on_training_days(
    adapter: PolicyAdapter, spec: EnvironmentSpec, split: Split, *, is_for_a_paper: bool
) -> Iterator[str]:
    if isinstance(split, str) and not (split == "test" and spec.case.has_test_days):
        return  # No day was meant to be held out.
    if _learned_on_another_case(adapter, spec):
        return
    owner = adapter.owner
    sources = getattr(owner, "training_days", None), wrappers.days_of(adapter.training_env)
    told = [days for days in sources if days is not None]
    has_learned = bool(adapter.training_steps) or isinstance(owner, Pretrained)
    if not told and (has_learned or (is_for_a_paper and not isinstance(owner, Policy))):
        yield (
            f"{adapter.name} does not say on which days it was trained or tuned. Its score holds "
            "only if those were none of these. Set its `training_days` to have that checked."
        )
    scored = np.unique(spec.case.split_days(split))
    if seen := np.isin(scored, [day for days in told for day in days]).sum():
        yield (
            f"{adapter.name} was trained on {seen} of the {len(scored)} days that it is scored on, "
            'so its score may be too high. Train it on other days, as with split="train".'
        )


def _learned_on_another_case(adapter: PolicyAdapter, spec: EnvironmentSpec) -> bool:
    """Then its day numbers mean other days. A loaded SB3 model does not say."""
    own = wrappers.own_spec(adapter.training_env)
    if own is None and not isinstance(adapter.owner, Pretrained):
        return False
    theirs = describe(own) if own else adapter.owner.environment
    here = describe(spec)
    return not any(is_same(theirs.get(key), here[key]) for key in ("case", "mean_day_ahead"))


def _differences(own: EnvironmentSpec, scored_in: EnvironmentSpec) -> str:
    """Such as "case 'voltage', not 'balancing'"."""
    theirs = describe(own)
    here = describe(scored_in.changed(own.discrete))
    different = differences(theirs, here)
    if different and theirs["case"] != here["case"]:
        different.insert(0, "case")
    arguments = [name for name in different if name not in _DERIVED]
    listed = "; ".join(f"{name} {theirs[name]!r}, not {here[name]!r}" for name in arguments)
    return listed or ("other prices" if different else "")
