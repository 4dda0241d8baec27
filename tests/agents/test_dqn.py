"""The paper's DQN: its update against plain torch, its memory, and users' own networks."""

import numpy as np
import pytest
import torch
from separate_dqn import Dueling, SeparateLearner, copy_of_mlp
from torch import nn

from cv2x_agents.baselines.arrays import random_legal_actions
from cv2x_agents.baselines.random_choice import RandomSelection
from cv2x_agents.paper.double_dqn import DoubleDQNSettings
from cv2x_agents.paper.dqn import (
    DQN,
    DQNSettings,
    DQNWithoutModeSelection,
    QNetworks,
    ReplayMemory,
    make_network,
    transition_type,
)
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings
from cv2x_agents.runs import Run, StoredPolicy, train
from cv2x_env import BatchEnv, ResourceLayout, Scenario, decode_action, evaluate

PERSISTENT = Scenario(world="persistent", num_pairs=3)
SMALL = {"warmup_steps": 5, "memory_size": 30}


def random_batch(rng, agents, inputs, actions):
    batch = np.zeros((agents, 8), transition_type(inputs, actions))
    for name in ("observation", "next_observation", "reward"):
        batch[name] = rng.standard_normal(batch[name].shape)
    batch["action"] = rng.integers(actions, size=batch.shape)
    batch["discount"] = rng.random(batch.shape)
    batch["next_mask"] = (rng.random((agents, 8, actions)) < 0.5) | (np.arange(actions) == 0)
    return batch


def normalised(inputs, actions):
    return nn.Sequential(
        nn.Linear(inputs, 8, bias=False), nn.BatchNorm1d(8), nn.ReLU(), nn.Linear(8, actions)
    )


class Recurrent(nn.Module):
    """`torch.vmap` cannot run a GRU."""

    def __init__(self, inputs, actions):
        super().__init__()
        self.gru = nn.GRU(1, actions, batch_first=True)

    def forward(self, inputs):
        return self.gru(inputs[..., None])[1][0]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"deeper_units": (7,), "double": True},
        {"network": Dueling, "double": True},
        {"network": normalised},
        {"network": Recurrent},
    ],
    ids=["paper", "deep", "dueling", "batch norm", "recurrent"],
)
def test_batched_learners_equal_separate_torch_learners(changes):
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    sizes = {} if "network" in changes else {"hidden_units": 32}
    settings = DQNSettings(learning_rate=0.01, **sizes, **changes)
    networks = QNetworks(make_network(settings, 6, 5, None), 3, settings)
    separate = []
    for agent in range(3):
        own = {name: layer[agent] for name, layer in networks.layers.items()}
        if settings.network:
            module = settings.network(6, 5)
            module.load_state_dict(module.state_dict() | own)
        else:
            module = copy_of_mlp(own)
        separate.append(SeparateLearner(module, 0.01, settings.double))
    probe = rng.standard_normal((3, 4, 6), np.float32)
    start = networks.values(probe).numpy()
    for step in range(30):
        batch = random_batch(rng, 3, 6, 5)
        learning = np.array([True, step >= 15, True])  # The second joins late.
        losses = networks.update(batch, learning)
        for agent in np.flatnonzero(learning):
            assert losses[agent] == pytest.approx(separate[agent].update(batch[agent]), rel=1e-3)
        if step % 10 == 9:
            networks.target.copy_(networks.online)
            for learner in separate:
                learner.target.load_state_dict(learner.online.state_dict())
    expected = [learner.values(probe[agent]) for agent, learner in enumerate(separate)]
    np.testing.assert_allclose(networks.values(probe), expected, atol=1e-4)
    assert np.abs(start - expected).mean() > 0.05


