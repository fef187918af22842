"""What the policies share that plan on the market: following episodes, and the rolling horizon.

A planner solves one horizon at each publication; see `solvers.horizon`. What it keeps of that is
its *plan*. Until the next publication, it acts on the plan and on what it observes.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from baselines.following import Follower
from baselines.policy import Policy
from baselines.reading import Reading
from baselines.solvers.horizon import Horizon, horizon_of, publications
from baselines.solvers.problem import Problem
from baselines.solvers.value_iteration import Menus, Recursion
from plmp_gym.arrays import Array, FloatArray, IntArray, grouped
from plmp_gym.checks import check_count
from plmp_gym.envs.actions import from_shares
from plmp_gym.envs.scenarios import Episodes, check_first_days
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

_MOST_KEPT_BYTES = 300_000_000
"""Beyond so many in its plans, a planner forgets those that it has not used for longest."""
PlanT = TypeVar("PlanT")


@dataclass(eq=False)
class Group(Generic[PlanT]):
    """Those of some observations that share their horizon."""

    part: IntArray
    horizon: Horizon
    plan: PlanT
    start: int
    """The episode's step at which the horizon begins."""
    memo: Any = None
    """What a planner wants to remember of these very episodes, until the next publication."""


class Situation(NamedTuple, Generic[PlanT]):
    """The observations of one step."""

    members: IntArray
    """Where they stand in the batch."""
    seen: Reading
    step: int
    times: IntArray
    """[batch]"""
    groups: list[Group[PlanT]]


class Planner(Policy, Generic[PlanT]):
    """A policy that is told each episode's first day, and plans on the published market."""

    _must_be_told = True

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        self._problem = Problem(self._prosumer)
        self._delay = self._spec.layout.delay
        self._sees_germ = "score" in self._spec.layout
        self._follower = Follower(
            self._prosumer, type(self).__name__, must_be_told=self._must_be_told
        )
        self._plans: dict[object, tuple[PlanT, int]] = {}
        """By horizon: the plan, and its size in bytes."""
        self._publications: dict[int, IntArray] = {}
        self._latest: tuple[object, list[Group[PlanT]]] = (None, [])

    def begin_episodes(self, days: ArrayLike, length: int | None = None) -> None:
        """Tell the policy which days begin. Call this after each reset.

        Args:
            days: `info["day"]`: one day, or one for each observation of a batch.
            length: The episodes' number of days, if it is not that of the policy's environment.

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
        length = self._spec.options.days if length is None else length
        check_count("length", length)
        self._follower.begin(check_first_days(self._spec.market, days, length).ravel(), length)
        self._latest = (None, [])

    @abstractmethod
    def _solve(self, horizon: Horizon) -> PlanT: ...

    @abstractmethod
    def _powers(self, now: Situation[PlanT]) -> FloatArray:
        """[batch, device] The powers to ask for, in MW."""

    def _check_fit(self, spec: EnvironmentSpec) -> None:
        own = self._prosumer.prices
        for other in {each.prices for each in spec.prosumers}:
            if own.delta.shape != other.delta.shape or not np.allclose(own.delta, other.delta):
                raise PLMPError(
                    f"It plans for bus {own.bus} of case {own.market.case.name!r}, whose prices "
                    "are not those played here. Pass its own `case` and `bus`."
                )

    def _actions(self, observations: FloatArray) -> Array:
        power = np.zeros((len(observations), self._spec.devices))
        for now in self._situations(observations):
            power[now.members] = self._powers(now)
        return from_shares(power / self._prosumer.power_mw, self._spec.discrete)

    def _situations(self, observations: FloatArray) -> Iterator[Situation[PlanT]]:
        follower = self._follower
        under_way = follower.follow(observations)
        for step, members in grouped(np.where(under_way, follower.steps, -1)):
            if step >= 0:
                own = observations if len(members) == len(observations) else observations[members]
                first_days = follower.first_days[members]
                groups = self._groups(first_days, follower.days, step)
                times = first_days * self._spec.case.steps + step
                yield Situation(members, Reading(own, self._prosumer), step, times, groups)

    def _groups(self, first_days: IntArray, days: int, step: int) -> list[Group[PlanT]]:
        """The plans in force at a step of some episodes."""
        if days not in self._publications:
            self._publications[days] = publications(self._spec.case, days)
        starts = self._publications[days]
        place = np.searchsorted(starts, step, "right")
        steps = range(starts[place - 1], starts[place])
        key = (steps, days, first_days.tobytes())
        if self._latest[0] != key:
            distinct_days, parts = zip(*grouped(first_days), strict=True)
            envelope_price = self._problem.envelope_price
            horizons = horizon_of(
                self._prosumer, np.array(distinct_days), days, steps, envelope_price
            )
            by_horizon = zip(parts, horizons, strict=True)
            groups = [Group(part, each, self._plan(each), steps.start) for part, each in by_horizon]
            self._latest = (key, groups)
        return self._latest[1]

    def _rolling(self, episodes: Episodes) -> Iterator[tuple[range, PlanT]]:
        """For episodes with one first day, the steps between publications and the plan for them."""
        for start, stop in pairwise(publications(self._spec.case, episodes.days).tolist()):
            (group,) = self._groups(episodes.day[:1], episodes.days, start)
            yield range(start, stop), group.plan

    def _plan(self, horizon: Horizon) -> PlanT:
        kept = self._plans
        if horizon.key in kept:
            kept[horizon.key] = kept.pop(horizon.key)
        else:
            while sum(size for _, size in kept.values()) > _MOST_KEPT_BYTES:
                del kept[next(iter(kept))]
            plan = self._solve(horizon)
            kept[horizon.key] = (plan, _size_of(plan) + 2 * horizon.stages.nbytes)
        return kept[horizon.key][0]

    def _as_seen(self, now: Situation[PlanT]) -> Array:
        """[batch] The outcomes that are shown, which under a delay are those of an earlier step."""
        seen = now.seen
        envelope = seen.envelope if self._problem.reads_envelope else None
        outcomes = self._problem.outcomes(now.times, seen.price, seen.own_load, envelope)
        if "own_pv" in seen.layout:
            outcomes["curtailable"] = seen.power_mw("own_pv")[:, 0]
        return outcomes

    def _this_step(self, now: Situation[PlanT]) -> Array:
        """[batch] Its outcomes, or under a delay what the observation lets one expect of them."""
        seen = now.seen
        if not self._delay:
            return self._as_seen(now)
        if not self._sees_germ:
            return self._problem.outcomes(now.times, 0.0)
        price = seen["expected"][:, 0] * self._prosumer.prices.scale
        own_load = seen.power_mw("expected_own_load")[:, 0] if "own_load" in seen.layout else None
        return self._problem.outcomes(now.times, price, own_load)

    def _curves(self, now: Situation[PlanT]) -> Menus | None:
        """[batch, option] Under redispatch, this step's prices as far as they can be inferred."""
        if self._problem.inference is None:
            return None
        return self._problem.inference.curve(now.seen, now.times).menus(self._prosumer.unit_mw)


