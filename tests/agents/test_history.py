"""The per-resource network in the raw spaces, and the history that it reads."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import cv2x_env
from cv2x_agents.catalogue import learner_class
from cv2x_agents.paper.dqn import DQN, DQNSettings
from cv2x_agents.reference import IPPO, IQL, History, PPOSettings, ResourceNetwork
from cv2x_agents.runs import Run, StoredPolicy, train
from cv2x_env import (
    V2I_MODE,
    BatchEnv,
    BatchWrapper,
    Manhattan,
    Platoons,
    Scenario,
    Sidelink,
    encode_action,
    evaluate,
)
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.seeds import consecutive

SMALL = Scenario(num_pairs=3, steady=True, arrivals="staggered", max_cycles=20)


def test_a_history_sorts_a_hand_worked_step_by_rb():
    scenario = Scenario(num_pairs=2, num_rbs=2, num_ivues=1)
    history = History.of(scenario, steps=2)
    centre = history.tables.centre
    first = np.tile(centre, (2, 1))
    history.observe(first)
    history.remember(np.array([encode_action(scenario, 1, V2I_MODE, 3), 0]))
    second = first.copy()
    second[0, 1] += history.tables.spread[1]  # RB 1's interference rises by one spread.
    second[0, -2] -= 0.04  # The load falls by a tenth of its spread.
    sender, silent = history.observe(second)

    assert history.layout == (2, 8, 24, 6)
    np.testing.assert_allclose(sender[:8], 0, atol=1e-6)
    np.testing.assert_allclose(sender[8:16], [0, 0, 0, 0, 1.5, 0, 0, 3], atol=1e-5)
    now, before, last = np.split(sender[16:], [4, 14])
    np.testing.assert_allclose(now, [0, 0, -0.1, 0], atol=1e-5)
    np.testing.assert_allclose(before, 0, atol=1e-6)
    np.testing.assert_allclose(last, [0, 0, -0.3, 0, 0, 0, 0, 1, 0, 0], atol=1e-5)
    np.testing.assert_allclose(silent, 0, atol=1e-6)


def test_one_action_stands_for_all_the_silent_ones():
    env = BatchEnv(1, Scenario(num_pairs=2))
    history = History.of(env)
    masks = env.reset(0)[1]["action_mask"]
    raw = history.act(np.arange(61))
    assert raw[0] == 0 and sorted(raw[1:]) == [a for a in range(80) if a % 4]
    assert (history.places(np.arange(0, 80, 4)) == 0).all()
    assert (history.allowed(masks) == masks[..., raw]).all()


def test_a_platoon_that_must_send_cannot_wait():
    env = BatchEnv(1, Platoons(continuous_power=False))
    allowed = History.of(env).allowed(env.reset(0)[1]["action_mask"])
    assert not allowed[..., 0].any() and allowed[..., 1:].all()


@settings(max_examples=8)
@given(st.integers(1, 13), st.integers(0, 100))
def test_a_rollout_scores_as_the_public_network_does_step_by_step(steps, seed):
    """The learners cut windows out of sequences, and users feed one window at a time."""
    small = PPOSettings(num_envs=2, hidden_units=8, history_steps=steps, rollout_steps=5)
    learner = IPPO(BatchEnv(1, SMALL), small, seed)
    torch.nn.init.normal_(learner.network.skip.weight, std=0.1)
    history = History.of(SMALL, steps)
    network = ResourceNetwork(history.layout, 8)
    network.network.load_state_dict(learner.network.state_dict())
    env = BatchEnv(2, SMALL)
    observations, info = env.reset(learner.drop_seed, consecutive())
    rng = np.random.default_rng(seed)
    for _ in range(2):
        rollout, _ = learner._collector.collect(5, lambda *seen: learner.explore(*seen, rng))
        scores = learner.network(rollout.observations, rollout.masks, rollout.hidden[0]).scores
        for step, chosen in enumerate(rollout.actions.numpy()):
            expected = network(torch.from_numpy(history.observe(observations))).flatten(0, 1)
            allowed = torch.from_numpy(history.allowed(info["action_mask"])).flatten(0, 1)
            allowed &= allowed[:, 1:].any(dim=1, keepdim=True)
            torch.testing.assert_close(scores[step][allowed], expected[allowed])
            observations, _, _, _, info = env.step(history.act(chosen.reshape(2, 3)))


def test_each_dqn_computes_the_public_network():
    learner = DQN(BatchEnv(1, SMALL), DQNSettings(network="per-resource", hidden_units=8))
    learner.networks.layers["skip.weight"].normal_(std=0.1)
    history = History.of(SMALL)
    network = ResourceNetwork(history.layout, 8)
    inputs = torch.randn(3, 4, history.layout.observation_size)
    values = learner.networks.values(inputs.numpy())
    for agent in range(3):
        network.network.load_state_dict({n: x[agent] for n, x in learner.networks.layers.items()})
        expected = network(inputs[agent])[:, history.places(np.arange(80))]
        torch.testing.assert_close(values[agent], expected)


def test_the_skip_connection_adds_a_resources_own_values_to_each_of_its_options():
    network = ResourceNetwork(ResourceLayout(2, 2, 1, 3), 4)
    inputs = torch.tensor([[1.0, 2.0, 3.0, 5.0, 7.0]])
    before = network(inputs)
    network.network.skip.weight.data[0] = torch.tensor([10.0, 1.0])
    added = torch.tensor([[0.0, 12, 12, 12, 35, 35, 35]])
    torch.testing.assert_close(network(inputs) - before, added)


def test_under_continuous_power_the_skip_connection_keeps_logits_and_means_apart():
    learner = IPPO(BatchEnv(1, Platoons()), PPOSettings(num_envs=1, hidden_units=4))
    rng = np.random.default_rng(0)
    rollout, before = learner._collector.collect(2, lambda *seen: learner.explore(*seen, rng))
    learner.network.skip.weight.data[0] = 1
    after = learner.network(rollout.observations, rollout.masks, rollout.hidden[0]).scores[:-1]
    logits = [learner.actions.logits(scores.flatten(0, 1)) for scores in (before, after)]
    assert not torch.isclose(*logits, atol=1e-5).any()
    assert (~torch.isclose(before, after, atol=1e-5)).sum() == logits[0].numel()


class AddsValues(BatchWrapper):
    added_per_resource = 1
    added_own = 1

    def observation(self, observations, info):
        return np.concatenate([observations, observations[..., :11]], axis=-1)


_ROLLOUTS = {"num_envs": 2, "rollout_steps": 4, "hidden_units": 4}
_DQN = {"network": "per-resource", "hidden_units": 4, "warmup_steps": 3, "memory_size": 30}
_PERSISTENT = SMALL.replace(world="persistent")


@pytest.mark.parametrize(
    ("name", "scenario", "wrapper", "changes"),
    [
        ("ippo", _PERSISTENT, None, _ROLLOUTS | {"recurrent": True, "barrier_weight": 0.1}),
        ("iql", SMALL, AddsValues, _ROLLOUTS | {"updates": 1}),
        ("iql", Sidelink(vehicles_per_km=5, max_cycles=9), None, _ROLLOUTS | {"updates": 1}),
        ("federated-ppo", Manhattan(max_cycles=7), None, _ROLLOUTS),
        ("matd3", Platoons(max_cycles=7), None, _ROLLOUTS | {"updates": 2}),
        ("dqn", _PERSISTENT, None, _DQN | {"fingerprint": True}),
        ("federated-dqn", _PERSISTENT, None, _DQN | {"num_clusters": 2}),
    ],
)
def test_a_raw_run_resumes_exactly_and_its_folder_acts_alike(
    tmp_path, name, scenario, wrapper, changes
):
    def interrupt(learner):
        if learner.epoch == 3:
            raise KeyboardInterrupt

    env = BatchEnv(1, scenario)
    env = wrapper(env) if wrapper else env
    run = Run(name, env, learner_class(name).settings_type(epochs=6, **changes), 1)
    whole = train(run, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(run, tmp_path / "parts", after_epoch=interrupt)
    parts = train(run, tmp_path / "parts", resume=True)
    assert "history.columns" in whole.weights()
    torch.testing.assert_close(parts.weights(), whole.weights(), rtol=0, atol=0)
    stored, fresh = (
        evaluate(policy, env, 2).metrics["return"]["mean"]
        for policy in (StoredPolicy.read(tmp_path / "parts").build(), whole.policy())
    )
    assert stored == fresh


def untrained(name):
    kind = learner_class(name)
    return kind(BatchEnv(1, SMALL), kind.settings_type(network="per-resource")).policy()


@pytest.mark.parametrize("name", ["iql", "dqn", "federated-dqn"])
def test_a_policy_forgets_its_last_episode(name):
    policy = untrained(name)
    first, again = (evaluate(policy, SMALL, 20).metrics["return"]["mean"] for _ in range(2))
    assert first == again


@pytest.mark.parametrize("name", ["iql", "dqn"])
def test_the_others_keep_their_history_through_a_resumed_run(tmp_path, name):
    def interrupt(learner):
        if learner.epoch == 2:
            raise KeyboardInterrupt

    fleet = _PERSISTENT.replace(others=untrained(name), share=0.34)
    run = Run("ippo", BatchEnv(1, fleet), PPOSettings(epochs=4, **_ROLLOUTS), 0)
    whole = train(run, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(run, tmp_path / "parts", after_epoch=interrupt)
    parts = train(run, tmp_path / "parts", resume=True)
    torch.testing.assert_close(parts.weights(), whole.weights(), rtol=0, atol=0)


def test_several_raw_scenarios_are_all_scaled_as_the_policy_will_be():
    envs = [BatchEnv(1, SMALL.replace(num_pairs=count)) for count in (3, 6)]
    further = IPPO(envs, PPOSettings(**_ROLLOUTS))._further[0]
    rollout, _ = further._collector.collect(15, lambda _, masks: masks[:, 1].astype(int))
    history = History.of(envs[0])
    env = BatchEnv(2, envs[1])
    observations, _ = env.reset(further.drop_seed, consecutive())
    for frames, chosen in zip(rollout.observations, rollout.actions.numpy(), strict=False):
        np.testing.assert_array_equal(frames, history.frame(observations).reshape(12, -1))
        observations = env.step(history.act(chosen.reshape(2, 6)))[0]


def test_the_barrier_is_the_mean_log_probability_of_the_legal_options():
    learner = IPPO(BatchEnv(1, SMALL))
    logits = torch.full((1, 61), -1e9)
    logits[0, [0, 1, 7, 8]] = torch.tensor([9.0, -5.0, 0.0, np.log(3)]).float()
    # The first option's best RB has the logit 0, and the second's has log 3.
    assert learner._barrier(logits).item() == pytest.approx(np.log([0.25, 0.75]).mean())


def test_the_network_follows_the_interface():
    networks = {
        name: IQL(BatchEnv(1, SMALL, interface=name)).network
        for name in ("raw", "per-resource", "shortlist")
    }
    found = {name: (bool(one.layout), bool(one.history)) for name, one in networks.items()}
    assert found == {
        "raw": (True, True),
        "per-resource": (True, False),
        "shortlist": (False, False),
    }


def test_in_a_persistent_drop_a_dqn_trains_on_the_history_that_its_policy_will_have():
    """A policy is reset before every episode, so it never remembers the one before."""
    learner = DQN(_PERSISTENT, DQNSettings(network="per-resource", learning_rate=0))
    learner.exploration = lambda: np.zeros(3)
    played = learner.training_env.branch().play(learner.policy(), 3)
    learner.learn(3)
    assert [row["return"] for row in learner.curve] == pytest.approx([x["return"] for x in played])


def test_in_a_persistent_drop_a_rollout_begins_each_episode_without_a_history():
    learner = IPPO(BatchEnv(1, _PERSISTENT), PPOSettings(num_envs=1, hidden_units=4))
    learner.learn(1)
    rng = np.random.default_rng(0)
    rollout, _ = learner._collector.collect(1, lambda *seen: learner.explore(*seen, rng))
    assert not rollout.hidden.any()


def test_agents_that_cannot_know_their_columns_get_an_mlp():
    """In the grid's full observation, the place of a link's own gain depends on its index."""
    fleet = BatchEnv(1, Manhattan(others="uniform", share=0.5))
    assert IPPO(fleet).network.layout is None
    with pytest.raises(ValueError, match="mixed fleet"):
        IPPO(fleet, PPOSettings(network="per-resource"))
    grid = BatchEnv(1, Manhattan())
    assert IPPO.settings_for(grid, anonymous=True).network == "mlp"
    assert IPPO.settings_for(grid, anonymous=False).network is None
    assert IPPO.settings_for(BatchEnv(1, SMALL), anonymous=True).network is None


def test_a_fleet_without_agents_has_its_tracks_settings():
    empty = SMALL.replace(others="uniform", share=0)
    assert IPPO.settings_for(empty) == IPPO.settings_for(SMALL)


def test_a_history_names_each_misuse():
    copies = cv2x_env.parallel_vec_env(2, "light")
    history = History.of(copies)
    observations, _ = copies.reset(seed=0)
    with pytest.raises(ValueError, match=r"np\.stack"):
        history.observe(observations)
    stacked = np.stack(list(observations.values()), axis=1)
    history.observe(stacked)
    with pytest.raises(ValueError, match="a History of its own"):
        history.observe(stacked[:1])
    history.reset()
    assert history.observe(stacked[:1]).shape == (1, 10, 554)
    with pytest.raises(ValueError, match="resource_layout"):
        History.of(cv2x_env.parallel_vec_env(2, "light", interface="shortlist"))
