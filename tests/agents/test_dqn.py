import numpy as np
import pytest
import torch
from separate_dqn import SeparateLearner

from cv2x_agents.baselines.arrays import random_legal_actions
from cv2x_agents.baselines.random_choice import RandomSelection
from cv2x_agents.paper.deep_q import DeepQ
from cv2x_agents.paper.double_dqn import DoubleDQNSettings
from cv2x_agents.paper.dqn import DQN, DQNSettings, DQNWithoutModeSelection
from cv2x_agents.paper.stacked_q import ReplayMemory, StackedQ, Transitions, q_values
from cv2x_agents.paper.training_world import play_stretch
from cv2x_env import Scenario, decode_action

PERSISTENT = Scenario(world="persistent", num_pairs=3)


def test_stacked_learners_equal_separate_torch_learners():
    rng = np.random.default_rng(0)
    stacked = StackedQ(3, (6, 32, 5), learning_rate=0.01, discount=0.7, seed=0)
    separate = [SeparateLearner(stacked.layers, k, 0.01, 0.7) for k in range(3)]
    probe = rng.standard_normal((3, 4, 6), np.float32)
    start = q_values(stacked.layers, probe)
    for step in range(40):
        seen, after = rng.standard_normal((2, 3, 8, 6), np.float32)
        masks = (rng.random((3, 8, 5)) < 0.5) | (np.arange(5) == 0)
        batch = Transitions(
            seen, rng.integers(5, size=(3, 8)), rng.random((3, 8), np.float32), after, masks
        )
        learning = np.array([True, step >= 15, True])  # the second joins late
        stacked.update(batch, learning)
        for k in np.flatnonzero(learning):
            separate[k].update(Transitions(*(part[k] for part in batch[:5])))
        if step % 10 == 9:
            stacked.target.copy_(stacked.online)
            for learner in separate:
                learner.target.load_state_dict(learner.online.state_dict())
    expected = [learner.values(probe[k]) for k, learner in enumerate(separate)]
    np.testing.assert_allclose(q_values(stacked.layers, probe), expected, atol=1e-4)
    assert np.abs(start - expected).mean() > 0.1


def test_double_dqn_against_plain_torch():
    rng, settings = np.random.default_rng(0), DoubleDQNSettings(learning_rate=0.01)
    stacked = DeepQ(2, (6, 9, 7, 5), settings, seed=0)
    online = [torch.tensor(layer[1], requires_grad=True) for layer in stacked.layers.values()]
    target, idle = [part.detach().clone() for part in online], stacked.online[0].clone()
    squares, velocities = ([torch.full_like(p, start) for p in target] for start in (1, 0))

    def values(parts, x):
        for weight, bias in zip(parts[::2], parts[1::2], strict=True):
            x = torch.relu(x @ weight + bias)
        return x

    for _ in range(30):
        seen, after = rng.standard_normal((2, 2, 8, 6), np.float32)
        rewards, discounts = rng.random((2, 2, 8), np.float32)
        batch = Transitions(
            seen, rng.integers(5, size=(2, 8)), rewards, after, np.ones((2, 8, 5), bool), discounts
        )
        stacked.update(batch, np.array([False, True]))
        s, a, r, s2, _, d = (torch.tensor(part[1]) for part in batch)
        wanted = r + d * values(target, s2)[range(8), values(online, s2).argmax(1)]
        gradients = torch.autograd.grad(
            (values(online, s)[range(8), a] - wanted).square().mean(), online
        )
        with torch.no_grad():
            for part, slope, square, velocity in zip(
                online, gradients, squares, velocities, strict=True
            ):
                square.mul_(0.9).add_(0.1 * slope**2)
                part -= velocity.mul_(0.95).add_(0.01 * slope / (square + 0.01).sqrt())
    for ours, theirs in zip(stacked.layers.values(), online, strict=True):
        np.testing.assert_allclose(ours[1], theirs.detach(), atol=1e-4)
    assert torch.equal(stacked.online[0], idle) and (target[0] - online[0]).abs().max() > 0.01


