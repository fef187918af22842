"""How a user's policy is called.

A policy gets a batch of observations, and those of Stable-Baselines3's keywords that it takes. If
it has `batched = False`, or cannot answer a batch, it gets one observation at a time, episode after
episode. That is found out on a copy of an object, so the object itself only sees the real episodes.
"""

import inspect
from collections.abc import Callable
from copy import copy, deepcopy
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from baselines.planner import Planner
from baselines.policy import Policy
from plmp_gym.arrays import BoolArray, IntArray
from plmp_gym.errors import PLMPError

_KEYWORDS = ("deterministic", "state", "episode_start", "action_masks")


class Answered(BaseException):
    """Ends a trial, past any handler of errors."""


class PolicyCall:
    """Calls a model, a bound `predict` or a function, with those of SB3's keywords that it takes.

    Attributes:
        owner: The object behind it.
        batched: Whether it gets whole batches, or one observation at a time.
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
        self.drops_state = False
        self.has_answered = False
        self._keywords: set[str] = set()
        self._is_in_doubt = False
        self._is_trial = False

    def conventions(self, *, may_unbatch: bool) -> list["PolicyCall"]:
        """The ways of calling it that are to be tried, in order."""
        batching = [True, False] if self.batched and may_unbatch else [self.batched]
        if isinstance(self.owner, Policy) or hasattr(self.owner, "get_vec_normalize_env"):
            batching = batching[:1]  # Ours and Stable-Baselines3's are known to take batches.
        ways = []
        for batched, keywords in product(batching, _keyword_choices(self._function)):
            way = copy(self)
            way.batched = batched
            way._keywords = keywords
            ways.append(way)
        for way in ways[:-1]:
            way._is_in_doubt = True
        return ways

    def on_a_copy(self) -> "PolicyCall | None":
        """The same call on a copy of the policy, if the call is in doubt and a copy can be made."""
        if not self._is_in_doubt or inspect.isfunction(self._function):
            return None
        trial = copy(self)
        trial._is_trial = True
        try:
            trial.owner, trial._function = deepcopy((self.owner, self._function))
        except Exception:  # It may hold a lock, a file or a connection.
            return None
        return trial

    def accept(self) -> None:
        """Note that it has given a sound answer. That is all that a trial is for."""
        self.has_answered = True
        if self._is_trial:
            raise Answered

    def begin(self, first_days: IntArray, days: int) -> None:
        self._state: object = None
        self._starting = np.ones(len(first_days), bool)
        if isinstance(self.owner, Planner):
            self.owner.begin_episodes(first_days, days)
        elif hasattr(self.owner, "begin_episodes"):
            self.owner.begin_episodes(first_days)

    def actions(self, batch: Any, masks: Callable[[], BoolArray | None]) -> Any:
        """For a batch of observations, which is of one unless it is `batched`."""
        offered = {"deterministic": True, "state": self._state, "episode_start": self._starting}
        if "action_masks" in self._keywords and (allowed := masks()) is not None:
            offered["action_masks"] = allowed if self.batched else allowed[0]
        if not self.batched:
            batch = {k: v[0] for k, v in batch.items()} if isinstance(batch, dict) else batch[0]
        taken = {name: value for name, value in offered.items() if name in self._keywords}
        answer = self._function(batch, **taken)
        if isinstance(answer, tuple) and len(answer) == 2:
            answer, self._state = answer
            self.drops_state |= self._state is not None and "state" not in self._keywords
        self._starting = np.zeros_like(self._starting)
        return answer


def _keyword_choices(function: Callable[..., Any]) -> list[set[str]]:
    """The sets of keywords to try, the fullest first: what `**kwargs` passes on may take fewer."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return [set()]
    free = set(_KEYWORDS) - set(getattr(function, "keywords", ()))
    free -= {first.name for first in parameters[:1]}
    # A default other than None binds something of the caller's own to that name.
    free -= {each.name for each in parameters if each.name == "state" and not _is_unset(each)}
    named = free & {each.name for each in parameters}
    if not any(each.kind is each.VAR_KEYWORD for each in parameters):
        return [named]
    counts = range(len(_KEYWORDS), -1, -1)
    choices = [frozenset(named | (free & set(_KEYWORDS[:count]))) for count in counts]
    return [set(each) for each in dict.fromkeys(choices)]


def _is_unset(parameter: inspect.Parameter) -> bool:
    return parameter.default is None or parameter.default is parameter.empty
