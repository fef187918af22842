"""The built-in rows of a comparison: which of them play, and in which environment."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

from baselines import bound
from baselines.dp import DynamicProgramming
from baselines.evaluation.adapter import PolicyAdapter
from baselines.full_dp import FullDynamicProgramming
from baselines.markov_dp import MarkovDynamicProgramming
from baselines.mpc import ModelPredictive
from baselines.pretrained import Pretrained
from baselines.rule import RuleBased
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, suggest

BUILT_IN: dict[str, Callable[..., Any]] = {
    "rule": RuleBased,
    "dp": DynamicProgramming,
    "full-dp": FullDynamicProgramming,
    "markov-dp": MarkovDynamicProgramming,
    "mpc": ModelPredictive,
    "ppo": Pretrained,
}
_FOR_PERSISTENCE = ("markov-dp", "bound")
"""They take time, and so come unasked only where persistent errors are the subject."""
_PLANNERS = ("full-dp", "markov-dp", "mpc")
_SEE_THE_GERM = ("markov-dp", "mpc")
ZERO_COST_NOTE = (
    "The references are played with the envelope enforced. A policy that leaves it can beat them."
)


class Rows:
    """The built-in rows for an environment.

    Attributes:
        players: By name.
        has_bound: Whether the bound is to be worked out.
        notes: On the rows that are left out.
    """

    def __init__(
        self, spec: EnvironmentSpec, chosen: Sequence[str] | None, taken: Collection[str]
    ) -> None:
        """By default all that apply are `chosen`. The names `taken` are a user's."""
        names = _usual(spec) if chosen is None else _checked(chosen)
        self.players: dict[str, PolicyAdapter] = {}
        self.notes: list[str] = []
        for name in BUILT_IN:
            if name in taken or name not in (*names, "dp"):
                continue
            try:
                self.players[name] = _player(name, spec)
            except PLMPError as error:
                if chosen is not None or name not in ("ppo", "markov-dp"):
                    raise
                why = (
                    "no shipped policy was trained on this environment." if name == "ppo" else error
                )
                self.notes.append(f"There is no {name} row: {why}")
        obstacle = bound.obstacle(spec) if "bound" in names else None
        self.has_bound = "bound" in names and obstacle is None
        if obstacle and (chosen is not None or spec.options.errors == "drawn"):
            self.notes.append(f"There is no bound row. {obstacle}")
        if spec.options.limits == "observe":
            self.notes.append(ZERO_COST_NOTE)


def at_zero_cost(spec: EnvironmentSpec) -> EnvironmentSpec:
    """The environment of the references, which never leave an envelope."""
    if spec.options.limits != "observe":
        return spec
    return spec.changed(spec.discrete, limits="enforce")


def with_summary(spec: EnvironmentSpec) -> EnvironmentSpec:
    """The forecast changes what is shown, not the episodes, so the baselines keep their own."""
    return spec.changed(spec.discrete, forecast="summary")


def _usual(spec: EnvironmentSpec) -> list[str]:
    persists = spec.options.forecast == "updated" or spec.market.case.measurements is not None
    return [name for name in (*BUILT_IN, "bound") if persists or name not in _FOR_PERSISTENCE]


def _checked(chosen: Sequence[str]) -> list[str]:
    names, known = [chosen] if isinstance(chosen, str) else list(chosen), [*BUILT_IN, "bound"]
    for name in names:
        if name not in (*known, "hindsight"):
            raise PLMPError(f"There is no baseline {name!r}. {suggest(name, known)}")
    return names


def _player(name: str, spec: EnvironmentSpec) -> PolicyAdapter:
    if name in _PLANNERS:
        spec = at_zero_cost(spec)
    if spec.options.forecast == "updated" and name == "ppo":
        try:
            return PolicyAdapter(name, Pretrained(spec), spec)
        except PLMPError:
            pass  # One that was trained on the summary can still play these episodes.
    if spec.options.forecast != "updated" or name not in _SEE_THE_GERM:
        spec = with_summary(spec)
    return PolicyAdapter(name, BUILT_IN[name](spec), spec)
