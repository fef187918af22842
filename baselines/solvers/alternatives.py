"""What else each step of some episodes could have brought, after the same past.

The mean over such draws is an unbiased sample of an expectation, so a penalty that uses it has a
mean of 0. Its noise only loosens the bound, and antithetic quasi-random draws keep that small. They
are shifted at random for each episode and step.

The forecast is taken as linear in each innovation on either side of 0, for the episode's own draw
as for the others. So it is worked out only a few times.
"""

import zlib
from itertools import product

import numpy as np

from baselines.solvers.features import Features, Knowledge
from baselines.solvers.horizon import Horizon
from plmp_gym.arrays import Array, FloatArray
from plmp_gym.envs.copula import LEVELS, germ_at, score_of
from plmp_gym.envs.scenarios import Episodes, normal_scores

_PROBE = 1.3
"""The innovation, either way, at which the forecast's slope is taken."""


class Alternatives:
    """For the `steps` of some episodes with one first day, with which a horizon begins.

    Rows are [episode · (1 + draw)], and each episode's own draw comes first.
    """

    def __init__(
        self, features: Features, episodes: Episodes, horizon: Horizon, steps: range, draws: int
    ) -> None:
        market = features.problem.prosumer.market
        forecast = features.forecast
        own = slice(steps.start, steps.stop)
        history = forecast.history(episodes)
        mean, deviation = (each[:, own] for each in forecast.next_scores(history))
        scores = normal_scores(market, episodes).T[:, own]
        self._features = features
        self.rows_each = 1 + draws

        # The same episodes get the same draws, and other episodes get others.
        rng = np.random.default_rng(zlib.crc32(scores.tobytes()))
        points = (market.case.germ.quasi_uniform(draws // 2).T * LEVELS).astype(np.uint16)
        shift = rng.integers(LEVELS, size=(*scores.shape, 1), dtype=np.uint16)
        drawn = score_of(points[:, None, None] + shift)  # The sum wraps around.
        realised = (scores - mean) / deviation.clip(1e-9)
        innovations = np.concatenate([realised[..., None], drawn, -drawn], axis=3)
        germ = germ_at(market, (mean[..., None] + deviation[..., None] * innovations).T).T
        germ[..., 0] = episodes.germ.T[:, own]
        by_step = np.moveaxis(germ.reshape(*germ.shape[:2], -1), 0, 2)
        self._outcomes = features.problem.at_germs(horizon, by_step, slice(len(steps))).outcomes

        def terms_at(innovation: float) -> list[FloatArray]:
            latest = mean + deviation * innovation
            return list(forecast.terms(history, own, len(forecast.lags), latest))

        def windows(terms: list[FloatArray]) -> FloatArray:
            expected = features.expected(horizon, terms, (len(steps), len(episodes)))
            return features.in_windows(horizon, expected)

        # A term depends on one variable, so all variables can be moved at once.
        unmoved = terms_at(0)
        probed = []
        for moved, variable in product([terms_at(_PROBE), terms_at(-_PROBE)], range(len(mean))):
            by_term = zip(moved, unmoved, forecast.variables, strict=True)
            probed.append(windows([new if of == variable else old for new, old, of in by_term]))
        self._middle = windows(unmoved)
        """[series, step, episode, window]"""
        self._slopes = np.stack([each - self._middle for each in probed], axis=3) / _PROBE
        """[series, step, episode, probe, window]"""
        self._innovations = innovations.astype(np.float32)

    def at(self, step: int) -> tuple[Array, Knowledge]:
        """[row] The outcomes at a step of the horizon, and what would then be known."""
        innovations = self._innovations[:, step]
        weights = np.maximum(np.concatenate([innovations, -innovations]), 0).transpose(1, 2, 0)
        series = weights @ self._slopes[:, step] + self._middle[:, step, :, None]
        outcomes = self._outcomes[step]
        envelope = self._features.envelope_in(outcomes)
        return outcomes, Knowledge(series.reshape(len(series), len(outcomes), -1), envelope)

    def surprise(self, values: FloatArray) -> FloatArray:
        """[row, column] -> [episode, column] Each episode's own, less the mean of its others."""
        draws = self.rows_each - 1
        weights = np.append(1, np.full(draws, -1 / draws))
        return weights @ values.reshape(-1, self.rows_each, values.shape[1])
