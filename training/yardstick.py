"""What a training measures at each checkpoint, and which checkpoint it keeps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from baselines.evaluation.player import Player
from baselines.evaluation.playing import Record, replay
from baselines.evaluation.rows import at_zero_cost
from baselines.hindsight import best_profits, equilibrium
from baselines.weights.policy_file import Layers, Network, describe
from plmp_gym.envs.spec import EnvironmentSpec
from training.settings import Settings

Row = dict[str, float]


class Yardstick:
    """Fixed episodes of training days."""

    def __init__(self, spec: EnvironmentSpec, settings: Settings, episodes: int, seed: int) -> None:
        self._spec, self._settings, self._environment = spec, settings, describe(spec)
        sampler, count = spec.sampler("train"), max(16, episodes // len(spec) ** 2)
        if spec.options.errors == "measured":
            self.episodes = sampler.each_day()
        else:
            self.episodes = sampler.draw(np.random.default_rng(seed), count)

    def measure(self, layers: Layers) -> Row:
        """Means for an agent and a day: profit and regret in currency, and any cost."""
        network = Network(layers, self._settings.activation, self._environment, "")
        record = Player("ppo", network.actions, self._spec).play(self.episodes)
        profit = float(record.profit.sum(axis=0).mean())
        row = {"profit": profit, "regret": self._best(record) - profit}
        if self._spec.options.limits == "observe" and record.cost is not None:
            row["cost"] = float(record.cost.sum(axis=0).mean())
        return row

    def _best(self, record: Record) -> float:
        """A redispatched fleet may have no equilibrium, so there best responses count."""
        if self._spec.redispatch is not None and len(self._spec) > 1:
            return float(best_profits(self._spec, self.episodes, record.power_mw).mean())
        return self._hindsight

    @cached_property
    def _hindsight(self) -> float:
        within = at_zero_cost(self._spec)
        best = replay(within, self.episodes, equilibrium(within, self.episodes))
        return float(best.profit.sum(axis=0).mean())


def best_row(curve: Sequence[Row], spec: EnvironmentSpec, settings: Settings) -> Row:
    """That with the least regret, where any cost counts at the multiplier's price.

    A fleet earns most before its agents learn to compete, so it keeps its last.
    """
    price = (settings.multiplier or 0) * spec.prosumers[0].reward_unit
    rows = curve[-1:] if len(spec) > 1 else reversed(curve)
    return min(rows, key=lambda row: row["regret"] + price * row.get("cost", 0))