def test_double_dqn_against_plain_torch():
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    settings = DoubleDQNSettings(learning_rate=0.01, hidden_units=9, deeper_units=(7,))
    networks = QNetworks(make_network(settings, 6, 5, None), 2, settings)
    online = [layer[1].clone().requires_grad_() for layer in networks.layers.values()]
    target, idle = [part.detach().clone() for part in online], networks.online[0].clone()
    squares, velocities = ([torch.full_like(p, start) for p in target] for start in (1, 0))

    def values(parts, x):
        for weight, bias in zip(parts[::2], parts[1::2], strict=True):
            x = torch.relu(x @ weight + bias)
        return x

    for _ in range(30):
        batch = random_batch(rng, 2, 6, 5)
        batch["next_mask"] = True
        networks.update(batch, np.array([False, True]))
        a, s, r, d, s2, _ = (torch.tensor(batch[name][1]) for name in batch.dtype.names)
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
    for ours, theirs in zip(networks.layers.values(), online, strict=True):
        np.testing.assert_allclose(ours[1], theirs.detach(), atol=1e-4)
    assert torch.equal(networks.online[0], idle) and (target[0] - online[0]).abs().max() > 0.01


def test_the_released_per_resource_update_with_fedprox_against_plain_torch():
    rng = np.random.default_rng(0)
    torch.manual_seed(0)
    settings = FederatedSettings(
        hidden_units=5, learning_rate=0.01, proximal_weight=0.3, network="per-resource-0.3"
    )
    ours = QNetworks(make_network(settings, 10, 7, ResourceLayout(3, 2, 4, 2)), 1, settings)
    ours.anchor += 0.1
    flat = ours.online.clone().requires_grad_()
    adam = torch.optim.Adam([flat], 0.01)

    def values(weights, seen):
        first, first_bias, last, last_bias = (x[0] for x in ours.split(weights).values())
        each, own = seen[:, :6].reshape(-1, 3, 2), seen[:, 6:]

        def outputs(resource, flag):
            row = torch.cat([resource, own, torch.full((len(own), 1), flag)], dim=1)
            return (row @ first + first_bias).relu() @ last + last_bias

        sending = (outputs(each[:, resource], 0.0)[:, 1:] for resource in range(3))
        return torch.cat([outputs(each.mean(1), 1.0)[:, :1], *sending], 1)

    for _ in range(3):
        batch = random_batch(rng, 1, 10, 7)
        batch["next_mask"] = True
        ours.update(batch, np.ones(1, bool))
        a, s, r, d, s2, _ = (torch.tensor(batch[name][0]) for name in batch.dtype.names)
        errors = values(flat, s)[range(8), a] - r - d * values(ours.target, s2).amax(1)
        adam.zero_grad()
        (errors.square().mean() + 0.15 * (flat - ours.anchor).square().sum()).backward()
        adam.step()
    torch.testing.assert_close(ours.online, flat.detach())


def test_the_per_resource_interface_brings_its_network_whatever_else_is_set():
    env = BatchEnv(1, PERSISTENT, interface="per-resource")
    learner = DQN(env, DQNSettings(epochs=2, double=True, fingerprint=True, **SMALL))
    learner.learn()
    assert learner.weights()["options.bias"].shape[-1] == env.resource_layout.options
    assert evaluate(learner.policy(), Scenario(num_pairs=3), 2).interface == "per-resource"


def with_dropout(inputs, actions):
    return nn.Sequential(nn.Dropout(0.5), Dueling(inputs, actions))


@pytest.mark.parametrize("network", [Dueling, with_dropout])
@pytest.mark.parametrize("kind", [DQN, FederatedDQN])
def test_an_own_network_resumes_exactly_and_opens_when_passed_again(tmp_path, kind, network):
    def run(epochs):
        settings = kind.settings_type(epochs=epochs, network=network, **SMALL)
        return Run(kind.name, PERSISTENT, settings, 0)

    whole = kind(PERSISTENT, kind.settings_type(epochs=11, **SMALL), network=network)
    start = whole.networks.online.clone()
    whole.learn()
    train(run(4), tmp_path)
    resumed = train(run(11), tmp_path, resume=True)
    assert torch.equal(resumed.networks.online, whole.networks.online)
    assert not torch.equal(start, whole.networks.online)

    with pytest.raises(ValueError, match="--part network=module:name"):
        StoredPolicy.read(tmp_path).build()
    with pytest.raises(ValueError, match="do not match"):
        StoredPolicy.read(tmp_path, network=normalised).build()
    policies = (StoredPolicy.read(tmp_path, network=network).build(), whole.policy())
    fresh = PERSISTENT.replace(world="fresh")
    np.testing.assert_equal(*(evaluate(one, fresh, 3).per_episode for one in policies))