def test_a_world_that_ends_gives_an_idle_pair_no_future():
    learner = DQN(Scenario(num_pairs=8, message_probability=0.5), DQNSettings(discount=0.9))
    learner.learn(30)
    memory, stored = learner.memory.buffers, np.arange(3000) < learner.memory.stored[:, None]
    idle_next = memory.next_mask.sum(axis=2) == 1
    assert (stored & idle_next).any() and ((memory.discount == 0) == idle_next)[stored].all()


def test_a_fork_goes_on_as_its_parent_does():
    learner = DQN(PERSISTENT, DQNSettings(warmup_steps=10))
    learner.learn(8)
    twin = learner.fork()
    twin.learn(5), learner.learn(5)
    assert torch.equal(twin.networks.online, learner.networks.online)


def test_each_memory_keeps_its_own_latest_transitions():
    memory = ReplayMemory(2, capacity=3, inputs=1, actions=1)
    for step in range(5):
        blank = np.zeros((2, 1))
        transition = Transitions(blank, np.array([step, 10 + step]), np.zeros(2), blank, blank)
        memory.add(transition, np.array([0, 1] if step < 2 else [0]))
    actions = memory.sample(200, np.random.default_rng(0)).action
    assert [set(row) for row in actions.tolist()] == [{2, 3, 4}, {10, 11}]


def test_random_legal_actions_are_uniform():
    drawn = random_legal_actions(np.tile([0, 1, 0, 1, 1], (9000, 1)), np.random.default_rng(0))
    assert np.bincount(drawn) / 9000 == pytest.approx([0, 1 / 3, 0, 1 / 3, 1 / 3], abs=0.02)


def test_warm_up_then_table_twos_exploration():
    learner = DQN(PERSISTENT)
    start = learner.networks.online.clone()
    learner.learn(19)
    assert torch.equal(learner.networks.online, start) and (learner.exploration() == 1).all()
    learner.learn(51)
    assert learner.exploration() == pytest.approx(0.505)
    assert not torch.equal(learner.networks.online, start)
    learner.learn(60)
    assert learner.exploration() == pytest.approx(0.01)


@pytest.mark.parametrize(("kind", "modes"), [(DQN, {0, 1}), (DQNWithoutModeSelection, {0})])
def test_only_allowed_actions_are_taken(kind, modes):
    learner = kind(PERSISTENT, DQNSettings(exploration_steps=100))
    learner.learn(50)
    count = learner.memory.stored.min()
    assert 150 < count < 500  # a subframe with nothing to send is no decision
    actions, masks = learner.memory.buffers.action[:, :count], learner.memory.buffers.next_mask
    assert np.take_along_axis(masks[:, : count - 1], actions[:, 1:, None], axis=2).all()
    assert set(decode_action(PERSISTENT, actions).mode.ravel()) == modes


def test_a_newcomer_can_copy_the_nearest_pair_while_the_others_freeze():
    settings = DQNSettings(activation_epoch=30, newcomer="transfer", freeze_on_activation=True)
    learner = DQN(PERSISTENT.replace(num_pairs=5, inactive_pairs=[4]), settings)
    learner.learn(30)
    places = learner.world.batch.snapshot().transmitter_positions_m[0]
    veterans = learner.networks.online[:4].clone()
    learner.learn(1)
    nearest = np.linalg.norm(places[:4] - places[4], axis=1).argmin()
    assert torch.equal(learner.networks.online[4], veterans[nearest])
    learner.learn(25)
    assert torch.equal(learner.networks.online[:4], veterans)
    assert not torch.equal(learner.networks.online[4], veterans[nearest])


@pytest.mark.integration
def test_trained_dqn_beats_random_selection_over_five_seeds():
    scenario, leads = Scenario(world="persistent", steady=True), []
    for seed in range(5):
        learner = DQN(scenario, seed=seed)
        learner.learn()
        ours, theirs = (
            [
                (row["return"], row["satisfied_rate"])
                for row in play_stretch(policy, scenario, learner.world_seed, learner.epoch, 100)
            ]
            for policy in (learner.policy(), RandomSelection(scenario, seed))
        )
        leads.append(np.mean(ours, axis=0) - np.mean(theirs, axis=0))
    assert (np.mean(leads, axis=0) > 0).all()
