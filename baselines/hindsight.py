"""`hindsight`: perfect foresight, the best plan for someone who knows the whole episode.

Plans have continuous actions and no ramp limit, so they bound every policy of every variant of the
environment. They keep to the envelope where there is one. They are exact, except under redispatch,
where the recursion finds them on a grid.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from baselines.solvers import foresight, price_impact
from baselines.solvers.horizon import Horizon, horizon_of
from baselines.solvers.price_curves import Curves
from baselines.solvers.problem import Problem
from baselines.solvers.program import Program
from baselines.solvers.stage import outcomes
from plmp_gym import meter
from plmp_gym.arrays import Array, FloatArray, IntArray, grouped
from plmp_gym.envs.pricing import delta_prices
from plmp_gym.envs.scenarios import Episodes, check_first_days
from plmp_gym.envs.spec import EnvironmentSpec, spec_of
from plmp_gym.errors import PLMPError

_ROUNDING = 1e-9


class Plans(NamedTuple):
    """The best plans of some episodes, in MW and MWh."""

    power: FloatArray
    """[episode, step, device]"""
    energy: FloatArray | None = None
    curtailed: FloatArray | None = None
    """[episode, step, device] and [episode, step, 1], for a plan that may differ from what the
    environment would make of its powers."""
    shortfall: FloatArray | None = None
    """[episode] In currency, the most by which a better plan may beat it."""


def hindsight_plan(env: object, day: int, germ: ArrayLike) -> FloatArray:
    """The best actions for one episode whose prices are all known: perfect foresight.

    Args:
        env: The single, the vector or the parallel environment.
        day: The episode's first day.
        germ: The episode's raw germ, `[step, variable]`, as `reset` takes it.

    Returns:
        Shares of rated power `[step, device]`, as continuous actions. For several prosumers it is
        their equilibrium in hindsight. A site's plan can be played unless it has excess, or
        curtails where the site would not.

    Examples:
        >>> import gymnasium as gym
        >>> import numpy as np
        >>> from baselines import hindsight_plan
        >>> env = gym.make("PLMP-ESS-v0")
        >>> germ = env.unwrapped.market.case.germ.sample(np.random.default_rng(0), (24,))
        >>> hindsight_plan(env, 0, germ).shape
        (24, 1)
    """
    spec = spec_of(env)
    days = spec.options.days
    first_day = check_first_days(spec.market, [day], days)
    is_replay = spec.options.errors == "measured"
    episode = Episodes(first_day, spec.case.check_germ(germ, days)[None], days, is_replay=is_replay)
    if episode.germ.ndim != 3 or episode.day.ndim != 1:
        raise PLMPError("hindsight_plan takes one day and one germ [step, variable].")
    return (equilibrium(spec, episode).power[0] / spec.power_mw).clip(-1, 1)


def best_plans(
    horizon: Horizon,
    known: Array,
    energy: FloatArray,
    peak_mw: FloatArray | None = None,
    energy_cost: FloatArray | None = None,
) -> Plans:
    """One prosumer's, for outcomes [episode, step] of a horizon's last steps.

    The other arguments are [episode, ...], as `Program.solve` takes them.
    """
    first = len(horizon) - known.shape[1]
    stages = horizon.stages[first:]
    one_store = horizon.one_store[first:]
    known = np.ascontiguousarray(known)
    if stages["impact"].any():
        powers = price_impact.plan(one_store, known, energy[:, 0].copy(), len(stages))
        return Plans(powers[..., None])
    if stages.shape[1] == 1 and not (stages["peak_price"].any() or known["curtailable"].any()):
        salvage = horizon.salvage.item()
        powers, energies, errors = foresight.plan(one_store, salvage, known, energy[:, 0].copy())
        turnover = np.abs(powers * (stages["buy"].T + known["price"])).sum(axis=1)
        errors[errors <= _ROUNDING * turnover] = 0
        return Plans(powers[..., None], energies[..., None], 0 * powers[..., None], errors)

    program = Program(stages, horizon.salvage)
    found = []
    for episode, own in enumerate(known):
        further_cost = None if energy_cost is None else energy_cost[episode]
        peak = 0.0 if peak_mw is None else peak_mw[episode]
        found.append(program.solve(own, energy[episode], peak_mw=peak, energy_cost=further_cost))
    power, energies, curtailed, shortfall = map(np.array, zip(*found, strict=True))
    return Plans(power, energies, curtailed[..., None], shortfall)


def outcomes_in(spec: EnvironmentSpec, episodes: Episodes) -> Array:
    """[episode, step, agent] With all devices uncontrolled."""
    own_load, pv = spec.own_loads(episodes) or (0.0, 0.0)
    curtails = spec.options.behind_meter.export_limit_kw is not None
    envelope = spec.envelope(episodes) if spec.options.limits != "ignore" else (1.0, 1.0)
    price = delta_prices(spec, episodes)
    return outcomes(price, own_load, np.maximum(pv, 0) * curtails, envelope).swapaxes(0, 1)


def by_horizon(
    spec: EnvironmentSpec, episodes: Episodes, kind: int = 0
) -> Iterator[tuple[IntArray, Horizon]]:
    """For each first day, where its episodes stand, and all their steps for one kind of agent."""
    first_days, parts = zip(*grouped(episodes.day), strict=True)
    horizons = horizon_of(spec.kinds[kind], np.array(first_days), episodes.days)
    return zip(parts, horizons, strict=True)


def equilibrium(spec: EnvironmentSpec, episodes: Episodes) -> Plans:
    """Plans that no prosumer gains by leaving alone; for one prosumer, simply the best.

    They maximise the game's potential, −pᵀπ − ½ pᵀ(S + diag S) p.
    """
    return _plans(spec, episodes, own_weight=0.5)


def joint_optimum(spec: EnvironmentSpec, episodes: Episodes) -> Plans:
    """Plans that maximise the sum of all profits, −pᵀπ − pᵀS p."""
    return _plans(spec, episodes, own_weight=0.0)


def best_responses(
    spec: EnvironmentSpec, episodes: Episodes, power_mw: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Under price impact: each agent's best powers while the others keep theirs, and its profit.

    The powers are [episode, step, agent], and the profits [episode, agent].
    """
    if spec.redispatch is not None:
        by_agent = [_on_curves(spec, episodes, power_mw, agent) for agent in range(len(spec))]
        power, price = np.stack(by_agent, axis=-1)
    else:
        assert spec.response is not None
        response = spec.response[episodes.times.T]
        own_response = spec.bus_to_agent(response.diagonal(axis1=2, axis2=3))
        known = outcomes_in(spec, episodes)
        known["price"] += spec.bus_to_agent(np.matvec(response, power_mw @ spec.at_bus))
        known["price"] -= own_response * power_mw
        power = _each_alone(spec, episodes, known).power
        price = known["price"] + own_response * power
    rates = meter.Rates._make(np.ravel(each)[0] for each in spec.outlook(episodes)[0].rates)
    cost = meter.bill(rates, price, power) + meter.wear(rates, spec.options.wear_cost, power)
    return power, -np.sum(cost, axis=1)


