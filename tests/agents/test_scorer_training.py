"""The shipped policies' networks, draws and losses, against torch and values worked by hand."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from helpers import SMALL_WORLDS
from scipy import special, stats

from cv2x_agents.pretrained.acting import draw, fitting_weights, probabilities
from cv2x_agents.pretrained.scorer.crossroad import training as crossroad
from cv2x_agents.pretrained.scorer.crossroad.utility import IF_SILENT, KNOTS, Samples, pack_rules
from cv2x_agents.pretrained.scorer.learner import score_gradients
from cv2x_agents.pretrained.scorer.network import Network
from cv2x_agents.pretrained.scorer.policy import Choice
from cv2x_agents.pretrained.scorer.sidelink import training as sidelink
from cv2x_agents.pretrained.scorer.sidelink.policy import Decision
from cv2x_agents.pretrained.shared_ppo import SharedPPO, SharedPPOSettings
from cv2x_agents.pretrained.shared_ppo.history import OWN_FEATURES, SENT_FEATURE
from cv2x_env import BatchEnv, Scenario

ENTROPY = -0.75 * math.log(0.75) - 0.25 * math.log(0.25)


def normal(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def test_the_networks_outputs_and_gradients_are_torchs():
    rng = np.random.default_rng(0)
    network = Network({"item": (4, 5, 3, 2)})
    network.load({name: normal(rng, *x.shape) for name, x in network.weights.items()})
    inputs, context, of_outputs = normal(rng, 6, 4), normal(rng, 2, 5), normal(rng, 6, 2)
    given = network.weights | {"context": context}
    theirs = {name: torch.tensor(x, requires_grad=True) for name, x in given.items()}

    def layer(depth, values):
        return values @ theirs[f"item.{depth}.matrix"] + theirs[f"item.{depth}.bias"]

    hidden = layer(0, torch.tensor(inputs)) + theirs["context"].repeat_interleave(3, dim=0)
    expected = layer(2, layer(1, hidden.relu()).relu())
    expected.backward(torch.tensor(of_outputs))
    layers = network.forward("item", inputs, context)
    np.testing.assert_allclose(layers[-1], expected.detach(), atol=1e-5)
    of_context = network.backward("item", layers, of_outputs, 2)
    for name, found in (network.gradients | {"context": of_context}).items():
        assert found.any()
        np.testing.assert_allclose(found, theirs[name].grad, atol=1e-4)


def test_the_network_climbs_as_torchs_adam_does():
    rng, network = np.random.default_rng(0), Network({"line": (3, 2)})
    theirs = torch.tensor(network.weights["line.0.matrix"], requires_grad=True)
    adam = torch.optim.Adam([theirs], 0.01, maximize=True)
    for _ in range(5):
        theirs.grad = torch.tensor(normal(rng, 3, 2))
        network.gradients["line.0.matrix"] += theirs.grad.numpy()
        adam.step()
        network.climb(0.01)
    np.testing.assert_allclose(network.weights["line.0.matrix"], theirs.detach(), atol=1e-6)


@pytest.mark.parametrize("spoilt", [np.zeros(4), np.full(6, np.nan)])
def test_weights_that_do_not_fit_are_refused(spoilt):
    with pytest.raises(KeyError, match=r"own\.0\.bias"):
        fitting_weights({"own.0.bias": spoilt}, {"own.0.bias": (6,)})


def test_draws_follow_the_softmax():
    scores = np.float32([1, 0, -500, 2.5, -1])
    logs = np.tile(scores, (20_000, 1))
    choices = draw(probabilities(logs), np.random.default_rng(0).random(20_000, np.float32))
    np.testing.assert_allclose(logs[0], special.log_softmax(scores), atol=1e-4)
    counts, chances = np.bincount(choices), special.softmax(np.delete(scores, 2).astype(float))
    assert counts[2] == 0
    assert stats.chisquare(np.delete(counts, 2), 20_000 * chances).pvalue > 0.01


def test_at_a_breadth_of_one_the_slopes_are_the_policy_gradient_with_an_entropy_bonus():
    rng = np.random.default_rng(0)
    scores, utilities = normal(rng, 3, 6), normal(rng, 3, 6)
    theirs = torch.tensor(scores, requires_grad=True)
    policy = torch.distributions.Categorical(logits=theirs)
    ((policy.probs * torch.tensor(utilities)).sum() + 0.3 * policy.entropy().sum()).backward()
    probabilities(scores)
    np.testing.assert_allclose(score_gradients(scores, utilities, 0.3, 1), theirs.grad, atol=1e-5)


@pytest.mark.parametrize(
    ("imitating", "actor"),
    [
        (False, -(1.2 - 1.5 - 0.8 + 0.5) / 4 - 0.1 * ENTROPY),
        (True, -1.1 * (math.log(0.75) + math.log(0.25)) / 2),
    ],
)
def test_shared_ppo(imitating, actor):
    learner = SharedPPO(Scenario(num_pairs=1), SharedPPOSettings(num_envs=1))
    logs = torch.tensor([[0.75] * 4, [0.25] * 4]).log()
    learner._forward = lambda *_: (logs, torch.ones(4))
    learner._success_logit = lambda own, _: torch.full((len(own),), math.log(3))
    own = torch.zeros(4, OWN_FEATURES)
    own[:2, SENT_FEATURE] = 1
    samples = SimpleNamespace(
        own=own,
        spectrum=None,
        turn=torch.zeros(4),
        choice=torch.tensor([0, 0, 1, 1]),
        log_probability=torch.full((4,), math.log(0.5)),
        advantage=torch.tensor([1.0, -1, -1, 1]),
        value_target=torch.tensor([4.0, 0, 0, 4]),
        succeeded=torch.tensor([1.0, 0, 1, 1]),
    )
    critic, success = 0.25 * (9 + 1 + 1 + 9) / 4, -(math.log(0.75) + math.log(0.25)) / 4
    assert learner._loss(samples, imitating, 0.1).item() == pytest.approx(actor + critic + success)


def test_the_scorers_scores():
    logs = np.log(np.float32([[0.9, 0.1]]))
    # At twice the temperature the chances are 3/4 and 1/4, and the errors differ by this.
    gap = (1 - 3) - 0.5 * math.log(9)
    found = score_gradients(logs, np.float32([[1, 3]]), 0.5, 2)
    np.testing.assert_allclose(found, [[3 / 16 * gap, -3 / 16 * gap]], rtol=1e-5)


def test_the_crossroad_scorers_critic():
    rules = pack_rules(Scenario(), 1)

    def samples(choices, loads):
        ones = np.ones((3, KNOTS + 1), np.float32)
        loads = np.float32(loads) / rules[0]["knots_per_load"]
        return Samples(np.arange(3), np.array(choices), loads, loads, ones, ones[:, :2].copy())

    outputs, expected = np.zeros((2, 3, KNOTS + 1), np.float32)
    outputs[0, IF_SILENT], outputs[1, 1:3] = 0.2, [0.8, 0.4]
    then, now = samples([0, 1, 1], [2, 2, 2]), samples([0, 0, 0], [2, 1.25, 1])
    goes_on, found = np.array([True, True, False]), np.float32([0.5, 0.9, 1])
    # The second pair's load is a quarter of the way between two knots, which gave it 0.7.
    expected[0, IF_SILENT], expected[1, 1:3] = 0.3, [0.75 * 0.2, 0.25 * 0.2]
    gradients = crossroad._critic_gradients(rules, then, outputs, goes_on, now, found)
    np.testing.assert_allclose(gradients, expected, atol=1e-6)


def test_the_sidelink_scorers_gate():
    env = BatchEnv(1, SMALL_WORLDS["CV2X-Sidelink-v0"], autoreset=False)
    settings = sidelink.SidelinkScorerSettings(moving_charge=0.1, gate_temperature=0.02)
    learner = sidelink.SidelinkScorer(env, settings.replace(other_tasks=(), agents_per_task=1))
    trainer = sidelink.SidelinkTrainer(learner, env, 0, np.random.default_rng(0))
    chances, utilities = np.zeros((2, 1, env.scenario.num_resources), np.float32)
    held = env.snapshot().resource[0, 1]
    chances[0, [held, held - 1]], utilities[0, [held, held - 1]] = [0.25, 0.75], [0.2, 1]
    log_odds = np.full(env.num_agents, -math.log(3))
    choice = Choice(chances, np.log(chances + 1e-9), None)
    decision = Decision(log_odds, np.array([1]), choice, ([log_odds[:, None]], None, None))
    found = {}
    learner.network.backward = lambda stack, _, gradients, *__: found.update({stack: gradients})
    trainer.actor.act = lambda *_: (np.zeros(env.num_agents, int), decision)
    trainer._utilities = lambda *_: utilities
    trainer.step(0.1)
    # A move is worth 0.8, and staying 0.2. The chance of staying is 3/4.
    expected = np.zeros(env.num_agents)
    expected[1] = 0.75 * (0.8 - 0.2 - 0.1 - 0.02 * (3 - math.log(3)))
    np.testing.assert_allclose(found["gate"][:, 0], expected, atol=1e-6)