@pytest.mark.parametrize(
    ("network", "problem"),
    [
        (lambda inputs, actions: 1 / 0, "raised ZeroDivisionError"),
        (lambda inputs, actions: None, "must return a torch.nn.Module"),
        (lambda inputs, actions: nn.Linear(inputs + 1, actions), "raised RuntimeError"),
        (lambda inputs, actions: nn.Linear(inputs, 3), r"must .* \(batch, 80\) Q-values"),
    ],
)
def test_a_faulty_network_is_named(network, problem):
    with pytest.raises(ValueError, match=f"network <lambda> {problem}"):
        DQN(PERSISTENT, network=network)


def test_a_drop_that_ends_gives_an_idle_pair_no_future():
    learner = DQN(Scenario(num_pairs=8, message_probability=0.5), DQNSettings(discount=0.9))
    learner.learn(30)
    memory, stored = learner.memory.transitions, np.arange(3000) < learner.memory.stored[:, None]
    idle_next = memory["next_mask"].sum(axis=2) == 1
    assert (stored & idle_next).any() and ((memory["discount"] == 0) == idle_next)[stored].all()


def test_a_fork_goes_on_as_its_parent_does():
    learner = DQN(PERSISTENT, DQNSettings(warmup_steps=10))
    learner.learn(8)
    twin = learner.fork()
    twin.learn(5), learner.learn(5)
    assert torch.equal(twin.networks.online, learner.networks.online)


def test_each_memory_keeps_its_own_latest_transitions():
    memory = ReplayMemory(2, 3, transition_type(1, 1), discount=1)
    blank = np.zeros((2, 1))
    for step in range(6):  # A decision is stored when the next is made.
        memory.decide(np.array([True, step < 3]), blank, blank, np.array([step, 10 + step]))
    actions = memory.sample(200, np.random.default_rng(0))["action"]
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
    assert 150 < count < 500  # A subframe with nothing to send is no decision.
    actions = learner.memory.transitions["action"][:, :count]
    masks = learner.memory.transitions["next_mask"]
    assert np.take_along_axis(masks[:, : count - 1], actions[:, 1:, None], axis=2).all()
    assert set(decode_action(PERSISTENT, actions).mode.ravel()) == modes


def test_a_newcomer_can_copy_the_nearest_pair_while_the_others_freeze():
    settings = DQNSettings(activation_epoch=30, newcomer="transfer", freeze_on_activation=True)
    learner = DQN(PERSISTENT.replace(num_pairs=5, inactive_pairs=[4]), settings)
    learner.learn(30)
    places = learner.training_env.batch.snapshot().transmitter_positions_m[0]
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
                for row in learner.training_env.branch().play(policy, 100)
            ]
            for policy in (learner.policy(), RandomSelection(scenario, seed))
        )
        leads.append(np.mean(ours, axis=0) - np.mean(theirs, axis=0))
    assert (np.mean(leads, axis=0) > 0).all()


@pytest.mark.parametrize(
    ("name", "value"), [("hidden_units", 8), ("deeper_units", (8,)), ("output_relu", True)]
)
def test_the_mlps_settings_are_refused_beside_an_own_network(name, value):
    with pytest.raises(ValueError, match=f"{name} has no effect"):
        DQN(PERSISTENT, DQNSettings(**{name: value}), network=Dueling)
    assert DoubleDQNSettings(network=Dueling).hidden_units == 500  # Its defaults are no choice.


@pytest.mark.parametrize(("kind", "steps"), [(DQN, 30_000), (FederatedDQN, 60_000)])
def test_episodes_that_the_messages_lengthen_take_the_papers_steps(kind, steps):
    for scenario in (Scenario(num_pairs=3), Scenario(num_pairs=3, arrivals="staggered")):
        assert kind.settings_for(scenario).epochs * scenario.max_cycles == steps


def test_a_variant_is_not_named_as_ours():
    class Eager(DQN):
        pass

    assert Eager(PERSISTENT, DQNSettings(**SMALL)).policy().name == "Eager"