class Decision(NamedTuple):
    """One step of one store in some episodes, as `Recursion` takes it."""

    step: int
    energy: FloatArray
    outcomes: Array
    after: FloatArray
    curves: Menus | None


class ValuePlanner(Planner[PlanT]):
    """Takes one store's power that is best by this step's cost and a value of the next energy."""

    def _known(self, now: Situation[PlanT]) -> FloatArray | None:
        """[batch, ...] What the value depends on, beside the energy."""
        return None

    @abstractmethod
    def _value_after(
        self, plan: PlanT, step: int, known: Any, outcomes: Array
    ) -> tuple[Recursion, FloatArray, Array]:
        """The recursion, E V_{step+1} [batch or 1, state], and the outcomes to act on."""

    def _powers(self, now: Situation[PlanT]) -> FloatArray:
        power = np.empty((len(now.members), 1))
        for part, recursion, decision in self._decisions(now):
            power[part, 0] = recursion.best_powers(*decision)
        return power

    def _decisions(self, now: Situation[PlanT]) -> Iterator[tuple[IntArray, Recursion, Decision]]:
        outcomes = self._this_step(now)
        curves = self._curves(now)
        known = self._known(now)
        energy = now.seen.energy[:, 0]
        for group in now.groups:
            part = group.part
            step = now.step - group.start
            own = None if known is None else known[part]
            recursion, after, faced = self._value_after(group.plan, step, own, outcomes.take(part))
            own_curves = curves and curves.at(part)
            yield part, recursion, Decision(step, energy[part], faced, after, own_curves)


def check_delay(spec: EnvironmentSpec) -> None:
    """Refuse a `price_delay` under which a planner cannot act on the expected price."""
    delay = spec.layout.delay
    if delay > 1:
        raise PLMPError(f"It acts on the expected price only for price_delay=1, not {delay}.")
    if delay and (spec.options.limits != "ignore" or spec.options.price_impact):
        raise PLMPError("With price_delay, it plans only for a price taker without `limits`.")


def check_one_store(spec: EnvironmentSpec) -> None:
    """Refuse a site whose state is more than one store's energy."""
    if spec.devices > 1 or spec.options.has_peak_charge:
        raise PLMPError(
            "A dynamic program needs one device and no peak charge. Use mpc, or for several "
            "devices lsmc."
        )


def _size_of(plan: object) -> int:
    """The bytes in the arrays that it holds, alone or in lists."""
    held = [each if isinstance(each, list) else [each] for each in vars(plan).values()]
    return sum(getattr(item, "nbytes", 0) for items in held for item in items)
