"""Train DQN in Tianshou. Needs `pip install tianshou`.

Tianshou reads a mask only from the observation. This script trains with and without
`mask_in_observation`, and counts the forbidden actions in each case.
"""

from typing import Any

import numpy as np
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.multiagent.marl import MultiAgentOffPolicyAlgorithm
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv, PettingZooEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

import cv2x_env


def make(masked: bool) -> PettingZooEnv:
    options = {"interface": "shortlist", "reward": "difference", "mask_in_observation": masked}
    return PettingZooEnv(cv2x_env.env("k5", **options))


def illegal_actions(masked: bool) -> int:
    """Train one DQN for each pair, and count the actions that the environment's masks forbade."""
    env = make(masked)
    layout = env.env.unwrapped.resource_layout

    def learner() -> Any:
        model = Net(
            state_shape=layout.observation_size, action_shape=layout.num_actions, hidden_sizes=[64]
        )
        policy = DiscreteQLearningPolicy(
            model=model, action_space=env.action_space, eps_training=0.3
        )
        return DQN(policy=policy, optim=AdamOptimizerFactory(lr=1e-3), gamma=0.9)

    team = MultiAgentOffPolicyAlgorithm(algorithms=[learner() for _ in env.agents], env=env)
    buffer = VectorReplayBuffer(3000, 1)
    collector = Collector(team, DummyVectorEnv([lambda: env]), buffer, exploration_noise=True)
    settings = {"max_epochs": 1, "epoch_num_steps": 2000, "collection_step_num_env_steps": 100}
    team.run_training(
        OffPolicyTrainerParams(
            training_collector=collector,
            update_step_num_gradient_steps_per_sample=0.05,
            show_progress=False,
            **settings,
        )
    )
    # A step's info is that of the next agent to act, so it holds the next action's mask.
    steps = np.flatnonzero(~buffer.done[: len(buffer) - 1])
    return np.count_nonzero(buffer.info.action_mask[steps, buffer.act[steps + 1]] == 0)


if __name__ == "__main__":
    with_masks, without = illegal_actions(masked=True), illegal_actions(masked=False)
    print(f"Illegal actions: {with_masks} with mask_in_observation, {without} without")
    assert with_masks == 0 < without
