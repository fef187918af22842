"""Record a Minari data set from a baseline, for offline RL.

It needs `pip install "minari[create,hdf5]"`. The argument is the number of steps.
"""

import sys

import gymnasium as gym
import minari

from baselines import RuleBased

steps = int(sys.argv[1]) if len(sys.argv) > 1 else 24_000
env = minari.DataCollector(gym.make("PLMP-Paper-v0"), record_infos=True)
policy = RuleBased(env)  # Or any other baseline, such as FullDynamicProgramming or Pretrained.

for seed in range(steps // 24):
    observation, info = env.reset(seed=seed)
    if hasattr(policy, "begin_episodes"):
        policy.begin_episodes(info["day"])  # A planner reads the day's market.
    over = False
    while not over:
        action, _ = policy.predict(observation)
        observation, _, over, _, _ = env.step(action)

dataset = env.create_dataset("plmp/paper/rule-v0", algorithm_name=type(policy).__name__)
print(f"Recorded {dataset.total_episodes} days as {dataset.id}")
