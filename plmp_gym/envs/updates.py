"""What `forecast="updated"` adds to the observations of a batch of episodes."""

import numpy as np

from plmp_gym.arrays import FloatArray, distinct
from plmp_gym.envs.forecast import NEVER
from plmp_gym.envs.layout import BOUND
from plmp_gym.envs.polynomials import steps_at_once
from plmp_gym.envs.scenarios import Episodes
from plmp_gym.envs.spec import EnvironmentSpec
from plmp_gym.timeline import as_published


class Updates:
    """The scores, and what they imply, are as late as the price: they would give it away."""

    def __init__(self, spec: EnvironmentSpec, episodes: Episodes) -> None:
        self._spec = spec
        self._length = episodes.length
        self._history = spec.forecast.history(episodes)
        first_days, self._row = distinct(episodes.day)
        self._starts = first_days[:, None] * spec.case.steps
        self._block_size = steps_at_once(len(episodes) * spec.layout.ahead)
        self._block = slice(0, 0)

    def show(self, entries: FloatArray, step: int) -> None:
        """Write into observations [feature, ...]."""
        layout = self._spec.layout
        by_agent = entries.T
        if step >= layout.delay:
            by_agent[..., layout["score"]] = self._history.scores[:, step - layout.delay].T
        if not self._block.start <= step < self._block.stop:
            self._work_out(slice(step, min(step + self._block_size, self._length)))
        for place, expected in self._expected:
            by_agent[..., place] = expected[:, step - self._block.start]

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
        by_block = {"expected": spec.bus_to_agent(series[:buses], axis=0)}
        if len(series) > buses:
            parts = series[buses:].reshape(len(spec.kinds), 2, *series.shape[1:])
            loads = [each.own_load for each in spec.kinds if each.own_load is not None]
            net = np.stack([own.net(each) for own, each in zip(loads, parts, strict=True)])
            by_block["expected_own_load"] = spec.kind_to_agent(net, axis=0)
        self._block = block
        self._expected = []
        for name, values in by_block.items():
            first = spec.layout[name].start
            self._expected.append(
                (slice(first, first + count), values.clip(-BOUND, BOUND, out=values))
            )
