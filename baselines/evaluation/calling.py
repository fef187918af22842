"""How a user's policy is called.

A policy gets a batch of observations, and those of Stable-Baselines3's keywords that it takes. If
it has `batched = False`, or cannot answer a batch, it gets one observation at a time, episode after
episode. That is found out on a copy of an object, and on a function's first call.
"""

import inspect
from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial
from typing import Any

import numpy as np

from baselines.policy import Policy
from plmp_gym.arrays import BoolArray, IntArray
from plmp_gym.errors import PLMPError

_KEYWORDS = ("deterministic", "state", "episode_start", "action_masks")


class PolicyCall:
    """Calls a model, a bound `predict` or a function, with those of SB3's keywords that it takes.

    Attributes:
        owner: The object behind it.
        batched: Whether it gets whole batches, or one observation at a time.
        is_in_doubt: Whether it has yet to show that it can answer a batch.
        drops_state: Whether it has returned a state that it does not take back.
    """

    def __init__(self, policy: Any) -> None:
        self._function = getattr(policy, "predict", policy)
        if not callable(self._function) or inspect.isclass(policy):
            raise PLMPError(
                f"It is {policy!r}. Give an SB3 model, an object with `predict`, a function of the "
                "observation, or the path of a policy's .npz file."
            )
        method = policy.func if isinstance(policy, partial) else policy
        is_predict = getattr(method, "__name__", "") == "predict"
        self.owner = getattr(method, "__self__", policy) if is_predict else policy
        self.batched = getattr(policy, "batched", getattr(self.owner, "batched", True))
        is_known = isinstance(self.owner, Policy) or hasattr(self.owner, "get_vec_normalize_env")
        self.is_in_doubt = self.batched and not is_known
        self.drops_state = False
        self._keywords = _taken(self._function, _KEYWORDS)

    def on_a_copy(self) -> "PolicyCall | None":
        """The same call on a copy of the policy, if one can be made. It shares the keywords."""
        if inspect.isfunction(self._function):
            return None
        trial = copy(self)
        try:
            trial.owner, trial._function = deepcopy((self.owner, self._function))
        except Exception:  # It may hold a lock, a file or a connection.
            return None
        return trial

    def begin(self, first_days: IntArray, days: int) -> None:
        self._state: object = None
        self._starting = np.ones(len(first_days), bool)
        if hook := getattr(self.owner, "begin_episodes", None):
            hook(first_days, **dict.fromkeys(_taken(hook, ("length",)), days))

    def actions(self, batch: Any, masks: Callable[[], BoolArray | None]) -> Any:
        """For a batch of observations, which is of one unless it is `batched`."""
        offered = {"deterministic": True, "state": self._state, "episode_start": self._starting}
        if "action_masks" in self._keywords and (allowed := masks()) is not None:
            offered["action_masks"] = allowed if self.batched else allowed[0]
        if not self.batched:
            batch = {k: v[0] for k, v in batch.items()} if isinstance(batch, dict) else batch[0]
        answer = self._answer(batch, offered)
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
            self.drops_state |= self._state is not None and "state" not in self._keywords
        self._starting = np.zeros_like(self._starting)
        return answer

    def _answer(self, batch: Any, offered: dict[str, Any]) -> Any:
        taken = {name: value for name, value in offered.items() if name in self._keywords}
        try:
            return self._function(batch, **taken)
        except TypeError as error:
            # `**kwargs` may be handed on to something that takes fewer, or that has its own.
            refused = {name for name in taken if f"argument '{name}'" in str(error)}
            if not refused:
                raise
        self._keywords -= refused
        return self._answer(batch, offered)


def _taken(function: Callable[..., Any], keywords: tuple[str, ...]) -> set[str]:
    """Those that a function takes after its first argument, by name or as `**kwargs`."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return set()
    free = set(keywords) - set(getattr(function, "keywords", ()))
    free -= {first.name for first in parameters[:1]}
    # A default other than None binds something of the caller's own to that name.
    free -= {each.name for each in parameters if each.name == "state" and not _is_unset(each)}
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    return free if takes_any else free & {each.name for each in parameters}


def _is_unset(parameter: inspect.Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty
