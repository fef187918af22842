import gymnasium as gym
import numpy as np
import pytest
from numpy.testing import assert_allclose

import plmp_gym

pytestmark = pytest.mark.slow
NAME = "PLMP-ESS-Discrete-v0"


@pytest.fixture(autouse=True)
def installed():
    pytest.importorskip("tianshou")


def dqn(env):
    from tianshou.algorithm import DQN
    from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
    from tianshou.algorithm.optim import AdamOptimizerFactory
    from tianshou.utils.net.common import Net

    net = Net(state_shape=env.observation_space.shape, action_shape=3, hidden_sizes=[16])
    policy = DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_training=0.5)
    return DQN(policy=policy, optim=AdamOptimizerFactory())


def test_a_collector_keeps_the_infos_and_dqn_learns_from_them():
    from tianshou.data import Collector, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv
    from tianshou.utils.torch_utils import policy_within_training_step

    envs = DummyVectorEnv([lambda: gym.make(NAME, case="congestion", limits="observe")] * 3)
    algorithm, buffer = dqn(gym.make(NAME, limits="observe")), VectorReplayBuffer(300, 3)
    collector = Collector(algorithm, envs, buffer, exploration_noise=True)
    with policy_within_training_step(algorithm.policy):
        result = collector.collect(n_step=150, reset_before_collect=True)
        loss = algorithm.update(buffer, 64).loss
    assert result.lens.tolist() == [24] * 6
    info = buffer.sample(0)[0].info
    assert info.power_mw.any()
    assert_allclose(info.profit, -info.power_mw * info.delta_price)
    assert info.cost.shape == (150,)
    assert 0 < loss < np.inf


def test_a_fleet_plays_in_turns():
    from pettingzoo.utils import parallel_to_aec
    from tianshou.algorithm.multiagent.marl import MultiAgentOffPolicyAlgorithm
    from tianshou.data import Collector, VectorReplayBuffer
    from tianshou.env import DummyVectorEnv, PettingZooEnv

    def make():
        return PettingZooEnv(parallel_to_aec(plmp_gym.parallel_env(buses=[5, 10], discrete=True)))

    env = make()
    algorithm = MultiAgentOffPolicyAlgorithm(algorithms=[dqn(env), dqn(env)], env=env)
    collector = Collector(algorithm, DummyVectorEnv([make]), VectorReplayBuffer(100, 1))
    result = collector.collect(n_episode=2, reset_before_collect=True)
    assert result.lens.tolist() == [48, 48]
    assert result.returns.shape == (2, 2)
