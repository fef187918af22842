import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from baselines import Diagnosis, compare, diagnose
from plmp_gym import PLMPError, plots
from tests.baselines.evaluation.helpers import measured

DAYS = [28, 200]
slow = pytest.mark.slow


def erratic(observations):
    """As good as random, and the same in every call."""
    return np.sin(1e4 * observations[:, 2])


@pytest.mark.parametrize(
    ("policy", "optimum", "setting"),
    [
        ("rule", "full-dp", {}),
        (erratic, "full-dp", {}),
        ("ppo", "full-dp", {"case": "congestion", "limits": "enforce"}),
        ("rule", "full-dp", {"discrete": True, "c_rate": 0.3}),
        pytest.param("ppo", "full-dp", {}, marks=slow),
        pytest.param("rule", "markov-dp", {"correlation": 0.8, "forecast": "updated"}, marks=slow),
        pytest.param(
            "rule",
            "markov-dp",
            {"case": "PLMP-EV-v0"},
            marks=slow,
        ),
    ],
)
def test_a_days_loss_is_what_the_optimum_earns_more(policy, optimum, setting):
    setting = {"episodes": 1500, "split": DAYS, **setting}
    diagnosis = diagnose(policy, **setting)
    own, rows = ({}, [policy]) if isinstance(policy, str) else ({"own": policy}, [])
    profit = compare(own, baselines=[*rows, optimum], **setting).profit
    assert_allclose(diagnosis.profit, profit["own" if own else policy])
    loss = diagnosis.loss.sum(axis=1)
    assert loss.mean() > 0
    assert stats.ttest_rel(loss, profit[optimum] - diagnosis.profit).pvalue > 0.01
    assert stats.ttest_rel(diagnosis.optimal_profit, profit[optimum]).pvalue > 0.01


@slow
def test_under_redispatch_the_loss_errs_a_little_high():
    """An action between two samples of the price curve is valued at the worse price."""
    setting = {"episodes": 1500, "split": DAYS, "case": "congestion", "price_impact": "redispatch"}
    profit = compare(baselines=["full-dp", "ppo"], **setting).profit
    excess = diagnose("ppo", **setting).loss.sum(axis=1) - (profit["full-dp"] - profit["ppo"])
    assert 0 < excess.mean() < 0.01 * profit["full-dp"].mean()


@pytest.mark.parametrize(
    ("optimum", "setting"),
    [
        ("full-dp", {"efficiency": 0.8}),
        ("full-dp", {"discrete": True, "c_rate": 0.3}),
        ("markov-dp", {"correlation": 0.8, "forecast": "updated"}),
    ],
)
def test_the_optimum_loses_nothing(optimum, setting):
    diagnosis = diagnose(optimum, 50, split=DAYS, **setting)
    assert_allclose(diagnosis.loss, 0, atol=1e-5)
    assert diagnosis.table()["share_of_steps"]["none"] == 1


def test_with_measurements_it_draws_ar1_errors_and_says_so():
    stated = diagnose("rule", 5, case=measured(), correlation="ar1")
    assert not stated.notes
    for case in measured(), gym.make("PLMP-ESS-v0", case=measured()):
        unasked = diagnose("rule", 5, case=case)
        assert_allclose(unasked.loss, stated.loss)
        assert 'correlation="ar1"' in str(unasked)


def test_it_takes_a_tasks_id():
    by_id = diagnose("rule", 5, case="PLMP-Envelope-v0")
    assert str(by_id) == str(diagnose("rule", 5, case="congestion", limits="enforce"))


def test_over_several_days_the_loss_is_an_estimate_of_what_the_optimum_earns_more():
    setting = {
        "episodes": 400,
        "case": measured(),
        "device": "battery",
        "correlation": 0,
        "days": 3,
    }
    diagnosis = diagnose("rule", **setting)
    profit = compare(baselines=["rule", "full-dp"], **setting).profit
    assert diagnosis.loss.shape == (400, 3 * 6)
    assert_allclose(diagnosis.profit, profit["rule"])
    loss = diagnosis.loss.sum(axis=1) / 3
    assert loss.mean() == pytest.approx(np.mean(profit["full-dp"] - profit["rule"]), rel=0.15)
    assert diagnosis.table("step")["loss"].sum() == pytest.approx(loss.mean())
    assert "an estimate of Q*" in str(diagnosis)


def test_the_tables_split_the_loss():
    diagnosis = Diagnosis(
        loss=np.array([[1.0, 2, 4, 0], [3, 0, 0, 8]]),
        action=np.array([[1.0, 0, -1, 0.5], [-0.1, 0, 1, 0.2]]),
        optimal_action=np.array([[-1.0, 1, 0, 0.5], [-1, 0, 1, 0.1]]),
        state_of_charge=np.array([[0, 0.2, 0.5, 1], [0.1, 0.1, 0.1, 0.9]]),
        price=np.arange(8.0).reshape(2, 4),
        profit=np.zeros(2),
        optimal_profit=np.full(2, 18.0),
        day=np.arange(2),
        settings={
            "case": "mine",
            "bus": 1,
            "split": "test",
            "day_starts": 12,
            "days": 1,
            "steps": 4,
        },
    )
    assert diagnosis.table("mistake")["loss"].tolist() == [0.5, 2.5, 6, 0]
    assert diagnosis.table("step")["loss"].tolist() == [2, 1, 2, 4]
    assert diagnosis.table("state_of_charge")["loss"].tolist() == [2, 1, 2, 0, 4]
    assert "or 50.0%" in str(diagnosis)
    assert "06:00 to 09:00 4.000" in " ".join(str(diagnosis).split())
    _, _, lost, by_time, *_ = plots.diagnosis(diagnosis).axes
    assert lost.collections[0].get_array().sum() == 9
    assert by_time.patches[-1].get_data().values.tolist() == [2, 1, 2, 4]
    with pytest.raises(PLMPError, match="state_of_charge"):
        diagnosis.table("charge")


@pytest.mark.parametrize(
    ("setting", "reason"),
    [
        ({"limits": "observe"}, 'limits="enforce"'),
        ({"case": "measured", "errors": "measured"}, "no known distribution"),
        ({"case": "measured", "correlation": "autoregressive"}, "too large"),
        ({"price_delay": 1}, "price_delay"),
        ({"case": "PLMP-Garage-v0"}, "several devices"),
        ({"case": "PLMP-Peak-v0"}, "peak charge"),
        ({"correlation": 0.8}, 'forecast="updated"'),
        ({"correlation": 1, "forecast": "updated"}, "0.99"),
    ],
)
def test_it_refuses_where_the_action_values_are_not_known(setting, reason):
    with pytest.raises(PLMPError, match=f"not known here.*{reason}"):
        diagnose(erratic, 5, **setting)
