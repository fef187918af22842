"""Policies that see a step's price only when it is over."""

import numpy as np
import pytest
from scipy.special import ndtr

from baselines import FullDynamicProgramming, MarkovDynamicProgramming, ModelPredictive, compare
from plmp_gym.envs.scenarios import normal_scores
from plmp_gym.envs.spec import EnvironmentSpec
from tests.baselines.helpers import NORMAL, draw, error, market_of, played, profit

CORRELATION = 0.8


@pytest.fixture(scope="module")
def short():
    """Six steps and one normal variable, in which the price is linear."""
    return market_of({"demand": NORMAL}, steps=6)


def brute_force(std):
    """The optimum for a battery that fills in two steps, on a Markov chain of the last score."""
    score = np.linspace(-5, 5, 401)
    edges = np.concatenate([[-np.inf], (score[1:] + score[:-1]) / 2, [np.inf]])
    chain = np.diff(ndtr((edges - CORRELATION * score[:, None]) / np.sqrt(1 - CORRELATION**2)))
    value = {0.5: np.zeros(len(score))}
    for step in reversed(range(len(std))):
        if step == 0:
            chain = np.tile(np.diff(ndtr(edges)), (len(score), 1))
        price = std[step] * chain @ score
        value = {
            soc: np.max(
                [chain @ v - (to - soc) * price for to, v in value.items() if abs(to - soc) < 1], 0
            )
            for soc in (0, 0.5, 1)
        }
    return value[0.5][0]


@pytest.mark.parametrize("forecast", ["summary", "updated"])
def test_markov_dp_earns_the_optimum_of_the_delayed_problem(short, forecast):
    options = {"c_rate": 1 / 8, "correlation": CORRELATION, "forecast": forecast, "price_delay": 1}
    spec = EnvironmentSpec.of_one(short, None, False, **options)
    episodes = draw(spec, 20_000)
    std = spec.prosumers[0].prices.delta[:6, 0]
    # Counted at the expected price, the profit has the same mean and less noise.
    expected = np.zeros((6, len(episodes)))
    expected[1:] = CORRELATION * std[1:, None] * normal_scores(short, episodes)[:, :-1, 0].T
    markov, mpc = (
        -4 * (expected * played(kind, spec, episodes).power_mw[..., 0]).sum(axis=0)
        for kind in (MarkovDynamicProgramming, ModelPredictive)
    )
    best = brute_force(std)
    assert abs(markov.mean() - best) < error(markov) < 0.15 * best
    assert markov.mean() > mpc.mean() > 0.7 * markov.mean()


def test_with_independent_steps_a_late_price_tells_nothing(short):
    spec = EnvironmentSpec.of_one(short, None, False, price_delay=1, wear_cost=0.01)
    episodes = draw(spec, 10)
    for kind in FullDynamicProgramming, MarkovDynamicProgramming, ModelPredictive:
        assert not profit(played(kind, spec, episodes)).any()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"price_delay": 2}, "only for price_delay=1"),
        ({"price_delay": 1, "limits": "enforce"}, "without `limits`"),
        ({"price_delay": 1, "price_impact": True}, "price taker"),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*tangent")
def test_in_other_delayed_settings_the_planners_rows_give_way_to_a_note(short, options, reason):
    result = compare(None, 5, case=short, correlation=0.5, forecast="updated", **options)
    assert result.bound is None
    for row in "full-dp", "markov-dp", "mpc":
        assert row not in result.profit
        assert any(f"no {row} row" in note and reason in note for note in result.notes)
