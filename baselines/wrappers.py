"""Telling whether a policy sees and acts as the bare environment does, or through wrappers.

Stable-Baselines3's classes are recognised by their attributes, since importing it takes seconds.
"""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector import VectorActionWrapper, VectorObservationWrapper

from plmp_gym.envs import actions, observation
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
    """The fleet behind any wrappers and vector environments, those in other processes too."""
    *_, inner = None, *layers(env)
    if isinstance(inner, EnvironmentSpec):
        return inner
    found = getattr(inner, "__dict__", {}).get("_spec")
    if hasattr(inner, "remotes") and not (inner.closed or inner.waiting):
        # Asking one of SB3's workers for what it lacks would end it.
        found = inner.get_attr("_spec", 0)[0] if inner.has_attr("_spec") else None
    return found if isinstance(found, EnvironmentSpec) else None


def changes_inputs(layer: Any) -> bool:
    """Whether one wrapper is known to change observations or actions."""
    attributes = getattr(layer, "__dict__", {})
    if "norm_obs" in attributes:
        return bool(layer.norm_obs)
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
    names = [type(layer).__name__ for layer in layers(env) if changes_inputs(layer)]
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
    names = [type(each).__name__ for each in layers(attached_env(model)) if changes_inputs(each)]
    if names:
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
    last, features = getattr(model, "_last_obs", None), spec.layout.features
    if isinstance(last, np.ndarray) and last.shape[-1] % features == 0:
        step = (last[..., observation.TIME - features] + 1) * spec.steps / 2
        return not np.allclose(step, step.round().clip(0, spec.steps), 0, 1e-3)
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
    return spec.layout.space(), actions.space(spec.discrete)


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
        if mine is not None and not _is_same(mine, theirs, what == "actions")
    ]
    return ", and ".join(faults)


def _is_same(own: Any, offered: Any, is_action: bool) -> bool:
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
        inner, outer = wrapper.env.observation_space, wrapper.observation_space
        return bool(inner.shape == outer.shape and outer.dtype.kind == "f")
    if type(wrapper).__name__ in ("ClipAction", "RescaleAction"):
        return _is_same(wrapper.action_space, wrapper.env.action_space, True)
    return False
