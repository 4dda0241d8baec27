from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import softmax

import cv2x_agents
from cv2x_agents.loading import load_policy
from cv2x_agents.pretrained.shared_ppo import SharedPPO, SharedPPOSettings
from cv2x_agents.pretrained.shared_ppo.history import History, choice_actions
from cv2x_agents.pretrained.shared_ppo.policy import SharedPolicy, logits_and_values
from cv2x_env import TASKS, BatchEnv, Scenario, evaluate


def test_other_pairs_observations_never_change_a_pairs_action():
    scenario, rng = TASKS["k20"].scenario, np.random.default_rng(0)
    env = BatchEnv(100, scenario)
    watched = np.arange(20) == np.arange(100)[:, None] % 20
    honest, deceived = (load_policy("pretrained", scenario) for _ in range(2))
    observations, info = env.reset(0)
    sent = 0
    for _ in range(20):
        noise = rng.random(observations.shape, np.float32)
        actions = honest(observations, info["action_mask"])
        other = deceived(np.where(watched[..., None], observations, noise), info["action_mask"])
        np.testing.assert_array_equal(actions[watched], other[watched])
        assert np.take_along_axis(info["action_mask"], actions[..., None], axis=2).all()
        sent += np.count_nonzero(actions[watched])
        observations, _, _, _, info = env.step(actions)
    assert sent > 200


def test_a_pair_reads_its_outages_off_its_own_load():
    env, rng = BatchEnv(50), np.random.default_rng(0)
    history = History(env.scenario)
    observations, _ = env.reset(0)
    for _ in range(25):
        history.observe(observations)
        view = env.snapshot()
        np.testing.assert_array_equal(
            history.live, ((view.load_bits > 0) & ~view.had_outage).ravel()
        )
        choices = rng.integers(16, 31, size=500) * history.live * (rng.random(500) < 0.5)
        history.remember(choices)
        observations = env.step(choice_actions(env.scenario)[choices].reshape(50, 10))[0]


@pytest.mark.parametrize(("task", "margin"), [("k10", -0.01), ("k20", 0.05), ("bursty", 0.05)])
@pytest.mark.integration
def test_pretrained_leads_turns(task, margin):
    ours, turns = (
        evaluate(load_policy(name, TASKS[task].scenario), task, 500).metrics["score"]["mean"]
        for name in ("pretrained", "turns")
    )
    assert ours - turns >= margin


def test_the_shipped_weights_are_small():
    files = (Path(cv2x_agents.__file__).parent / "pretrained/weights").glob("*/*")
    assert 0 < sum(path.stat().st_size for path in files) < 3_000_000


@pytest.mark.parametrize("task", ["k5", "k10", "blocked", "light", "dense"])
def test_pretrained_is_a_timetable_only_where_one_fits(task):
    policy = load_policy("pretrained", TASKS[task].scenario)
    assert isinstance(policy, SharedPolicy) == (task in ("k10", "blocked"))


@pytest.mark.integration
def test_it_learns_from_scratch():
    settings = SharedPPOSettings(epochs=40, imitation_epochs=0, num_envs=64, minibatch_size=256)
    learner = SharedPPO(Scenario(num_pairs=5), settings)
    learner.learn()
    assert learner.curve[0]["score"] < 0.3 < 0.5 < learner.curve[-1]["score"]


def test_it_trains_through_episodes_without_messages():
    settings = SharedPPOSettings(epochs=2, imitation_epochs=0, num_envs=2)
    learner = SharedPPO(Scenario(message_probability=0), settings)
    learner.learn()
    assert all(weights.isfinite().all() for weights in learner.weights().values())


def test_the_numpy_policy_computes_what_the_trained_network_does():
    learner = SharedPPO(Scenario(), SharedPPOSettings(epochs=2, imitation_epochs=1, num_envs=8))
    learner.learn()
    history, rows = History(learner.scenario), np.arange(80)
    history.observe(learner.env.reset(0)[0])
    inputs = history.inputs(rows)
    expected = learner._forward(*map(torch.as_tensor, inputs))[0].detach().exp()
    weights = {name: values.numpy() for name, values in learner.weights().items()}
    logits, _ = logits_and_values(np, weights, learner.scenario.num_ivues, *inputs)
    np.testing.assert_allclose(softmax(logits, axis=0), expected, atol=1e-5)


@pytest.mark.parametrize("powers", [{"max_power_dbm": 10}, {"power_levels_dbm": (-10, 0, 23)}])
def test_a_timetable_is_not_used_where_its_actions_would_mean_other_powers(powers):
    assert not isinstance(load_policy("pretrained", Scenario(**powers)), SharedPolicy)


def test_an_epoch_that_cannot_fit_is_refused_at_once():
    with pytest.raises(ValueError, match="num_envs=65536"):
        SharedPPO(Scenario(num_pairs=30, num_rbs=100), SharedPPOSettings(num_envs=65_536))
