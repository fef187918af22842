"""The three dynamic programs. They run one recursion, on three models of the later steps.

| row | the later steps |
|---|---|
| `dp` | independent, with the two-point price of Austnes et al. |
| `full-dp` | independent, each with its whole distribution |
| `markov-dp` | AR(1) in the germ's normal scores, or in the price's |

Each knows this step's price, and takes the action with the highest profit plus expected value of
the next state (see `solvers.value_iteration`).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from baselines.planner import Decision, PlanT, Situation, ValuePlanner, check_delay, check_one_store
from baselines.reading import Reading
from baselines.solvers.horizon import Horizon, horizon_of
from baselines.solvers.markov import GermValue, PriceValue
from baselines.solvers.problem import Problem
from baselines.solvers.value_iteration import Menus, Recursion
from plmp_gym.arrays import Array, FloatArray, IntArray
from plmp_gym.checks import NOT_NEGATIVE, check_number
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.prices import paid_for_losses
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.envs.scenarios import check_first_days
from plmp_gym.errors import PLMPError
from plmp_gym.meter import Rates, give_way

_FEW_STATES = 20
_MOST_STEPS = 288


@dataclass(frozen=True, eq=False)
class IndependentValue:
    """A horizon's V [step + 1][1, state], where no step tells anything of the next."""

    recursion: Recursion
    values: list[FloatArray]

    def after(self, step: int, known: object = None) -> FloatArray:
        return self.values[step + 1]


class DynamicProgramming(ValuePlanner[IndependentValue]):
    """The row `dp`: the paper's dynamic program, from the observation alone.

    Each later delta price is up with probability q = Pr(π_Δ > 0), at E|π_Δ| / 2q, or else down, at
    −E|π_Δ| / 2(1 − q). The later own load is its mean. The policy allows for the device and the
    tariff, takes prices as given, and ignores envelopes.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with Stable-Baselines3's `predict`.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import DynamicProgramming
        >>> env = gym.make("PLMP-ESS-v0")
        >>> action, _ = DynamicProgramming(env).predict(env.reset(seed=0)[0])
        >>> action in env.action_space
        True
    """

    _must_be_told = False

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        check_one_store(self._spec)
        if self._spec.options.forecast == "coefficients":
            raise PLMPError(
                'dp reads E|π_Δ| and Pr(π_Δ > 0), which forecast="coefficients" does not show. '
                'Use forecast="summary", or FullDynamicProgramming.'
            )
        self._problem = Problem(self._prosumer, envelope_price=0, price_taker=True)

    def _check_fit(self, spec: object) -> None:
        """It finds out from the observations themselves."""

    def _solve(self, horizon: Horizon, summary: Any = None) -> IndependentValue:
        if summary is None:
            summary = self._prosumer.prices.forecast()[:, horizon.market_times]
        magnitude, chance_up = summary
        chance = np.stack([chance_up, 1 - chance_up], axis=1)
        price = np.outer(magnitude, [1, -1]) / (2 * np.maximum(chance, 1e-9))
        price *= chance_up[:, None] > 0  # A price that is never above its mean is that mean.
        outcomes = self._problem.outcomes(horizon.market_times[:, None], price)
        recursion = self._problem.recursion(horizon, discrete=self._spec.discrete)
        return IndependentValue(recursion, recursion.values(outcomes, chance))

    def _this_step(self, now: Situation[IndependentValue]) -> Array:
        return self._as_seen(now)

    def _value_after(
        self, plan: IndependentValue, step: int, known: Any, outcomes: Array
    ) -> tuple[Recursion, FloatArray, Array]:
        return plan.recursion, plan.after(step), outcomes

    def _powers(self, now: Situation[IndependentValue]) -> FloatArray:
        power = super()._powers(now)
        for row in np.flatnonzero(~self._follower.is_known[now.members]).tolist():
            power[row] = self._on_another_market(now, row)
        return power

    def _on_another_market(self, now: Situation[IndependentValue], row: int) -> FloatArray:
        """The paper's battery is the same on all days, so any market's forecasts will do."""
        options = self._spec.options
        if options.tariff is not None or options.days > 1:
            raise PLMPError(
                "DynamicProgramming got an observation that is not of any episode that it knows. "
                "Make it from the environment that it plays, and for long episodes call "
                'begin_episodes(info["day"]) after each reset.'
            )
        seen = Reading(now.seen.observations[[row]], self._prosumer)
        horizon = now.groups[0].horizon
        stages = horizon.stages.copy()
        if scaling := self._prosumer.prices.day_ahead_scaling:
            losses = paid_for_losses(seen["day_ahead"][0] * scaling[1], options.efficiency)
            stages["buy"][now.step :, 0], stages["sell"][now.step :, 0] = losses
        summary = np.pad(np.array(seen.summary())[:, 0], [(0, 0), (now.step + 1, 0)])
        plan = self._solve(replace(horizon, stages=stages), summary)
        outcomes = self._problem.outcomes(now.times[[row]], seen.price)
        return plan.recursion.best_powers(now.step, seen.energy[0], outcomes, plan.after(now.step))


