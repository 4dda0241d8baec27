"""The learners for continuous and hybrid actions."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from helpers import SMALL_WORLDS
from torch.distributions import Categorical, Normal

import cv2x_env
from cv2x_agents.catalogue import learner_class
from cv2x_agents.reference import MATD3
from cv2x_agents.reference.actions import ContinuousActions
from cv2x_env import BatchEnv, HybridSpace, evaluate


@dataclass(frozen=True, kw_only=True)
class Cournot(cv2x_env.WorldSettings):
    """Two firms each pick a market and an amount q from 0 to 1, and see only who they are.

    In market 1 a firm earns q (1 - q - q' / 2) for the other's q', and in market 0 a tenth less.
    The only equilibrium is q = 0.4, in market 1. Together they would do best at 1/3.
    """

    max_cycles: int = cv2x_env.setting(5, 1, 100)
    num_agents, observation_size, num_actions = 2, 2, 2

    def action_space(self):
        return HybridSpace((2,))


class CournotSimulator(cv2x_env.Simulator):
    def play(self, actions, frame):
        market, power = self.action_space.decode(actions)
        amount = (power + 1) / 2
        frame.rewards[...] = 10 * amount * (1 - amount - amount[:, ::-1] / 2) + market - 1
        self.last = {"amount": amount.mean(axis=1), "market": market.mean(axis=1)}

    def begin_episode(self):
        self.last = dict.fromkeys(("amount", "market"), np.zeros(self.num_worlds))

    def observe(self, frame):
        frame.observations[...] = np.eye(2)

    def metrics(self):
        return self.last


Cournot.definition = cv2x_env.World("Cournot-v0", Cournot, CournotSimulator, {"amount": "q"})


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("matd3", {"minibatch_worlds": 16, "updates": 4}),
        ("matd3", {"minibatch_worlds": 16, "updates": 4, "algorithm": "maddpg"}),
        ("ippo", {"epochs": 60, "num_envs": 256, "minibatch_size": 1000}),
    ],
    ids=["matd3", "maddpg", "ippo"],
)
@pytest.mark.integration
def test_the_equilibrium_of_a_cournot_game(name, settings):
    kind = learner_class(name)
    common = {"epochs": 120, "num_envs": 64, "hidden_units": 32, "learning_rate": 0.01}
    learner = kind(Cournot(), kind.settings_type(**common | settings, discount=0))
    learner.learn()
    found = evaluate(learner.policy(), learner.scenario, 20).metrics
    assert found["amount"]["mean"] == pytest.approx(0.4, abs=0.035)
    assert found["market"]["mean"] > 0.95


def test_the_likelihood_is_a_categoricals_times_a_gaussians():
    actions, rng = ContinuousActions(HybridSpace((3,))), np.random.default_rng(0)
    scores = torch.from_numpy(rng.normal(0, 0.5, 9).astype(np.float32)).expand(4000, 9)
    drawn = torch.from_numpy(actions.explore(scores.numpy(), rng))
    logits, means, deviations = scores[0, ::3], scores[0, 1::3], 0.5 * scores[0, 2::3].exp()
    choice, chosen = Categorical(logits=logits), drawn[:, 0].long()
    power = Normal(means[chosen], deviations[chosen])
    expected = choice.log_prob(chosen) + power.log_prob(drawn[:, 1])
    density, entropy = actions.likelihood(scores, drawn)
    torch.testing.assert_close(density - np.log(2 * np.pi) / 2, expected)
    # The draws follow that density, as their mean surprise is its entropy.
    assert abs(entropy[0] + np.log(2 * np.pi * np.e) / 2 + expected.mean()) < 0.04


@pytest.mark.parametrize(
    ("name", "task", "is_continuous"),
    [
        *((name, "platoon", False) for name in ("iql", "qmix", "dqn", "federated-dqn")),
        ("matd3", "manhattan-4", True),
        ("ippo", "platoon", True),
        ("ippo", "manhattan-4", False),
    ],
)
def test_a_learner_takes_the_kind_of_action_that_it_needs(name, task, is_continuous):
    learner = learner_class(name)(task)
    assert isinstance(learner.env.action_space, HybridSpace) == is_continuous


def test_an_environment_with_the_other_kind_of_action_is_refused():
    with pytest.raises(ValueError, match=r"needs continuous actions.*continuous_power=true"):
        MATD3(BatchEnv(1, "manhattan-4"))
    with pytest.raises(ValueError, match="iql needs discrete actions"):
        learner_class("iql")(BatchEnv(1, SMALL_WORLDS["continuous"]))
