"""`PLMP-ESS-v0` and `PLMP-ESS-Discrete-v0`."""

from typing import Any

import gymnasium as gym

from plmp_gym.arrays import Array
from plmp_gym.checks import check_choice
from plmp_gym.envs import actions
from plmp_gym.envs.prosumer import CaseLike
from plmp_gym.envs.simulator import ScalarSimulator, Simulator, under_way
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.market.envelope import Envelope
from plmp_gym.market.market import Market


class StorageEnv(gym.Env[Array, Any]):
    """A battery earns the difference π_Δ between the real-time and the day-ahead price.

    An episode is one day of T steps, 24 in the built-in cases. The battery starts and ends half
    full. Prices are divided by the *spread*, the root mean square of σ(π_Δ) at the bus over the
    training days.

    ## Observation

    `float32`. Entries for steps past midnight are 0, and all are clipped to ±100.
    `observation_names` has a name for each.

    | entries | value |
    |---|---|
    | 1 | 2 · state of charge − 1 |
    | 1 | 2 · step / T − 1 |
    | 1 | this step's π_Δ / spread, before the battery's own effect |
    | T − 1 | 0.3 · (E abs(π_Δ) / spread − 0.8), for each following step |
    | T − 1 | 2 · Pr(π_Δ > 0) − 1, for each following step |
    | T | with losses: day-ahead price / u, from this step on |
    | 1 | with `price_impact=True`: S · rated power / spread |
    | 2 | with "redispatch": π_Δ / spread at full charge, and at full discharge |
    | V | with "updated": the normal scores of this step's V germ variables |
    | T − 1 | with "updated": the expected π_Δ / spread given those, for each following step |
    | 2 | with `limits`: the shares of rated power allowed now, to charge and to discharge |
    | 2 (T − 1) | with `limits`: the firm shares of each following step, in the same order |

    u is spread / (1 − efficiency), or the training days' root mean square day-ahead price if that
    is more. With `forecast="coefficients"`, the two forecasts give way to λ_1 … λ_{K−1} / spread
    for each following step.

    ## Action

    `Box(-1, 1, (1,))`, the share of the rated power, positive to charge; or `Discrete(3)`, for
    discharge, hold and charge. It is cut to what the battery can do and still end half full.
    With `limits="enforce"` it is also cut to the operating envelope.

    ## Reward

    profit / (spread · rated power · step length). The profit is −power · π_Δ · step length, less
    wear, less the lost energy at the day-ahead price. The last step is `terminated`; none is
    `truncated`. `info` has the `day`, `profit`, `power_mw` as applied and `delta_price` as settled,
    per MWh. With `limits` it has the `cost`, the share of rated power beyond the envelope. With
    `limits` or "redispatch", `violation` says whether any grid limit is broken.

    ## Arguments

    | name | default | meaning |
    |---|---|---|
    | `case` | `"balancing"` | a built-in name, a path, a `Case` or a `Market` |
    | `bus` | the case's `default_bus` | where the battery stands |
    | `split` | `"train"` | the days to draw from: `"train"`, `"test"` or `"all"` |
    | `capacity_mwh` | 1 | |
    | `c_rate` | 0.25 | rated power over capacity, per hour |
    | `efficiency` | 1 | of the round trip, split evenly between the two ways |
    | `wear_cost` | 0 | per MWh charged or discharged |
    | `errors` | `"drawn"` | or `"measured"`, to replay each day's measurements |
    | `correlation` | fitted, or 0 | of the normal scores from step to step; one, or one each |
    | `forecast` | `"summary"` | or `"coefficients"` or `"updated"` |
    | `limits` | `"ignore"` | or `"enforce"` or `"observe"` the operating envelope |
    | `price_impact` | False | True or `"redispatch"`: the battery's own power moves its price |
    | `overload_price` | 1000 | per MWh, at which redispatch may exceed a grid limit |
    | `render_mode` | None | `"rgb_array"` or `"ansi"` |

    `reset(options={"day": day, "germ": germ})` replays any day of the market with a raw germ
    [step, variable]; either may be left out.

    ```pycon
    >>> import gymnasium as gym
    >>> env = gym.make("PLMP-ESS-v0")
    >>> observation, info = env.reset(seed=0)
    >>> observation.shape
    (49,)
    >>> env.step([1.0])[4]["power_mw"]
    0.25

    ```
    """

    metadata = {"render_modes": ["rgb_array", "ansi"], "render_fps": 4}  # noqa: RUF012
    _discrete = False

    def __init__(
        self,
        case: CaseLike = "balancing",
        bus: int | None = None,
        *,
        split: str = "train",
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, self.metadata["render_modes"])
        self.render_mode = render_mode
        self._spec = EnvironmentSpec.of_one(case, bus, self._discrete, **options)
        self._prosumer, self._sampler = self._spec.prosumers[0], self._spec.sampler(split)
        self.observation_space = self._spec.layout.space()
        self.action_space = actions.space(self._discrete)
        self._simulator: Simulator | None = None

    @property
    def market(self) -> Market:
        return self._prosumer.market

    @property
    def observation_names(self) -> list[str]:
        return self._spec.layout.names

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        self._simulator = simulator = ScalarSimulator(
            self._spec, self._sampler.draw(self.np_random, 1, options)
        )
        return simulator.observe(), simulator.info(simulator.idle())

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulator = under_way(self._simulator, "step")
        outcome = simulator.act(actions.to_share(action, self._discrete))
        return simulator.observe(), outcome.reward, simulator.over, False, simulator.info(outcome)

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        simulator = under_way(self._simulator, "render")
        from plmp_gym.envs.render import render

        envelope = None
        if self._spec.options.limits != "ignore":
            in_force = self._spec.envelope(simulator.episodes)
            envelope = Envelope(*(each[: simulator.step + 1, 0, 0] for each in in_force))
        return render(
            self.render_mode, self._prosumer, simulator.day, list(simulator.history), envelope
        )


class DiscreteStorageEnv(StorageEnv):
    """`StorageEnv` with three actions: 0 discharges, 1 holds and 2 charges."""

    _discrete = True

    def action_masks(self) -> Array:
        """[3] False for an action that would be cut to the same power as a more fitting one."""
        return under_way(self._simulator, "action_masks").action_masks()