class _OptimalPolicy(ValuePlanner[PlanT]):
    """A planner whose values are the optimum's, Q* and V*, where its model is the environment's."""

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        check_one_store(self._spec)
        check_delay(self._spec)

    def action_values(self, observation: ArrayLike, actions: ArrayLike) -> FloatArray:
        """Q*: the expected profit of this step and the rest of the day, after each action.

        With several `days` it is an estimate, over the planner's horizon.

        Args:
            observation: One `[feature]`, or a batch `[batch, feature]`, of the days that
                `begin_episodes` was given.
            actions: `[action]` for all observations, or `[batch, action]`. They are shares of the
                rated power or, if discrete, 0, 1 and 2, and are clipped as the environment does.

        Returns:
            `[batch, action]` in currency, or `[action]` for one observation. It is 0 once the
            episode is over.

        Examples:
            >>> import gymnasium as gym
            >>> from baselines import FullDynamicProgramming
            >>> env = gym.make("PLMP-ESS-v0")
            >>> policy = FullDynamicProgramming(env)
            >>> observation, info = env.reset(seed=0)
            >>> policy.begin_episodes(info["day"])
            >>> q = policy.action_values(observation, [-1, 0, 1])
            >>> bool(q.argmax() - 1 == policy.predict(observation)[0][0])
            True
        """
        given = self._checked(observation)
        batch = len(np.atleast_2d(given))
        listed = np.asarray(actions)
        if listed.ndim not in (1, 2) or listed.shape[:-1] not in ((), (batch,)):
            raise PLMPError(
                f"The actions have shape {listed.shape}. Give a list [action] for all "
                f"observations, or one for each, shaped ({batch}, action)."
            )
        shares = to_shares(listed.ravel(), listed.size, self._prosumer.discrete)
        shares = np.broadcast_to(shares.reshape(listed.shape), (batch, listed.shape[-1]))
        asked = shares * self._prosumer.power_mw
        return self._q(given, shares.shape[1], lambda where, *_: asked[where])

    def optimal_value(self, observation: ArrayLike) -> FloatArray:
        """V*: the largest of `action_values` over all of the environment's actions.

        Args:
            observation: As for `action_values`.

        Returns:
            `[batch]` in currency, or a number for one observation.

        Examples:
            >>> import gymnasium as gym
            >>> from baselines import FullDynamicProgramming
            >>> env = gym.make("PLMP-ESS-v0")
            >>> policy = FullDynamicProgramming(env)
            >>> observation, info = env.reset(seed=0)
            >>> policy.begin_episodes(info["day"])
            >>> bool(policy.optimal_value(observation) >= policy.action_values(observation, [0]))
            True
        """

        def best(where: IntArray, recursion: Recursion, decision: Decision) -> FloatArray:
            return recursion.best_powers(*decision, tie=0.0)[:, None]

        return self._q(self._checked(observation), 1, best)[..., 0]

    def _q(
        self,
        given: FloatArray,
        count: int,
        powers_for: Callable[[IntArray, Recursion, Decision], FloatArray],
    ) -> FloatArray:
        """[..., action] For observations [..., feature], and their powers [part, action]."""
        if self._spec.options.limits == "observe" and self._problem.keeps_envelope:
            raise PLMPError(
                'Under limits="observe" an action may leave the envelope, and this policy has '
                'values only within it. Use limits="enforce".'
            )
        observations = np.atleast_2d(given)
        q = np.zeros((len(observations), count))
        for now in self._situations(observations):
            for part, recursion, decision in self._decisions(now):
                where = now.members[part]
                stage = recursion.stages[decision.step]
                bounds = (stage["power_min"], stage["power_max"])
                asked = np.clip(powers_for(where, recursion, decision), *bounds)
                rates = Rates._make(stage[name] for name in Rates._fields)
                own_load = decision.outcomes["own_load"][:, None]
                allowed = give_way(rates, own_load, asked, bounds, total=lambda power: power)
                q[where] = recursion.action_values(*decision, np.asarray(allowed))
        return q.reshape(*given.shape[:-1], count)

    def _solve_independent(self, horizon: Horizon) -> IndependentValue:
        problem = self._problem
        recursion = problem.recursion(horizon, discrete=self._spec.discrete)
        curves: Menus | None = None
        if self._delay:
            outcomes = problem.at_means(horizon)[:, None]
        elif problem.is_price_alone:
            is_small = max(map(len, recursion.grid)) <= _FEW_STATES
            outcomes = problem.price_bins(horizon, 256 if is_small else 64)
        elif self._prosumer.own_load is None:
            (outcomes, curves), _ = problem.in_bins(horizon, 128, 1)
        else:
            has_uncertain_price = self._prosumer.prices.delta[horizon.market_times].any()
            bins = (32, 4) if has_uncertain_price else (1, 64)
            (outcomes, curves), _ = problem.in_bins(horizon, *bins)
        return IndependentValue(recursion, recursion.values(outcomes, curves=curves))


