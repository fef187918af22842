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

import numpy as np
from numpy.typing import ArrayLike

from baselines.planner import Decision, Planner, stage_as_seen
from baselines.policy import StepwisePolicy
from baselines.solvers.markov import GermValue, PriceValue, markov_recursion
from baselines.solvers.problem import DayProblem, by_day
from baselines.solvers.value_iteration import Recursion, ValuesByDay
from plmp_gym.arrays import Array, BoolArray, FloatArray, IntArray, distinct
from plmp_gym.checks import check_number
from plmp_gym.envs.actions import to_shares
from plmp_gym.envs.observation import Reading
from plmp_gym.envs.prosumer import Prosumer
from plmp_gym.errors import PLMPError
from plmp_gym.problem import Stage, Value, map_arrays
from plmp_gym.tariffs import Rates

_FEW_STATES = 20
_MOST_STEPS = 288
_MOST_CACHED_VALUES = 50_000_000
"""Beyond so many, which take 200 MB, `markov-dp` forgets the days that are not being played."""


class DynamicProgramming(StepwisePolicy):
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

    def __init__(self, env: object, *, agent: str | None = None) -> None:
        super().__init__(env, agent=agent)
        prosumer = self._prosumer
        if prosumer.options.forecast == "coefficients":
            raise PLMPError(
                'dp reads E|π_Δ| and Pr(π_Δ > 0), which forecast="coefficients" does not show. '
                'Use forecast="summary", or FullDynamicProgramming.'
            )
        self._problem = DayProblem(prosumer, envelope_price=0, price_taker=True)
        self._finder = _DayFinder(prosumer)
        self._values = ValuesByDay(self._solve_days)

    def _shares(self, seen: Reading, members: BoolArray) -> FloatArray:
        day, is_known = self._finder.find(seen)
        if self._prosumer.options.has_bill and not is_known.all():
            raise PLMPError(
                "DynamicProgramming got an observation whose prices, device and tariff are not "
                "those of any of its days. Make it from the environment that it plays."
            )
        stage = stage_as_seen(self._problem, seen, day)
        stage = self._with_seen_losses(stage, seen.day_ahead(self._prosumer)[:, 0])
        shares = np.empty(len(day))
        for alike, part in self._problem.by_grid(day):
            if is_known.all():
                after, row = self._values.before(seen.step + 1, day[part])
            else:
                # The paper's battery is the same on all days, so any market's forecasts will do.
                _, first, row = np.unique(
                    self._finder.hash(seen.observations), return_index=True, return_inverse=True
                )
                after = self._solve(Reading(seen.observations[first], seen.layout), day[first])[0]
            decision = Decision(
                seen.step, seen.state_of_charge[part], stage.select(part), after, row
            )
            shares[part] = self._problem.recursion(alike).best_action(*decision)
        return shares

    def _solve_days(self, days: IntArray) -> list[FloatArray]:
        at_start = Reading(self._prosumer.table.at(0, days), self._prosumer.layout)
        values = self._solve(at_start, days)
        return [np.empty((0, len(days))), *values]

    def _solve(self, seen: Reading, day: IntArray) -> list[FloatArray]:
        """V [state, batch] after this step and each later one, on days that share their grid."""
        magnitude, chance_up = seen.summary()
        chance = np.stack([chance_up.T, 1 - chance_up.T], axis=1)
        signed = np.stack([magnitude.T, -magnitude.T], axis=1) * self._prosumer.prices.scale
        price = signed / (2 * np.maximum(chance, 1e-9))
        # A price that is never above its mean is that mean, whatever rounding the entries have.
        price *= chance_up.T[:, None] > 0
        step = np.arange(seen.step + 1, seen.steps)[:, None, None]
        stages = self._problem.stage(day, step, price)
        stages = self._with_seen_losses(stages, seen.day_ahead(self._prosumer).T[1:, None])
        return self._problem.recursion(day[0]).values(stages, chance)

    def _with_seen_losses(self, stage: Stage, day_ahead: FloatArray) -> Stage:
        """The paper's settlement pays for losses at the day-ahead price that is shown."""
        options = self._prosumer.options
        if options.has_bill:
            return stage
        rates = Rates.of_delta_settlement(day_ahead, options.efficiency, options.wear_cost)
        return stage._replace(cost=rates.stage_cost(stage.cost.price, 0.0, 0.0))


