"""Looking through wrappers: what they change, and which environment stands behind them.

Stable-Baselines3's classes are recognised by their attributes, since importing it takes seconds.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper, VectorRewardWrapper

from plmp_gym.envs import actions
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

Spaces = tuple[Any, Any]
"""Of one observation and of one action. None where it is not known."""

_INNER = ("venv", "env", "envs", "vec_envs", "par_env", "aec_env")
"""Where the wrappers and vector environments of Gymnasium, SB3 and SuperSuit keep the next one."""
_TRANSFORMS = (
    gym.ObservationWrapper,
    gym.ActionWrapper,
    VectorObservationWrapper,
    VectorActionWrapper,
)
_HARMLESS: dict[type, tuple[type, ...]] = {
    gym.ObservationWrapper: (gym.wrappers.FlattenObservation, gym.wrappers.DtypeObservation),
    gym.ActionWrapper: (gym.wrappers.ClipAction, gym.wrappers.RescaleAction),
}
"""Those of Gymnasium's transforms that change nothing, unless they change the space."""
_WITH_MEMORY = ("VecFrameStack", "MaxAndSkipObservation", "RepeatAction")
_KNOWN_MODULES = (
    *("gymnasium.", "stable_baselines3.", "sb3_contrib.", "pettingzoo.", "supersuit.vector."),
    *("plmp_gym.", "training.adapter"),
)


def layers(env: Any) -> Iterator[Any]:
    """An environment's wrappers, from the outside in, and then itself. Of copies, the first."""
    while env is not None:
        yield env
        if isinstance(env, gym.vector.AsyncVectorEnv):
            env = env.env_fns[0]()  # Its own copies are in other processes.
            continue
        attributes = getattr(env, "__dict__", {})
        env = next((attributes[name] for name in _INNER if name in attributes), None)
        env = next(iter(env), None) if isinstance(env, list | tuple) else env


def own_spec(env: Any) -> EnvironmentSpec | None:
    """The spec behind any wrappers and vector environments, those in other processes too."""
    if isinstance(env, EnvironmentSpec):
        return env
    found = next(iter(_innermost(env, "_spec")), None)
    return found if isinstance(found, EnvironmentSpec) else None


def days_of(env: Any) -> list[int] | None:
    """The days that an environment draws from, behind any wrappers. None if it does not say."""
    samplers = _innermost(env, "_sampler")
    return sorted({int(day) for sampler in samplers for day in sampler.split_days}) or None


def registration_of(env: Any) -> EnvSpec | None:
    """The id and the arguments that Gymnasium made it from, behind any wrappers."""
    return next(iter(_innermost(env, "spec")), None)


def _innermost(env: Any, attribute: str) -> list[Any]:
    """That attribute of the innermost environment, or of each of SB3's worker processes."""
    inner: Any = [None, *layers(env)][-1]
    if _has_workers(inner):
        # Asking a worker for what it lacks would end it.
        return inner.get_attr(attribute) if inner.has_attr(attribute) else []
    attributes = getattr(inner, "__dict__", {})
    return [attributes[attribute]] if attribute in attributes else []


def _has_workers(env: Any) -> bool:
    """Whether it is SB3's `SubprocVecEnv`, and its processes can be asked."""
    return "remotes" in getattr(env, "__dict__", {}) and not (env.closed or env.waiting)


def is_environment(given: object) -> bool:
    """Whether it is an environment of any kind, and not a wrapper's class or a function."""
    return hasattr(given, "step") and not isinstance(given, type)


def reward_wrappers(env: Any) -> list[str]:
    """The names of the wrappers that are known to change the reward by more than its scale."""
    names = []
    for layer in layers(env):
        name = type(layer).__name__
        is_declared = isinstance(layer, gym.RewardWrapper | VectorRewardWrapper)
        if is_declared or (is_foreign(layer) and "reward" in name.lower()):
            names.append(name)
    return names


def input_wrappers(env: Any, but: object = None) -> list[str]:
    """The names of those that are known to change observations or actions."""
    return [type(each).__name__ for each in layers(env) if each is not but and changes_inputs(each)]


def changes_inputs(layer: Any) -> bool:
    """Whether one wrapper is known to change observations or actions."""
    attributes = getattr(layer, "__dict__", {})
    if "norm_obs" in attributes:
        return bool(layer.norm_obs)
    if _has_workers(layer):  # Their wrappers can only be asked for by class.
        has = layer.env_is_wrapped
        return any(any(has(kind)) and not any(has(usual)) for kind, usual in _HARMLESS.items())
    if isinstance(layer, _TRANSFORMS):
        return not _is_identity(attributes.get("wrapper", layer))
    if isinstance(layer, gym.Wrapper) and misfit(spaces_of(layer), spaces_of(layer.env)):
        return True
    return any(kind.__name__ in _WITH_MEMORY for kind in type(layer).__mro__)


def is_foreign(layer: Any) -> bool:
    """Whether a wrapper is of a kind that is not known here, and so may change anything."""
    return not type(layer).__module__.startswith(_KNOWN_MODULES)