class FullDynamicProgramming(_OptimalPolicy[IndependentValue]):
    """The row `full-dp`: the optimal policy when steps are independent.

    Each later step's distribution is cut into equally likely quantile bins, each taken at its mean.
    With `price_delay=1` every step is taken at its mean price and own load.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".
        envelope_price: Under `limits="observe"`, what a unit of `info["cost"]` costs, in currency.
            By default the policy never leaves the envelope.

    Returns:
        A policy with `predict`. Tell it the day with `begin_episodes` after each reset.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import FullDynamicProgramming
        >>> env = gym.make("PLMP-ESS-v0")
        >>> policy = FullDynamicProgramming(env)
        >>> observation, info = env.reset(seed=0)
        >>> policy.begin_episodes(info["day"])
        >>> policy.predict(observation)[0] in env.action_space
        True
    """

    def __init__(
        self, env: object, *, agent: str | None = None, envelope_price: float | None = None
    ) -> None:
        super().__init__(env, agent=agent)
        if envelope_price is not None:
            price = check_number("envelope_price", envelope_price, *NOT_NEGATIVE)
            if self._prosumer.options.limits != "observe":
                raise PLMPError(
                    'envelope_price is for limits="observe", where a policy can leave the '
                    "envelope. Set that option, or leave the price out."
                )
            self._problem = Problem(self._prosumer, envelope_price=price)

    def expected_profit(self, days: ArrayLike) -> FloatArray:
        """The value function at the start of an episode, if all its markets are known.

        Args:
            days: Its first day's number, or an array of them.

        Returns:
            The expected profit in currency a day if steps are independent, shaped like `days`.

        Examples:
            >>> import gymnasium as gym
            >>> from baselines import FullDynamicProgramming
            >>> policy = FullDynamicProgramming(gym.make("PLMP-ESS-v0"))
            >>> policy.expected_profit([0, 1]).shape
            (2,)
        """
        length = self._spec.options.days
        first_days = check_first_days(self._spec.market, days, length)
        envelope_price = self._problem.envelope_price
        value = []
        for horizon in horizon_of(self._prosumer, first_days.ravel(), length, None, envelope_price):
            plan = self._plan(horizon)
            value.append(np.interp(horizon.initial[0], plan.recursion.grid[0], plan.values[0][0]))
        return np.reshape(value, first_days.shape) / length

    def _solve(self, horizon: Horizon) -> IndependentValue:
        return self._solve_independent(horizon)

    def _this_step(self, now: Situation[IndependentValue]) -> Array:
        return self._problem.outcomes(now.times, 0.0) if self._delay else self._as_seen(now)

    def _value_after(
        self, plan: IndependentValue, step: int, known: Any, outcomes: Array
    ) -> tuple[Recursion, FloatArray, Array]:
        return plan.recursion, plan.after(step), outcomes