def _plans(spec: EnvironmentSpec, episodes: Episodes, *, own_weight: float) -> Plans:
    """Those that maximise −pᵀπ − pᵀ((1 − own_weight)·S + own_weight·diag S) p."""
    if spec.redispatch is not None:
        if len(spec) > 1:
            raise PLMPError(
                'Under price_impact="redispatch" a fleet may have no equilibrium, so there is no '
                "hindsight plan for it. compare_fleet gives each agent's best response."
            )
        at_rest = np.zeros((len(episodes), episodes.length, 1))
        return Plans(best_responses(spec, episodes, at_rest)[0])
    known = outcomes_in(spec, episodes)
    if spec.response is None or len(spec) == 1:
        return _each_alone(spec, episodes, known)

    power = np.empty(known.shape)
    by_kind = [by_horizon(spec, episodes, kind) for kind in range(len(spec.kinds))]
    for found in zip(*by_kind, strict=True):
        part, first = found[0]
        stages = np.hstack([horizon.stages for _, horizon in found])[:, spec.kind]
        initial = np.hstack([horizon.initial for _, horizon in found])[spec.kind]
        root = price_impact.square_root(spec.response[first.times])[..., spec.bus_place]
        own = own_weight * (root**2).sum(axis=1)
        power[part] = price_impact.plan_together(
            stages, known[part], initial, root * (1 - own_weight) ** 0.5, own
        )
    return Plans(power)


def _each_alone(spec: EnvironmentSpec, episodes: Episodes, known: Array) -> Plans:
    """Each agent's best plan for its own outcomes [episode, step, agent]."""
    power = np.empty((*known.shape[:2], len(spec.power_mw)))
    energy = np.empty(power.shape)
    curtailed = np.zeros((*known.shape[:2], 1))
    shortfall = np.zeros(len(episodes))
    is_settled = len(spec) == 1 and spec.options.behind_meter.has_limits
    for kind, agents in grouped(spec.kind):
        for part, horizon in by_horizon(spec, episodes, kind):
            own = known[part][..., agents].swapaxes(1, 2).reshape(-1, episodes.length)
            plans = best_plans(horizon, own, np.tile(horizon.initial, (len(own), 1)))
            if len(spec) > 1:
                by_agent = plans.power.reshape(len(part), len(agents), -1)
                power[part[:, None], :, agents] = by_agent
                continue
            power[part] = plans.power
            if plans.energy is not None:
                is_settled = is_settled or bool(np.any(plans.shortfall))
                energy[part], curtailed[part], shortfall[part] = plans[1:]
    return Plans(power, energy, curtailed, shortfall) if is_settled else Plans(power)


def _on_curves(
    spec: EnvironmentSpec, episodes: Episodes, power_mw: FloatArray, agent: int
) -> FloatArray:
    """[(power, price), episode, step] One agent's best plan under redispatch, as it is settled."""
    assert spec.redispatch is not None
    problem = Problem(spec.prosumers[agent])
    curves = Curves(spec, agent)
    times = episodes.times
    germ = episodes.germ.swapaxes(0, 1)
    others = power_mw.swapaxes(0, 1) * (np.arange(len(spec)) != agent) @ spec.at_bus
    power = np.empty(times.shape)
    for part, horizon in by_horizon(spec, episodes, spec.kind[agent]):
        known, menus = problem.on_curves(curves.at(times[:, part], germ[:, part], others[:, part]))
        recursion = problem.recursion(horizon, discrete=False)
        power[:, part] = recursion.plan(known, horizon.initial.repeat(len(part)), menus)
    at_bus = (others + power[..., None] * spec.at_bus[agent]).reshape(times.size, -1)
    settled = spec.redispatch.solve(times.ravel(), germ.reshape(times.size, -1), at_bus)
    price = settled.delta_price[..., spec.bus_place[agent]].reshape(times.shape)
    return np.array([power.T, price.T])
