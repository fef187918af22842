"""What the policies share that read the day's market, and so must be told the day."""

import warnings
from abc import abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.policy import StepwisePolicy
from baselines.solvers.price_curves import with_curve
from baselines.solvers.problem import DayProblem
from baselines.solvers.value_iteration import Recursion
from plmp_gym.arrays import BoolArray, FloatArray, IntArray
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError, PLMPWarning
from plmp_gym.problem import Stage, Value

_AFTER_RESET = 'After each reset, call begin_episodes(info["day"]).'


class DayAwarePolicy(StepwisePolicy):
    """A policy that is told each episode's day, and checks it against the observations."""

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._prices = self._prosumer.prices
        self._problem = DayProblem(self._prosumer)
        self._days = np.empty(0, int)
        self._next_step = -1

    def begin_episodes(self, days: ArrayLike) -> None:
        """Tell the policy which days begin. Call this after each reset.

        Args:
            days: `info["day"]`: one day, or one for each observation of a batch.

        Examples:
            >>> import gymnasium as gym
            >>> from baselines import ModelPredictive
            >>> env = gym.make("PLMP-ESS-v0")
            >>> policy = ModelPredictive(env)
            >>> observation, info = env.reset(seed=0)
            >>> policy.begin_episodes(info["day"])
            >>> policy.predict(observation)[0].shape
            (1,)
        """
        self._days = self._prosumer.market.case.check_days(days).ravel()
        self._next_step = -1

    def _check_fit(self, spec: EnvironmentSpec) -> None:
        own = self._prices
        for other in {each.prices for each in spec.prosumers}:
            if own.delta.shape != other.delta.shape or not np.allclose(own.delta, other.delta):
                raise PLMPError(
                    f"It plans for bus {own.bus} of case {own.market.case.name!r}, whose prices "
                    "are not those played here. Pass its own `case` and `bus`."
                )

    def _shares(self, seen: Reading, members: BoolArray) -> FloatArray:
        return self._choose(seen, self._days_of(seen, members))

    @abstractmethod
    def _choose(self, seen: Reading, day: IntArray) -> FloatArray:
        """[batch] The share of rated power to ask for, on these days [batch]."""

    def _days_of(self, seen: Reading, members: BoolArray) -> IntArray:
        if len(self._days) != len(members):
            raise PLMPError(
                f"{type(self).__name__} reads the day's market, and knows {len(self._days)} days "
                f"for {len(members)} observations. {_AFTER_RESET}"
            )
        day = self._days[members]
        if seen.step != self._next_step or not members.all():
            self._next_step = -1
            self._check_days(seen, day)
        self._next_step = seen.step + 1
        return day

    def _check_days(self, seen: Reading, day: IntArray) -> None:
        """An episode that does not simply go on must show the forecasts of the day that is held."""
        published = self._prosumer.layout.published
        shown = seen.observations[:, published]

        def differs(days: IntArray, entries: FloatArray) -> BoolArray:
            expected = self._prosumer.table.at(seen.step, days)[:, published]
            return np.abs(expected - entries).max(axis=1) > 1e-5

        is_wrong = differs(day, shown)
        if not is_wrong.any():
            return
        name = type(self).__name__
        first = is_wrong.argmax()
        fitting = np.flatnonzero(~differs(np.arange(self._prosumer.market.case.days), shown[first]))
        if len(fitting):
            raise PLMPError(
                f"{name} plans for day {day[first]}, and the observation is of day {fitting[0]}. "
                f"{_AFTER_RESET}"
            )
        warnings.warn(
            f"{name} got forecasts that are not those of any day at its own bus and options. It "
            "plans on its own market all the same. Make it from the environment that it plays.",
            PLMPWarning,
            stacklevel=6,
        )


class Decision(NamedTuple):
    """One step of a batch of episodes that share a state grid, as `Recursion` takes it."""

    step: int
    soc: FloatArray
    stage: Stage
    after: FloatArray
    row: IntArray


class Planner(DayAwarePolicy):
    """Takes the action that is best by this step's stage and a value of the next state."""

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        if reason := delay_unsupported_reason(self._prosumer):
            raise PLMPError(reason)
        self._sees_germ = "score" in self._prosumer.layout
        self._delay = self._prosumer.layout.delay

    @abstractmethod
    def _value_after(self, seen: Reading, day: IntArray) -> tuple[FloatArray, IntArray]:
        """E V_{step+1} [state, row], and the row [batch] for each, on days that share a grid."""

    def _recursion(self, day: int) -> Recursion:
        return self._problem.recursion(day)

    def _expected_now(self, seen: Reading, day: IntArray) -> tuple[FloatArray, Value]:
        """With a delay: this step's delta price and own load [batch]. None is the mean load."""
        if not self._sees_germ:
            return np.zeros(len(day)), None
        own_load = seen["expected_own_load"][:, 0] if "own_load" in seen.layout else None
        return seen["expected"][:, 0] * self._prices.scale, own_load

    def _choose(self, seen: Reading, day: IntArray) -> FloatArray:
        shares = np.empty(len(day))
        for part, recursion, decision in self._decisions(seen, day):
            shares[part] = recursion.best_action(*decision)
        return shares

    def _decisions(
        self, seen: Reading, day: IntArray
    ) -> Iterator[tuple[IntArray | slice, Recursion, Decision]]:
        """For each state grid among the days: where its episodes stand, and what they face."""
        stage = self._stage(seen, day)
        for alike, part in self._problem.by_grid(day):
            own = seen if isinstance(part, slice) else Reading(seen.observations[part], seen.layout)
            after, row = self._value_after(own, day[part])
            decision = Decision(seen.step, own.state_of_charge, stage.select(part), after, row)
            yield part, self._recursion(alike), decision

    def _stage(self, seen: Reading, day: IntArray) -> Stage:
        """[batch] This step's."""
        problem = self._problem
        if self._delay:
            return problem.stage(day, seen.step, *self._expected_now(seen, day))
        stage = stage_as_seen(problem, seen, day)
        if problem.inference is None:
            return stage
        return with_curve(stage, problem.inference.curve(seen, day))


def stage_as_seen(problem: DayProblem, seen: Reading, day: IntArray) -> Stage:
    """[batch] This step's stage at the price, the own load and the envelope that are shown."""
    delta_price = seen.price * problem.prosumer.prices.scale
    own_load = seen["own_load"][:, 0] if "own_load" in seen.layout else None
    envelope = seen.envelope if problem.reads_envelope else None
    return problem.stage(day, seen.step, delta_price, own_load, envelope)


def delay_unsupported_reason(prosumer: Prosumer) -> str | None:
    """Why a planner cannot act under this prosumer's `price_delay`, if it cannot."""
    delay = prosumer.layout.delay
    if delay > 1:
        return f"It acts on the expected price only for price_delay=1, not {delay}."
    if delay and (prosumer.has_envelope or prosumer.options.price_impact):
        return "With price_delay, it plans only for a price taker without `limits`."
    return None
