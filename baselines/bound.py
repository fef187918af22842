"""The dual bound: perfect foresight with a martingale penalty (Brown, Smith and Sun, 2010).

Let V be any function of the state of charge s and the germ's scores z. A step's penalty is

    V_t(s_t, z_t) − E[V_t(s_t, z_t) | z_{t−1}]

A policy that cannot see z_t when it chooses s_t pays no penalty on average. So its mean profit is
its mean profit less penalty, which in no episode passes the most that any plan makes of profit
less penalty. That is the bound. With `markov-dp`'s V, or under the autoregression with `lsmc`'s,
little is left of the gain from foresight.

The penalty is also a control variate: taken off a policy's profit, it keeps the mean and removes
most of the noise.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from baselines.dp import markov_unsupported_reason
from baselines.lsmc import regression_unsupported_reason
from baselines.solvers.dual_bound import penalised_optimum, penalty_along
from baselines.solvers.markov import GermValue, markov_recursion
from baselines.solvers.problem import DayProblem, by_day
from baselines.solvers.regression import Regression
from baselines.solvers.sampled_penalty import episodes_at_once, sampled_penalties
from baselines.solvers.state_grid import Grid
from plmp_gym.arrays import FloatArray, IntArray
from plmp_gym.envs.scenarios import Episodes, normal_scores
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.errors import PLMPError

_EPISODES_AT_ONCE = 256


class Penalties(NamedTuple):
    """Those of some episodes of one day."""

    members: IntArray
    """[episode] Where they stand in the batch."""
    grid: Grid
    """For continuous actions, so that it spans the feasible range."""
    values: list[FloatArray]
    """[step][state, episode] On the state before each step, per MWh of `Prosumer.step_mwh`."""


class Assessment(NamedTuple):
    """In currency, [episode]."""

    bound: FloatArray
    penalty: dict[str, FloatArray]
    """By policy."""


def unsupported_reason(spec: EnvironmentSpec) -> str | None:
    """Why there is no bound, if there is none."""
    if spec.options.price_impact:
        return "The bound is for a price taker. Leave out price_impact, or compare with hindsight."
    if spec.layout.delay:
        return "The bound is for a policy that sees the price when it acts, so without price_delay."
    return penalty_unsupported_reason(spec)


def penalty_unsupported_reason(spec: EnvironmentSpec) -> str | None:
    """Why there is no penalty with a mean of 0, if there is none."""
    if spec.options.errors != "drawn":
        return 'The bound needs the errors\' distribution, so it holds only for errors="drawn".'
    if len(spec) > 1:
        return "The bound is for one prosumer."
    if spec.options.is_autoregressive:
        return regression_unsupported_reason(spec.prosumers[0])
    return markov_unsupported_reason(spec.prosumers[0])


def _penalties(spec: EnvironmentSpec, episodes: Episodes) -> Iterator[Penalties]:
    """They must have a mean of 0, so they follow the model that drew the errors."""
    if spec.options.is_autoregressive:
        return _regression_penalties(spec, episodes)
    return _markov_penalties(spec, episodes)


def _regression_penalties(spec: EnvironmentSpec, episodes: Episodes) -> Iterator[Penalties]:
    """From the value function of an `lsmc` that is shown all that is known."""
    regression = Regression(spec.changed(discrete=False, forecast="updated", price_delay=0))
    at_once = episodes_at_once(spec.steps)
    for day, members in by_day(episodes.day):
        weights = regression.fit(day)
        for part in np.split(members, range(at_once, len(members), at_once)):
            by_step = sampled_penalties(regression, weights, episodes[part])
            yield Penalties(part, regression.recursion(day).grid, by_step)


def _markov_penalties(spec: EnvironmentSpec, episodes: Episodes) -> Iterator[Penalties]:
    """From `markov-dp`'s value function on the germ."""
    problem = DayProblem(spec.prosumers[0])
    scores = normal_scores(spec.market, episodes)
    for day, members in by_day(episodes.day):
        recursion = markov_recursion(problem, day, discrete=False)
        value = GermValue(problem, day, recursion)
        for part in np.split(members, range(_EPISODES_AT_ONCE, len(members), _EPISODES_AT_ONCE)):
            own_scores = scores[part]
            by_step = [value.penalty(step, own_scores) for step in range(spec.steps)]
            yield Penalties(part, recursion.grid, by_step)


def assess(
    spec: EnvironmentSpec,
    episodes: Episodes,
    states: Mapping[str, FloatArray],
) -> Assessment:
    """The bound, for continuous actions, and each policy's penalty.

    Args:
        spec: Of one prosumer.
        episodes: As its sampler draws them.
        states: By policy, the state of charge after each step [step, episode].
    """
    if reason := unsupported_reason(spec):
        raise PLMPError(reason)
    prosumer = spec.prosumers[0]
    stages = spec.stages(episodes).select(np.s_[:, :, 0])
    # A bill's fees bend the values more sharply, which takes finer cells.
    parts = 8 if spec.options.has_bill else 4
    bound = np.empty(len(episodes))
    paid: dict[str, FloatArray] = {name: np.empty(len(episodes)) for name in states}
    for part in _penalties(spec, episodes):
        initial_soc = float(prosumer.initial_soc(episodes.day[part.members[0]]))
        own = stages.select(np.s_[:, part.members])
        bound[part.members] = penalised_optimum(part.grid, own, part.values, initial_soc, parts)
        _charge(paid, spec, episodes, states, part)
    return Assessment(bound * prosumer.step_mwh, paid)


def control_variates(
    spec: EnvironmentSpec,
    episodes: Episodes,
    states: Mapping[str, FloatArray],
) -> dict[str, FloatArray]:
    """Each policy's penalty, as from `assess`. It also holds under price impact or a delay."""
    if reason := penalty_unsupported_reason(spec):
        raise PLMPError(reason)
    paid: dict[str, FloatArray] = {name: np.empty(len(episodes)) for name in states}
    for part in _penalties(spec, episodes):
        _charge(paid, spec, episodes, states, part)
    return paid


def _charge(
    paid: dict[str, FloatArray],
    spec: EnvironmentSpec,
    episodes: Episodes,
    states: Mapping[str, FloatArray],
    part: Penalties,
) -> None:
    """Enter each policy's penalty for these episodes, in currency."""
    prosumer = spec.prosumers[0]
    initial_soc = prosumer.initial_soc(episodes.day[part.members])
    for name, path in states.items():
        before = np.vstack([initial_soc, path[:-1, part.members]])
        paid[name][part.members] = penalty_along(part.grid, part.values, before) * prosumer.step_mwh
