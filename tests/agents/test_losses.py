"""Each learner's loss on a few numbers, worked by hand.

The networks are all zeros but for some biases, so that they give the same outputs everywhere.
"""

import math

import numpy as np
import pytest
import torch
from games import Game

from cv2x_agents.catalogue import learner_class
from cv2x_agents.paper.dqn import transition_type
from cv2x_agents.reference import Rollout
from cv2x_env import BatchEnv, Scenario

ENTROPY = -0.75 * math.log(0.75) - 0.25 * math.log(0.25)


def blank(name, scenario=None, **settings):
    """A learner with weights of 0, and the list that gets each loss in place of a step."""
    kind, losses = learner_class(name), []
    common = {"num_envs": 1, "hidden_units": 1, "discount": 0.5, "trace_decay": 0.5}
    learner = kind(scenario or Game(), kind.settings_type(**common | settings))
    for modules in (learner.modules, vars(learner).get("targets", learner.modules)):
        for weights in modules.parameters():
            weights.data.zero_()
    learner.descend = lambda loss, *_: losses.append(loss.item())
    return learner, losses


def put(weights, values):
    weights.data[...] = torch.tensor(values)


def rollout_of(learner, actions, rewards, states, choices=2):
    """Each of `states` (T + 1, copies) stands for a state that is all that number."""
    (steps, rows), size = np.shape(rewards), learner.env.state_space.shape[0]
    return Rollout(
        torch.zeros(steps + 1, rows, learner.env.observation_space.shape[0]),
        torch.ones(steps + 1, rows, choices, dtype=torch.bool),
        torch.tensor(states, dtype=torch.float32)[..., None].repeat(1, 1, size),
        torch.zeros(1, rows, 0),
        torch.tensor(actions),
        torch.tensor(rewards),
    )


def read_the_state(layer):
    """Make each output the number that the state stands for."""
    put(layer.weight, layer.in_features**-0.5)


@pytest.mark.parametrize(("name", "idle_errors"), [("ippo", 0), ("mappo", 0.5**2 + 0.625**2)])
def test_ppo(name, idle_errors):
    learner, losses = blank(name, num_envs=2, entropy_weight=0.1, value_weight=0.5)
    put(learner.network.head.bias, [math.log(3), 0])
    # All of ippo's values are 1. Those of mappo are 1 in the first copy, and else 2.
    if name == "ippo":
        put(learner.modules["critic"].bias, 1.0)
    else:
        read_the_state(learner.modules["state"])
        put(learner.modules["critic"].weight, 1.0)
    rewards = [[3.75, -1.25, 0.5, 0.5], [-0.5, 3.5, 0.5, 0.5]]
    rollout = rollout_of(learner, [[0, 0, 0, 0], [1, 1, 0, 0]], rewards, [[1, 2]] * 3)
    rollout.masks[:, 2:, 1] = False  # The second copy's agents have no choice.
    learner.update(rollout, torch.zeros(2, 4, 2), np.random.default_rng(0))
    # The first copy's returns are 4, 0, 0 and 4, so its advantages become 1, -1, -1 and 1.
    # The ratios are 1.5, 1.5, 0.5 and 0.5, and the first and the third are clipped.
    objective = (1.2 - 1.5 - 0.8 + 0.5) / 4 + 0.1 * ENTROPY
    errors = 9 + 1 + 1 + 9 + 2 * idle_errors
    assert losses == pytest.approx([0.5 * errors / 8 - objective])


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        # The values are 1, 2, 2 and 2, and the returns 2.625, 2.125, 3.5 and 5.5.
        ("iql", (1.625**2 + 0.125**2 + 1.5**2 + 3.5**2) / 4),
        # The team's values are 3 and 4, and its returns 4.75 and 9. There are two agents.
        ("vdn", (1.75**2 + 5**2) / 2 / 2),
        # The mixer adds twice the state, and the target's 2 more: 3 and 6, against 6.5 and 12.
        ("qmix", (3.5**2 + 6**2) / 2 / 2),
    ],
)
def test_q_learning(name, loss):
    learner, losses = blank(name, updates=1, target_rate=0.25)
    put(learner.network.head.bias, [1.0, 2.0])
    put(learner.targets["network"].head.bias, [5.0, 3.0])  # The online network picks the 3.
    if name == "qmix":
        for modules in (learner.modules, learner.targets):
            read_the_state(modules["mixer"].first_bias)
        put(learner.targets["mixer"].second_bias[2].bias, 1.0)
    rollout = rollout_of(learner, [[0, 1], [1, 1]], [[1.0, 0.0], [2.0, 4.0]], [[0], [1], [2]])
    learner.update(rollout, None, np.random.default_rng(0))
    assert losses == pytest.approx([loss])
    assert learner.targets["network"].head.bias.tolist() == [4, 2.75]


@pytest.mark.parametrize(
    ("name", "settings", "gradient"),
    [
        # The targets are 1 + 5 / 2 and 2 + 3 / 4, for values of 1 and 2.
        ("dqn", {}, [-2.5, -0.75]),
        # The online network picks the 3 both times.
        ("double-dqn", {"deeper_units": ()}, [-1.5, -0.75]),
        # FedProx adds a tenth of the distance from the anchor, which is 0.
        ("federated-dqn", {"proximal_weight": 0.1}, [-2.4, -0.55]),
    ],
)
def test_the_papers_q_learning(name, settings, gradient):
    kind = learner_class(name)
    settings = kind.settings_type(hidden_units=1, memory_size=1, **settings)
    networks = kind(Scenario(num_pairs=1), settings).networks
    for rows, biases in ((networks.online, [1.0, 2.0]), (networks.target, [5.0, 3.0])):
        put(networks.split(rows.zero_())["output_bias"][..., :2], biases)
    networks.anchor.zero_()
    batch = np.zeros((1, 2), transition_type(networks.layers["hidden_weight"].shape[1], 80))
    batch["next_mask"][0, :, :2] = [[True, True], [False, True]]
    batch["action"], batch["reward"], batch["discount"] = [0, 1], [1, 2], [0.5, 0.25]
    networks.update(batch, np.array([True]))
    found = networks.gradient[0, -80:]  # The outputs' biases come last.
    np.testing.assert_allclose(found, gradient + [0] * 78, atol=1e-6)


@pytest.mark.parametrize(
    ("algorithm", "expected"),
    [
        # The lower target critic gives 2, so the targets are 2 and 4. The critics say 1 and 0.
        ("matd3", [(1 + 9 + 4 + 16) / 4]),
        # Its one target critic gives 4. Then the actor's logits cost 0.1 * (4 + 0) / 2, less Q.
        ("maddpg", [(4 + 16) / 2, 0.2 - 1]),
    ],
)
def test_matd3(algorithm, expected):
    scenario = Scenario(num_pairs=2, num_rbs=1, num_ivues=0, continuous_power=True)
    settings = {"algorithm": algorithm, "updates": 1, "score_penalty": 0.1, "network": "mlp"}
    learner, losses = blank("matd3", BatchEnv(1, scenario), **settings)
    put(learner.network.head.bias, [2.0, 0, 0, 0, 0, 0])
    put(learner.modules["critics"][0].head[2].bias, 1.0)
    for critic, value in zip(learner.targets["critics"], (4.0, 2.0), strict=False):
        put(critic.head[2].bias, value)
    rollout = rollout_of(learner, [[[0, 0.5], [1, -0.5]]], [[1.0, 3.0]], [[0], [0]], choices=1)
    learner.update(rollout, None, np.random.default_rng(0))
    assert losses == pytest.approx(expected)
