"""Train skrl's MAPPO on many copies of an environment at once. Needs the `skrl` extra.

To benchmark it, run:

    cv2x benchmark skrl-mappo=examples/skrl_mappo.py:train --track guided
"""

import numpy as np
import torch
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.models.torch import CategoricalMixin, DeterministicMixin, Model
from skrl.multi_agents.torch.mappo import MAPPO, MAPPO_CFG
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from torch import nn

import cv2x_env

COPIES = 200
ROLLOUT_STEPS = 10
HIDDEN = 64


class Actor(CategoricalMixin, Model):
    def __init__(self, num_observed: int, **spaces: object) -> None:
        Model.__init__(self, **spaces)
        CategoricalMixin.__init__(self)
        self.net = nn.Sequential(
            nn.Linear(num_observed, HIDDEN), nn.ReLU(), nn.Linear(HIDDEN, self.num_actions)
        )

    def compute(self, inputs: dict, role: str = "") -> tuple[torch.Tensor, dict]:
        # skrl joins the parts of an observation in the order of their names.
        masks, observed = inputs["observations"].tensor_split([self.num_actions], dim=1)
        return self.net(observed).masked_fill(masks == 0, -1e9), {}


class Critic(DeterministicMixin, Model):
    """Reads the global state, and the observation of the agent whose return it predicts."""

    def __init__(self, **spaces: object) -> None:
        Model.__init__(self, **spaces)
        DeterministicMixin.__init__(self)
        size = self.num_observations + self.num_states
        self.net = nn.Sequential(nn.Linear(size, HIDDEN // 2), nn.ReLU(), nn.Linear(HIDDEN // 2, 1))

    def compute(self, inputs: dict, role: str = "") -> tuple[torch.Tensor, dict]:
        return self.net(torch.cat([inputs["observations"], inputs["states"]], dim=1)), {}


def train(env: cv2x_env.BatchEnv, seed: int, steps: int = 100_000) -> cv2x_env.Policy:
    set_seed(seed)
    copies = cv2x_env.parallel_vec_env(COPIES, env, mask_in_observation=True, info_keys=())
    wrapped = wrap_env(copies, verbose=False)
    agents = wrapped.possible_agents
    spaces = {
        "observation_space": wrapped.observation_space(agents[0]),
        "state_space": wrapped.state_space(agents[0]),
        "action_space": wrapped.action_space(agents[0]),
    }
    actor = Actor(env.observation_space.shape[0], **spaces)
    shared = {"policy": actor, "value": Critic(**spaces)}  # All agents train these two networks.
    updates = steps // (COPIES * ROLLOUT_STEPS)
    no_arguments = {agent: {} for agent in agents}  # skrl 2.1 refuses its own default, {}.
    settings = MAPPO_CFG(
        rollouts=ROLLOUT_STEPS,
        learning_epochs=1,
        mini_batches=1,
        discount_factor=0.8,
        gae_lambda=0.8,
        learning_rate=0.003,
        learning_rate_scheduler=torch.optim.lr_scheduler.LinearLR,
        learning_rate_scheduler_kwargs={"start_factor": 1, "end_factor": 0, "total_iters": updates},
        entropy_loss_scale=0.01,
        value_loss_scale=0.5,
        value_clip=0,
        observation_preprocessor_kwargs=no_arguments,
        state_preprocessor_kwargs=no_arguments,
        value_preprocessor_kwargs=no_arguments,
        experiment={"write_interval": 0, "checkpoint_interval": 0},
    )
    mappo = MAPPO(
        possible_agents=agents,
        models=dict.fromkeys(agents, shared),
        memories={one: RandomMemory(memory_size=ROLLOUT_STEPS, num_envs=COPIES) for one in agents},
        observation_spaces=wrapped.observation_spaces,
        state_spaces=wrapped.state_spaces,
        action_spaces=wrapped.action_spaces,
        cfg=settings,
    )
    length = {"timesteps": updates * ROLLOUT_STEPS, "headless": True, "disable_progressbar": True}
    SequentialTrainer(env=wrapped, agents=mappo, cfg=length).train()

    @torch.no_grad()
    def policy(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        rows = torch.tensor(np.concatenate([masks, observations], axis=2), device=actor.device)
        actions, _ = actor.act({"observations": rows.flatten(0, 1)})
        return actions.reshape(masks.shape[:2]).cpu().numpy()

    policy.interface = env.interface
    policy.reward = env.scenario.reward
    policy.training_steps = updates * ROLLOUT_STEPS * COPIES
    return policy


if __name__ == "__main__":
    guided = cv2x_env.BatchEnv(1, "light", interface="shortlist", reward="difference")
    result = cv2x_env.evaluate(train(guided, seed=0), "light")
    score = result.metrics["fair_score"]["mean"]
    print(f"fair_score on light: {score:.2f}")
    assert score > 0.9
