"""The dual bound's penalty under the autoregression, from the regression's value function.

    penalty_t(s) = V_t(s, x_t) − mean over k of V_t(s, x_t^k)

x_t is what the episode knows at step t. Each x_t^k follows from the same past with another
innovation, and at step 0 with another past as well. The mean is an unbiased sample of the
expectation, so the penalty has a mean of 0 and the bound holds. Its noise only loosens the bound
(Brown, Smith and Sun, 2010), and antithetic Latin hypercube draws keep that small.
"""

import zlib

import numpy as np
from scipy.special import ndtri

from baselines.solvers.regression import DayWeights, Knowledge, Regression
from plmp_gym.arrays import FloatArray
from plmp_gym.envs.copula import germ_at
from plmp_gym.envs.forecast import AutoregressiveForecast
from plmp_gym.envs.observation import BOUND
from plmp_gym.envs.scenarios import Episodes

INNER_DRAWS = 48
_STEPS_AT_ONCE = 100_000
"""Over all inner draws. So many stay in the processor's cache."""


def episodes_at_once(steps: int) -> int:
    """How many episodes of so many steps to pass to `sampled_penalties`."""
    return max(1, _STEPS_AT_ONCE // (INNER_DRAWS * steps))


def sampled_penalties(
    regression: Regression, weights: DayWeights, episodes: Episodes
) -> list[FloatArray]:
    """[step][state, episode] For autoregressive draws of the one day that has these weights."""
    assert episodes.score is not None and episodes.prior is not None
    model = regression.spec.market.case.autoregression
    day = int(episodes.day[0])
    # The same episodes get the same inner draws, and other episodes get others.
    rng = np.random.default_rng(zlib.crc32(episodes.score.tobytes()))
    prior = episodes.prior.transpose(2, 0, 1)
    innovations = (episodes.score.transpose(2, 0, 1) - prior) @ model.whitening.swapaxes(1, 2)

    # The scores' means are [variable, episode, draw, step to come]. Draw 0 is the episode's own.
    noise = rng.standard_normal((*prior.shape[:2], INNER_DRAWS // 2, model.steps))
    other_priors = noise @ model.prior_root[:, None]
    means = np.concatenate([prior[:, :, None], other_priors, -other_priors], axis=2)
    penalties = []
    for step in range(model.steps):
        own = innovations[:, :, step, None]
        innovation = np.concatenate([own, _inner_normals(rng, own.shape[:2])], axis=2)
        response = model.impulse_response[:, None, None, : model.steps - step]
        means = means + innovation[..., None] * response
        value = _value(
            regression, weights, day, step, means.reshape(len(means), -1, means.shape[3])
        )
        value = value.reshape(len(value), len(episodes), 1 + INNER_DRAWS)
        penalties.append(value[..., 0] - value[..., 1:].mean(axis=2))
        means = means[:, :, :1, 1:]
    return penalties


def _value(
    regression: Regression, weights: DayWeights, day: int, step: int, score_means: FloatArray
) -> FloatArray:
    """V_step [state, draw], for the scores' means [variable, draw, this step and later ones]."""
    spec = regression.spec
    prosumer = regression.prosumer
    market_step = np.array([day * spec.steps + step])
    germ = germ_at(spec.market, score_means[..., 0].T)
    price, own_load = regression.problem.price_and_load(day, germ)
    now = np.array([price[step] / prosumer.prices.scale])
    if own_load is not None:
        now = np.vstack([now, own_load[step]])
    envelope = prosumer.envelope(market_step, germ) if prosumer.has_envelope else None

    forecast = spec.conditional_forecast
    assert isinstance(forecast, AutoregressiveForecast)
    later_means = score_means[..., 1:].astype(np.float32)
    later = forecast.expected(market_step.repeat(len(germ)), later_means)
    series = np.concatenate([now[..., None], later], axis=2).clip(-BOUND, BOUND)
    features = regression.features(day, step, Knowledge(series, envelope))
    stage = regression.stage(day, step, now, envelope)
    return regression.recursion(day).backup(step, weights.value[step] @ features.T, stage)


def _inner_normals(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """[*shape, draw] Antithetic pairs, with one draw in each equally likely bin."""
    pairs = (*shape, INNER_DRAWS // 2)
    bins = rng.random(pairs).argsort(axis=-1)
    below_median = ndtri((bins + 1 - rng.random(pairs)) / INNER_DRAWS)
    half = below_median * rng.choice([-1, 1], pairs)
    return np.concatenate([half, -half], axis=-1)
