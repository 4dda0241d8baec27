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
from cv2x_agents.pretrained.scorer.learner import TrainedNetwork, score_gradients
from cv2x_agents.pretrained.scorer.policy import Choice, Network
from cv2x_agents.pretrained.scorer.sidelink import training as sidelink
from cv2x_agents.pretrained.scorer.sidelink.policy import Decision
from cv2x_agents.pretrained.shared_ppo import SharedPPO, SharedPPOSettings
from cv2x_agents.pretrained.shared_ppo.history import OWN_FEATURES, SENT_FEATURE
from cv2x_env import BatchEnv, Scenario

ENTROPY = -0.75 * math.log(0.75) - 0.25 * math.log(0.25)


def normal(rng, *shape):
    return rng.standard_normal(shape, np.float32)


def test_acting_and_training_add_each_context_to_its_group_of_rows():
    rng = np.random.default_rng(0)
    trained = TrainedNetwork({"item": (4, 5, 2)})
    weights = {name: normal(rng, *shape) for name, shape in trained.shapes.items()}
    trained.restore({name: torch.tensor(values) for name, values in weights.items()})
    inputs, context = normal(rng, 6, 4), normal(rng, 2, 5)
    hidden = inputs @ weights["item.0.matrix"] + weights["item.0.bias"] + context.repeat(3, axis=0)
    expected = hidden.clip(0) @ weights["item.1.matrix"] + weights["item.1.bias"]
    acted = Network(trained.widths, weights)("item", inputs, context)
    np.testing.assert_allclose(acted, expected, atol=1e-5)
    learnt = trained("item", inputs, torch.tensor(context)).detach()
    np.testing.assert_allclose(learnt, expected, atol=1e-5)


def test_a_checkpoint_holds_the_moments_of_the_gradient_that_is_climbed():
    """The vector is one weight and one bias, and the output is 2 x the weight + the bias."""
    network = TrainedNetwork({"line": (1, 1)})
    before = network.vector.detach().clone()
    network.climb(network("line", np.float32([[2]])), np.float32([[3]]))
    network.update(0.01)
    np.testing.assert_allclose(network.vector.detach() - before, [0.01, 0.01], atol=1e-6)
    state = network.adam_state()
    np.testing.assert_allclose(state["adam.moments"], [[0.6, 0.3], [0.036, 0.009]], rtol=1e-4)
    assert state["adam.steps"] == 1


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
    log_odds = torch.full((env.num_agents,), -math.log(3), requires_grad=True)
    choice = Choice(torch.zeros(chances.shape), chances, np.log(chances + 1e-9), None)
    decision = Decision(log_odds, np.array([1]), choice)
    trainer.actor.act = lambda *_: (np.zeros(env.num_agents, int), decision)
    trainer._utilities = lambda *_: utilities
    trainer.step(0.1)
    learner.network.update(0)
    # A move is worth 0.8, and staying 0.2. The chance of staying is 3/4.
    expected = np.zeros(env.num_agents)
    expected[1] = 0.75 * (0.8 - 0.2 - 0.1 - 0.02 * (3 - math.log(3)))
    np.testing.assert_allclose(log_odds.grad, expected, atol=1e-6)