class MarkovDynamicProgramming(_OptimalPolicy[GermValue | PriceValue | IndependentValue]):
    """The row `markov-dp`: the optimal policy when the errors persist as AR(1).

    Its state also has what is known of the errors. With `forecast="updated"` that is the germ's
    normal scores, and the policy is optimal but for its grid. Otherwise it is the price's normal
    score. Without correlation it is `full-dp`.

    Args:
        env: The environment that it plays, without wrappers that change its spaces.
        agent: In a fleet whose prosumers differ, the one that it plays, such as "prosumer_0".

    Returns:
        A policy with `predict`. Tell it the day with `begin_episodes` after each reset.

    Examples:
        >>> import gymnasium as gym
        >>> from baselines import MarkovDynamicProgramming
        >>> env = gym.make("PLMP-ESS-v0", correlation=0.8, forecast="updated")
        >>> policy = MarkovDynamicProgramming(env)
        >>> observation, info = env.reset(seed=0)
        >>> policy.begin_episodes(info["day"])
        >>> policy.predict(observation)[0] in env.action_space
        True
    """

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        if reason := markov_unsupported_reason(self._prosumer):
            raise PLMPError(reason)

    def _solve(self, horizon: Horizon) -> GermValue | PriceValue | IndependentValue:
        if not self._prosumer.correlation.any():
            return self._solve_independent(horizon)
        kind = GermValue if self._sees_germ else PriceValue
        return kind(self._problem, horizon, discrete=self._spec.discrete, delayed=bool(self._delay))

    def _known(self, now: Situation[Any]) -> FloatArray:
        return now.seen["score"] if self._sees_germ else now.seen.price

    def _value_after(
        self,
        plan: GermValue | PriceValue | IndependentValue,
        step: int,
        known: Any,
        outcomes: Array,
    ) -> tuple[Recursion, FloatArray, Array]:
        if self._delay and isinstance(plan, PriceValue):
            outcomes["price"], outcomes["own_load"] = plan.expected(step, known)
        return plan.recursion, plan.after(step, known), outcomes


def markov_unsupported_reason(prosumer: Prosumer) -> str | None:
    """Why there is no value function on the scores, if there is none."""
    if (np.abs(prosumer.correlation) == 1).any():
        return (
            "markov-dp and the bound need a correlation between -1 and 1, without the ends. "
            "Use 0.99, or compare with mpc and hindsight."
        )
    if prosumer.case.steps > _MOST_STEPS:
        return (
            f"markov-dp and the bound take days of at most {_MOST_STEPS} steps, since their values "
            "would fill the memory. Set `step_minutes` to 5 or more."
        )
    return None
