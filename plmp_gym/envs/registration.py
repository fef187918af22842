"""The ways to make an environment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import gymnasium as gym

from plmp_gym.envs.tasks import TASKS
from plmp_gym.errors import PLMPError, require

if TYPE_CHECKING:
    from plmp_gym.envs.assembly import CaseLike
    from plmp_gym.envs.parallel import FleetEnv


def register() -> None:
    _register("PLMP-ESS-v0")
    _register("PLMP-ESS-Discrete-v0", "Discrete")
    for name, task in TASKS.items():
        _register(name, case=task.case, **task.options)


def _register(name: str, prefix: str = "", **arguments: Any) -> None:
    gym.register(
        name,
        entry_point=f"plmp_gym.envs.single:{prefix}StorageEnv",
        vector_entry_point=f"plmp_gym.envs.vector:{prefix}StorageVectorEnv",
        kwargs=arguments,
    )


def parallel_env(
    case: CaseLike = "balancing",
    buses: Sequence[int] | None = None,
    *,
    split: str | Sequence[int] = "train",
    price_impact: bool | Literal["redispatch"] | None = None,
    ramp_limit: float | None = None,
    discrete: bool = False,
    render_mode: None = None,
    **options: Any,
) -> FleetEnv:
    """A PettingZoo parallel environment with a prosumer at each of `buses`, which may repeat.

    Args:
        case: A built-in name, a path, a `Case` or a `Market`.
        buses: By default one prosumer, at the case's `default_bus`.
        split: The days to draw from: "train", "test", "all" or a list of days.
        price_impact: With True, prosumer i settles at π_Δ,i + Σ_j S_ij · p_j. With "redispatch",
            each step is dispatched again with everyone's power in the demand. By default there
            is none with a bill, "redispatch" where the fleet can reach a grid limit, and else True.
        ramp_limit: The largest change of power from one step to the next, as a share of the rated
            power. It gives way where the device could not keep its bounds otherwise.
        discrete: Whether the actions are discharge, hold and charge.
        render_mode: Only None.
        options: Those of `PLMP-ESS-v0`, but for `site`. `capacity_mwh`, `c_rate`, `device`,
            `load_share` and `pv_share` may list a value for each bus. A late price is shown as it
            settled, with everyone's effect.

    Returns:
        A `pettingzoo.ParallelEnv` with the agents "prosumer_0", "prosumer_1", and so on.

    Examples:
        >>> import plmp_gym
        >>> env = plmp_gym.parallel_env("congestion", [5, 10], price_impact=False, limits="enforce")
        >>> observations, infos = env.reset(seed=0)
        >>> list(observations)
        ['prosumer_0', 'prosumer_1']
    """
    if render_mode is not None:
        raise PLMPError("The parallel environment does not render. Leave render_mode at None.")
    require("pettingzoo", "multi")
    from plmp_gym.envs.parallel import FleetEnv
    from plmp_gym.envs.spec import EnvironmentSpec

    spec = EnvironmentSpec.create(
        case,
        [None] if buses is None else buses,
        discrete=discrete,
        split=split,
        ramp_limit=ramp_limit,
        price_impact=price_impact,
        **options,
    )
    return FleetEnv(spec, split)