def check_unwrapped(env: Any, who: str) -> None:
    """Refuse an environment whose wrappers change what `who` would see or do."""
    if isinstance(env, EnvironmentSpec):
        return
    spec = own_spec(env)
    names = input_wrappers(env)
    if not names and spec is not None and misfit(spaces_of(env), bare_spaces(spec)):
        names = [type(env).__name__]
    if names:
        raise PLMPError(
            f"{who} works with the environment's own observations and actions, which "
            f"{' and '.join(names)} would change. Pass the environment without that wrapper, and "
            "play there. A model that needs wrappers is scored as "
            "baselines.Wrapped(model, wrappers)."
        )


def check_inputs(model: Any, spec: EnvironmentSpec, cure: str) -> None:
    """Refuse a model that did not learn on the bare environment's observations and actions."""
    if names := input_wrappers(attached_env(model)):
        raise PLMPError(f"The model was trained under {' and '.join(names)}. {cure}")
    if fault := misfit(spaces_of(model), bare_spaces(spec)):
        raise PLMPError(f"The model's spaces are not this environment's: {fault}. {cure}")
    if was_normalised(model, spec):
        raise PLMPError(f"The model shows that it was trained on normalised observations. {cure}")


def attached_env(model: Any) -> Any:
    """The environment that an SB3 model still holds, if any."""
    return model.get_env() if hasattr(model, "get_vec_normalize_env") else None


def was_normalised(model: Any, spec: EnvironmentSpec) -> bool | None:
    """What an SB3 model's saved last observation shows, and None if it shows nothing.

    A bare observation's time is one of the day's steps, and a normalised one's is not.
    """
    last = getattr(model, "_last_obs", None)
    features = spec.layout.features
    if isinstance(last, np.ndarray) and last.shape[-1] % features == 0:
        step = (last[..., spec.layout["time"].start - features] + 1) * spec.case.steps / 2
        return not np.allclose(step, step.round().clip(0, spec.case.steps), rtol=0, atol=1e-3)
    # Loading with an environment clears the last observation.
    return True if last is None and lost_vec_normalize(model) else None


def lost_vec_normalize(model: Any) -> bool:
    """Whether an on-policy model, which keeps an original observation only then, has lost one."""
    has_original = getattr(model, "_last_original_obs", None) is not None
    return (
        has_original
        and not hasattr(model, "replay_buffer")
        and model.get_vec_normalize_env() is None
    )


def bare_spaces(spec: EnvironmentSpec) -> Spaces:
    return spec.layout.space(), actions.space(spec.discrete, spec.devices)


def spaces_of(holder: Any) -> Spaces:
    """Of a model or of any kind of environment; of several agents, the first's."""
    found = []
    for name in "observation_space", "action_space":
        space = getattr(holder, name, None)
        if isinstance(holder, gym.vector.VectorEnv):
            space = getattr(holder, f"single_{name}", space)
        if callable(space) and hasattr(holder, "possible_agents"):
            space = space(holder.possible_agents[0])
        found.append(space if isinstance(space, gym.Space) else None)
    return found[0], found[1]


def misfit(own: Spaces, offered: Spaces) -> str:
    """How a policy's spaces differ from those that it is offered; empty if they don't."""
    faults = [
        f"its {what} are {_brief(mine)}, not {_brief(theirs)}"
        for what, mine, theirs in zip(("observations", "actions"), own, offered, strict=True)
        if mine is not None and not _is_same(mine, theirs, is_action=what == "actions")
    ]
    return ", and ".join(faults)


def are_another_settings(own: Spaces, bare: Spaces) -> bool:
    """Whether a policy's spaces look like those of a bare environment with other options."""
    observations, own_actions = own
    if not (isinstance(observations, Box) and isinstance(own_actions, Box | Discrete)):
        return False
    has_our_bounds = observations.high.ndim == 1 and set(observations.high) == {1, BOUND}
    is_stacked = observations.high.size % bare[0].high.size == 0
    is_rescaled = isinstance(own_actions, Box) and np.any(own_actions.low != -1)
    return has_our_bounds and not (is_stacked or is_rescaled)


def _is_same(own: Any, offered: Any, *, is_action: bool) -> bool:
    if not (isinstance(own, Box) and isinstance(offered, Box)):
        return bool(own == offered)
    if is_action and np.isinf([own.low, own.high]).all():
        return own.low.size == offered.low.size  # The environment clips, as ClipAction does.
    return own.shape == offered.shape and np.allclose(
        [own.low, own.high], [offered.low, offered.high]
    )


def _brief(space: Any) -> str:
    if isinstance(space, Box):
        return f"{space.shape} from {space.low.min():g} to {space.high.max():g}"
    return str(space) if isinstance(space, Discrete) else f"a {type(space).__name__}"


def _is_identity(wrapper: Any) -> bool:
    """Some of Gymnasium's own transforms change nothing here, such as flattening or clipping."""
    if type(wrapper).__name__ in ("FlattenObservation", "DtypeObservation"):
        inner = wrapper.env.observation_space
        outer = wrapper.observation_space
        return bool(inner.shape == outer.shape and outer.dtype.kind == "f")
    if type(wrapper).__name__ in ("ClipAction", "RescaleAction"):
        return _is_same(wrapper.action_space, wrapper.env.action_space, is_action=True)
    return False