class _DayFinder:
    """Finds a day whose published entries are those of an observation, by a hash of their bits."""

    def __init__(self, prosumer: Prosumer) -> None:
        self._prosumer = prosumer
        self._published = prosumer.layout.published
        rng = np.random.default_rng(0)
        self._weights = rng.integers(2**63, size=len(self._published), dtype=np.uint64) * 2 + 1
        self._by_step: dict[int, tuple[Array, IntArray]] = {}

    def find(self, seen: Reading) -> tuple[IntArray, BoolArray]:
        """Each [batch]: a day, and whether it is one that fits."""
        if seen.step not in self._by_step:
            every_day = np.arange(self._prosumer.market.case.days)
            hashes = self.hash(self._prosumer.table.at(seen.step, every_day))
            self._by_step[seen.step] = np.unique(hashes, return_index=True)
        known, days = self._by_step[seen.step]
        shown = self.hash(seen.observations)
        place = np.searchsorted(known[:-1], shown)
        return days[place], known[place] == shown

    def hash(self, observations: FloatArray) -> Array:
        return observations.take(self._published, axis=1).view(np.uint32) @ self._weights


class _OptimalPolicy(Planner):
    """A planner whose values are the optimum's, Q* and V*, where its model is the environment's."""

    def action_values(self, observation: ArrayLike, actions: ArrayLike) -> FloatArray:
        """Q*: the expected profit of this step and the rest of the day, after each action.

        Args:
            observation: One `[feature]`, or a batch `[batch, feature]`, of the days that
                `begin_episodes` was given.
            actions: `[action]` for all observations, or `[batch, action]`. They are shares of the
                rated power or, if discrete, 0, 1 and 2, and are clipped as the environment does.

        Returns:
            `[batch, action]` in currency, or `[action]` for one observation. It is 0 once the day
            is over.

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
        return self._q(given, shares.shape[1], lambda where, *_: shares[where].T)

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
            return recursion.best_action(*decision)[None]

        return self._q(self._checked(observation), 1, best)[..., 0]

    def _q(
        self,
        given: FloatArray,
        count: int,
        actions_for: Callable[[IntArray, Recursion, Decision], FloatArray],
    ) -> FloatArray:
        """[..., action] For observations [..., feature], and their actions [action, part]."""
        if self._prosumer.options.limits == "observe" and self._problem.keeps_envelope:
            raise PLMPError(
                'Under limits="observe" an action may leave the envelope, and this policy has '
                'values only within it. Use limits="enforce".'
            )
        observations = np.atleast_2d(given)
        q = np.zeros((len(observations), count))
        for seen, members in self._by_step(observations):
            for part, recursion, decision in self._decisions(seen, self._days_of(seen, members)):
                where = np.flatnonzero(members)[part]
                actions = actions_for(where, recursion, decision)
                q[where] = recursion.action_values(*decision, actions).T
        return q.reshape(*given.shape[:-1], count) * self._prosumer.step_mwh


class FullDynamicProgramming(_OptimalPolicy):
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
            price = check_number("envelope_price", envelope_price, "of 0 or more", lambda x: x >= 0)
            if self._prosumer.options.limits != "observe":
                raise PLMPError(
                    'envelope_price is for limits="observe", where a policy can leave the '
                    "envelope. Set that option, or leave the price out."
                )
            self._problem = DayProblem(self._prosumer, envelope_price=price)
        self._values = ValuesByDay(self._solve_days)

    def expected_profit(self, days: ArrayLike) -> FloatArray:
        """The value function at the start of each day.

        Args:
            days: A day's number, or an array of them.

        Returns:
            The policy's expected profit in currency if steps are independent, shaped like `days`.

        Examples:
            >>> import gymnasium as gym
            >>> from baselines import FullDynamicProgramming
            >>> policy = FullDynamicProgramming(gym.make("PLMP-ESS-v0"))
            >>> policy.expected_profit([0, 1]).shape
            (2,)
        """
        checked = self._prosumer.market.case.check_days(days)
        value = np.empty(checked.size)
        for day, part in by_day(checked.ravel()):
            at_start, _ = self._values.before(0, np.array([day]))
            grid = self._recursion(day).grid[0]
            value[part] = np.interp(self._prosumer.initial_soc(day), grid, at_start[:, 0])
        return value.reshape(checked.shape) * self._prosumer.step_mwh

    def _expected_now(self, seen: Reading, day: IntArray) -> tuple[FloatArray, Value]:
        return np.zeros(len(day)), None

    def _value_after(self, seen: Reading, day: IntArray) -> tuple[FloatArray, IntArray]:
        return self._values.before(seen.step + 1, day)

    def _solve_days(self, days: IntArray) -> list[FloatArray]:
        problem = self._problem
        recursion = self._recursion(days[0])
        if self._delay:
            return recursion.values(problem.at_means(days).select(np.s_[:, None]))
        solved = []
        for day in days.tolist():
            stages = problem.in_bins(day, problem.bins(day, *self._bin_counts(day)))
            solved.append(recursion.values(map_arrays(_as_outcomes, stages)))
        return [np.hstack(values) for values in zip(*solved, strict=True)]

    def _bin_counts(self, day: int) -> tuple[int, int]:
        """Of the price, and of the own load within each of those."""
        if self._prosumer.own_load is not None:
            return (32, 4) if self._prices.delta[day].any() else (1, 128)
        if not self._problem.is_price_alone:
            return 128, 1
        is_small = max(map(len, self._recursion(day).grid)) <= _FEW_STATES
        return 512 if is_small else 64, 1


class MarkovDynamicProgramming(_OptimalPolicy):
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
        self._values: dict[int, GermValue | PriceValue] = {}
        self._independent = None
        if not self._prosumer.correlation.any():
            self._independent = FullDynamicProgramming(env, agent=agent)

    def _recursion(self, day: int) -> Recursion:
        if self._independent is not None:
            return self._independent._recursion(day)
        return markov_recursion(self._problem, day, discrete=self._prosumer.discrete)

    def _expected_now(self, seen: Reading, day: IntArray) -> tuple[FloatArray, Value]:
        if self._sees_germ or self._independent is not None:
            return super()._expected_now(seen, day)
        price = np.empty(len(day))
        own_load = np.zeros(len(day))
        for each, part in by_day(day):
            value = self._solved(each)
            assert isinstance(value, PriceValue)
            last_price = seen.price[part] * self._prices.scale
            price[part], own_load[part] = value.expected(seen.step, last_price)
        return price, own_load

    def _value_after(self, seen: Reading, day: IntArray) -> tuple[FloatArray, IntArray]:
        if self._independent is not None:
            return self._independent._value_after(seen, day)
        known = seen["score"] if self._sees_germ else seen.price * self._prices.scale
        after = np.empty((len(self._recursion(day[0]).grid[seen.step + 1]), len(day)))
        for each, part in by_day(day):
            after[:, part] = self._solved(each).after(seen.step, known[part])
        return after, np.arange(len(day))

    def _solved(self, day: int) -> GermValue | PriceValue:
        if day not in self._values:
            kind = GermValue if self._sees_germ else PriceValue
            value = kind(self._problem, day, self._recursion(day), delayed=bool(self._delay))
            if len(self._values) * sum(each.size for each in value.values) > _MOST_CACHED_VALUES:
                played = distinct(self._days)[0].tolist()
                self._values = {d: self._values[d] for d in played if d in self._values}
            self._values[day] = value
        return self._values[day]


def _as_outcomes(values: FloatArray) -> FloatArray:
    """[step, price bin, load bin, ...] -> [step, outcome, 1, ...]"""
    return values.reshape(len(values), -1, 1, *values.shape[3:])


def markov_unsupported_reason(prosumer: Prosumer) -> str | None:
    """Why there is no value function on the scores, if there is none."""
    if (np.abs(prosumer.correlation) == 1).any():
        return (
            "markov-dp and the bound need a correlation between -1 and 1, without the ends. "
            "Use 0.99, or compare with mpc and hindsight."
        )
    if prosumer.steps > _MOST_STEPS:
        return (
            f"markov-dp and the bound take days of at most {_MOST_STEPS} steps, since their values "
            "would fill the memory. Set `step_minutes` to 5 or more."
        )
    return None
