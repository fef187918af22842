"""What the reader of a policy's score must know about how that policy was trained."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from baselines import wrappers
from baselines.evaluation.adapter import PolicyAdapter
from baselines.policy import Policy
from baselines.pretrained import Pretrained
from baselines.weights.policy_file import describe, differences, is_same
from plmp_gym.envs.spec import EnvironmentSpec

REWARD_ADVICE = (
    "The profits here, and the optimum, are those of the unwrapped environment. To change how the "
    "prosumer is paid and get the optimum for that, pass tariff=plmp_gym.Tariff(...)."
)
_DERIVED = ("steps", "features", "spread", "mean_day_ahead", "mean_chance_up")
"""The entries of an environment's description that follow from its arguments."""


def notes_on(
    adapters: Iterable[PolicyAdapter], spec: EnvironmentSpec, split: str | Sequence[int]
) -> list[str]:
    """For a user's policies, after they have run on the days of this split."""
    notes: list[str] = []
    for adapter in adapters:
        notes += _on_environment(adapter, spec)
        notes += _on_wrappers(adapter)
        notes += _on_training_days(adapter, spec, split)
        if adapter.drops_state:
            notes.append(
                f"{adapter.name} returns a state but takes no `state`, so it plays without that "
                "memory. Pass the model itself, or take **kwargs and hand them on."
            )
    return notes


def _on_environment(adapter: PolicyAdapter, spec: EnvironmentSpec) -> Iterator[str]:
    own = wrappers.own_spec(adapter.training_env)
    if own and (other := _differences(own, spec)):
        yield f"The environment of {adapter.name} is not the one played: it has {other}."


def _on_wrappers(adapter: PolicyAdapter) -> Iterator[str]:
    on_reward = wrappers.reward_wrappers(adapter.training_env)
    if on_reward or adapter.changes_reward:
        which = " and ".join(on_reward) or "a wrapper"
        yield f"The reward of {adapter.name} is changed by {which}. {REWARD_ADVICE}"
    if adapter.wrapped:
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
    adapter: PolicyAdapter, spec: EnvironmentSpec, split: str | Sequence[int]
) -> Iterator[str]:
    case = spec.market.case
    if isinstance(split, str) and not (split == "test" and case.has_test_days):
        return  # No day was meant to be held out.
    if _learned_on_another_case(adapter, spec):
        return
    learned_on = _training_days(adapter)
    if not learned_on and adapter.training_steps:
        yield (
            f"{adapter.name} does not say on which days it was trained. Its score holds only if "
            "those were none of these. Set its `training_days` to have that checked."
        )
    scored = np.unique(case.split_days(split))
    seen = np.isin(scored, learned_on).sum()
    if seen:
        yield (
            f"{adapter.name} was trained on {seen} of the {len(scored)} days that it is scored on, "
            'so its score may be too high. Train it on other days, as with split="train".'
        )


def knows_training_days(adapter: PolicyAdapter) -> bool:
    """Whether it says on which days it learned. A built-in one that never learns needs none."""
    is_untrained = isinstance(adapter.owner, Policy) and not isinstance(adapter.owner, Pretrained)
    return is_untrained or bool(_training_days(adapter))


def _training_days(adapter: PolicyAdapter) -> list[int]:
    recorded = getattr(adapter.owner, "training_days", None)
    return [
        *(() if recorded is None else recorded),
        *(wrappers.days_of(adapter.training_env) or ()),
    ]


def _learned_on_another_case(adapter: PolicyAdapter, spec: EnvironmentSpec) -> bool:
    """Then its day numbers mean other days. A loaded SB3 model does not say."""
    own = wrappers.own_spec(adapter.training_env)
    if own is not None:
        return own.market.case.name != spec.market.case.name
    if isinstance(adapter.owner, Pretrained):
        theirs = adapter.owner.environment
        here = describe(spec)
        return not any(is_same(theirs.get(key), here[key]) for key in ("case", "mean_day_ahead"))
    return False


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
