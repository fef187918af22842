"""`PLMP-ESS-v0` and `PLMP-ESS-Discrete-v0`."""

from collections.abc import Sequence
from typing import Any, Self, Unpack

import gymnasium as gym
import numpy as np

from plmp_gym.arrays import Array, BoolArray, FloatArray
from plmp_gym.checks import check_choice
from plmp_gym.envs import actions
from plmp_gym.envs.assembly import CaseLike
from plmp_gym.envs.options import EnvironmentOptions
from plmp_gym.envs.simulator import Playing, ScalarSimulator
from plmp_gym.envs.spec import EnvironmentSpec


class StorageEnv(Playing, gym.Env[Array, Any]):
    """A prosumer runs a battery, or another device, under an uncertain local electricity price.

    A day has T steps, 24 in the built-in cases. By default a battery starts and ends one day half
    full, and earns the delta price π_Δ: the real-time less the day-ahead price. With a `site`, a
    `device`, a `tariff`, a `load_share` or a `pv_share`, the prosumer lowers its *bill* for a week.

    Observed prices are divided by the *price scale*: the root mean square of σ(π_Δ) at the bus over
    the training days. With a bill, that also counts the daily swing of the price, and the fees.

    ## Observation

    `float32`. Entries for steps past the episode's end are 0, and all are clipped to ±100.
    `observation_names` has a name for each.

    | entries | when | value |
    |---|---|---|
    | 1 | | 2 · state of charge − 1 |
    | 1 | | the time of day, 2 · step / T − 1 |
    | 1 | | this step's π_Δ, before the battery's own effect |
    | T − 1 | | 0.3 · (E abs(π_Δ) − 0.8), for each following step |
    | T − 1 | | 2 · Pr(π_Δ > 0) − 1, for each following step |
    | T | losses, or a bill | the day-ahead price, from this step on |
    | 1 | `price_impact=True` | the price sensitivity S times the rated power |
    | 2 | "redispatch" | π_Δ at full charge, and at full discharge |
    | 2 | `show_jumps` | the shares of rated power, up and down, at which π_Δ jumps, or 1 |
    | V | "updated" | the normal scores of this step's V germ variables |
    | T − 1 | "updated" | the expected π_Δ given those, for each following step |
    | 2 | `limits` | the envelope in force, up and down |
    | 2 (T − 1) | `limits` | the firm envelope of each following step |
    | 1 + T | own load or PV | the net load now, and its mean from this step on |
    | T − 1 | that and "updated" | the expected net load, given the scores |
    | 2 | a bill | the feasible range of the state of charge after this step |
    | 1 | a bill | the uncontrolled action, unless it is always 0; with `limits`, T of them |
    | T each | a bill | those of the device's and the tariff's data that vary |
    | 3 | `peak_price` | the running peak, its price, and the time until it starts again |
    | 17 each | `site` | a device's state of charge, power range, and what it needs by when |
    | 1 | `days` > 1 | the rest of the episode in days, up to 1 |

    With `forecast="coefficients"`, the two forecasts give way to λ_1 … λ_{K−1} for each following
    step. Under a tariff whose price is fixed a day ahead, π_Δ is 0. A `site` has its devices'
    blocks in place of the first entry and of one device's data.

    ## Action

    `Box(-1, 1, (devices,))`, the share of each rated power, positive to charge; or `Discrete(3)`,
    for discharge, hold and charge. It is clipped so that the rest of the episode stays feasible, to
    the operating envelope under `limits="enforce"`, and to the limits of a `Site`.

    ## Reward

    profit / (reward scale · rated power · step length). By default the profit is
    −power · π_Δ · step length, less wear, less the lost energy at the day-ahead price, and the
    reward scale is the price scale. With a bill, the profit is the uncontrolled device's bill and
    wear less the agent's, and the reward scale is the root mean square of the price with its fees.

    The last step is `terminated`; none is `truncated`. `info` has the `day`, `profit`, `power_mw`
    as applied and `delta_price` as settled, per MWh, and the `bill` if there is one. With `limits`
    it has the `cost`, the power beyond the envelope. With `limits` or "redispatch", `violation`
    says whether any grid limit is broken. A `site` adds `meter_mw`, `curtailed_mw` and `excess_mw`,
    and its `power_mw` is an array [device].

    ## Arguments

    | name | default | meaning |
    |---|---|---|
    | `case` | `"balancing"` | a built-in name, a path, a `Case` or a `Market` |
    | `bus` | the case's `default_bus` | where the prosumer stands |
    | `split` | `"train"` | the days to draw from: `"train"`, `"test"`, `"all"` or a list |
    | `capacity_mwh` | 1 | of the built-in battery, as are the next three |
    | `c_rate` | 0.25 | rated power over capacity, per hour |
    | `efficiency` | 1 | of the round trip, split evenly between the two ways |
    | `wear_cost` | 0 | per MWh charged or discharged |
    | `device` | None | a device, `"battery"`, `"ev"`, `"water-heater"`, or a table |
    | `site` | None | a `Site` of several devices, or a table of its arguments |
    | `tariff` | None | a `Tariff`, `"real-time"`, `"day-ahead"`, or a table of arguments |
    | `load_share`, `pv_share` | 0; 1 without a grid | of the bus's load and PV, at the meter |
    | `days` | 1; 7 with a bill | of an episode |
    | `errors` | `"drawn"` | or `"measured"`, to replay each day's measurements |
    | `correlation` | 0; † `"autoregressive"` | of the scores from step to step; or `"ar1"` |
    | `forecast` | `"summary"`; † `"updated"` | or `"coefficients"` |
    | `price_delay` | 0; 1 for a measured `real_time` | the steps by which the germ shows late |
    | `limits` | `"ignore"` | or `"enforce"` or `"observe"` the operating envelope |
    | `price_impact` | False | True or `"redispatch"`: the battery's own power moves its price |
    | `overload_price` | 1000 or more | per MWh, at which redispatch may exceed a grid limit |
    | `show_jumps` | False | under redispatch, observe the power at which the price jumps |
    | `render_mode` | None | `"rgb_array"` or `"ansi"` |

    † On a case with measurements.

    `reset(options={"day": day, "germ": germ})` starts on any day of the market, with a raw germ
    [step, variable]; either may be left out.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("PLMP-ESS-v0")
        >>> observation, info = env.reset(seed=0)
        >>> observation.shape
        (49,)
        >>> env.step([1.0])[4]["power_mw"]
        0.25
    """

    metadata = {"render_modes": ["rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    _discrete = False

    def __init__(
        self,
        case: CaseLike = "balancing",
        bus: int | None = None,
        *,
        split: str | Sequence[int] = "train",
        render_mode: str | None = None,
        **options: Unpack[EnvironmentOptions],
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._play(EnvironmentSpec.of_one(case, bus, self._discrete, split, **options), split)

    @classmethod
    def _of(cls, spec: EnvironmentSpec) -> Self:
        env = cls.__new__(cls)
        env._play(spec, "all")
        return env

    def _play(self, spec: EnvironmentSpec, split: str | Sequence[int]) -> None:
        super()._play(spec, split)
        self._devices = spec.layout.devices
        self.observation_space = spec.layout.space()
        self.action_space = actions.space(self._discrete, spec.devices)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[FloatArray, dict[str, Any]]:
        super().reset(seed=seed)
        episode = self._sampler.draw(self.np_random, 1, options)
        self._simulator = simulator = ScalarSimulator(self._spec, episode, self._rules)
        info = simulator.idle_info()
        if self._devices:
            info["power_mw"] = np.zeros(len(self._devices))
        return simulator.observe(), info

    def step(self, action: Any) -> tuple[FloatArray, float, bool, bool, dict[str, Any]]:
        simulator = self._under_way("step")
        reward, info = simulator.act(actions.to_share(action, self._discrete, self._devices))
        if self._devices:
            info["power_mw"] = np.array(info["power_mw"], ndmin=1)
        return simulator.observe(), reward, simulator.over, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        from plmp_gym.envs.render import render

        return render(self.render_mode, self._under_way("render"))


class DiscreteStorageEnv(StorageEnv):
    """`StorageEnv` with three actions: 0 discharges, 1 holds and 2 charges."""

    _discrete = True

    def action_masks(self) -> BoolArray:
        """[3] False for an action that would be clipped to the same power as a more fitting one."""
        return self._under_way("action_masks").action_masks()
