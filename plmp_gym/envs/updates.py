"""What `forecast="updated"` adds to the observations of a batch of episodes."""

import numpy as np

from plmp_gym.arrays import FloatArray, distinct, steps_at_once
from plmp_gym.envs.forecast import NEVER
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.timeline import as_published


class Updates:
    """The scores, and what they imply, are as late as the price: they would give it away."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes, *, is_batch: bool) -> None:
        self._spec = spec
        self._is_batch = is_batch
        self._length = episodes.length
        self._history = spec.forecast.history(episodes)
        first_days, self._row = distinct(episodes.day)
        self._starts = first_days[:, None] * spec.case.steps
        self._block_size = steps_at_once(len(episodes) * spec.layout.ahead)
        self._block = slice(0, 0)

    def show(self, entries: FloatArray, step: int) -> None:
        """Write into observations [feature, ...]."""
        if not self._block.start <= step < self._block.stop:
            self._work_out(slice(step, min(step + self._block_size, self._length)))
        into_block = step - self._block.start
        for place, values in self._shown:
            entries[place] = values[into_block]

    def _work_out(self, block: slice) -> None:
        """Forecast a few steps at once. Lags that pass the episode's end in all of them stay 0."""
        spec = self._spec
        forecast = spec.forecast
        count = max(min(len(forecast.lags), self._length - block.start - int(forecast.lags[0])), 1)
        now = np.arange(block.start, block.stop)[:, None, None]
        later = now + forecast.lags[:count]
        times = self._starts + as_published(spec.case, now, later)
        times = np.where(later < self._length, times, NEVER)
        series = forecast.combine(forecast.terms(self._history, block, count), times, self._row)

        buses = len(spec.buses)
        # Each is [agent, step, episode, entry].
        by_block = {"expected": spec.bus_to_agent(series[:buses], axis=0)}
        if len(series) > buses:
            parts = series[buses:].reshape(len(spec.kinds), 2, *series.shape[1:])
            loads = [each.own_load for each in spec.kinds if each.own_load is not None]
            net = np.stack([own.net(each) for own, each in zip(loads, parts, strict=True)])
            by_block["expected_own_load"] = spec.kind_to_agent(net, axis=0)
        known = np.arange(block.start, block.stop) - spec.layout.delay
        scores = self._history.scores.take(known, axis=1, mode="clip") * (known >= 0)[:, None]
        by_block["score"] = scores.transpose(1, 2, 0)[None]

        self._block = block
        self._shown = []
        for name, values in by_block.items():
            first = spec.layout[name].start
            by_step = values.clip(-BOUND, BOUND, out=values).transpose(1, 3, 2, 0)
            place = slice(first, first + values.shape[-1])
            self._shown.append((place, by_step if self._is_batch else by_step[..., 0, 0]))
