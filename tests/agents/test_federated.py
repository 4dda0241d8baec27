"""Clustering, averaging, and the two-timescale scheme built of them."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from cv2x_agents.baselines.random_choice import RandomSelection
from cv2x_agents.paper.clustering import Clusters, build_graph, find_clusters
from cv2x_agents.paper.fedavg import FedAvg, weighted_average
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings
from cv2x_agents.studies.paper.trials import compare_clusterings
from cv2x_env import TASKS, Scenario, decode_action, evaluate

pytestmark = pytest.mark.filterwarnings("error")


def test_edges_take_the_larger_gain_and_ivues_share_none():
    # There are two pairs and two I-VUEs.
    gain = np.array([[9, 1, 9], [2, 9, 9], [3, 4, 9], [5, 6, 9]])
    edges = {(a, b): weight for a, b, weight in build_graph(gain).edges(data="weight")}
    assert edges == {(0, 1): 2, (0, 2): 3, (1, 2): 4, (0, 3): 5, (1, 3): 6}


@pytest.mark.parametrize("between", [1e-16, 0])
def test_nearly_or_wholly_disconnected_groups_are_found(between):
    group = np.array([0, 1, 2, 0, 1, 2, 0, 1, 2])  # There are six pairs and three I-VUEs.
    inside = np.array([1e-6, 1e-9, 1e-11])[group, None]
    gain = np.where(group[:, None] == np.append(group[:6], -1), inside, between)
    found = find_clusters(gain, num_clusters=3)
    labels = np.append(found.pairs, found.ivues)
    assert ((labels[:, None] == labels) == (group[:, None] == group)).all()


@given(st.integers(1, 6), st.integers(1, 4), st.integers(1, 7), st.data())
def test_every_active_vertex_gets_a_cluster(pairs, ivues, count, data):
    gain = 10.0 ** data.draw(arrays(int, (pairs + ivues, pairs + 1), elements=st.integers(-16, -5)))
    active = data.draw(arrays(bool, pairs))
    found = find_clusters(gain, active, count)
    assert ((found.pairs >= 0) == active).all() and (found.ivues >= 0).all()
    assert max(found.pairs.max(), found.ivues.max()) < count


def test_candidate_rbs_and_the_newcomers_cluster():
    clusters = Clusters(pairs=np.array([0, 1, -1]), ivues=np.array([1, 2, 1]))
    assert clusters.candidate_rbs(1, 5).tolist() == [False, True, False, True, True]
    assert Clusters(np.array([0]), np.array([0])).candidate_rbs(0, 1).all()
    gain = np.full((6, 4), 1e-12)
    gain[4, 2], gain[2, 1] = 1e-5, 1e-8  # Its strongest edge leads to a cluster with no pair.
    assert clusters.for_newcomer(gain, 2) == 1


@pytest.mark.integration
def test_spectral_clusters_keep_more_weight_than_k_means_on_positions():
    shares = compare_clusterings({}, seed=100)
    assert shares["spectral"] > shares["k-means"]


def test_average_by_hand_and_nothing_crosses_clusters():
    members = [torch.nn.Linear(1, 1, bias=False) for _ in range(5)]
    for member, weight in zip(members, (1, 5, 100, 7, 9), strict=True):
        torch.nn.init.constant_(member.weight, weight)
    server = FedAvg(members, batch_sizes=[8, 24, 8, 8, 8])
    server.average([0, 0, 1, -1, -1])
    assert [member.weight.item() for member in members] == [4, 4, 100, 7, 9]
    assert server.bytes_uploaded == 3 * 4
    assert server.hand_over(3, [0, 0, 1, 1, -1]) and members[3].weight.item() == 100
    assert not server.hand_over(4, [0, 0, 1, 1, 2])


def test_unlike_models_and_bad_sizes_are_refused():
    with pytest.raises(ValueError, match="same weight names and shapes"):
        weighted_average([{"w": np.ones(1)}, {"w": np.ones(3)}], [1, 1])
    with pytest.raises(ValueError, match="batch_sizes"):
        FedAvg([torch.nn.Linear(1, 1)], [0])


def test_turns_candidates_and_reclustering(monkeypatch):
    scenario = Scenario(world="persistent", speed_kmh=400, update_period_ms=20)
    learner = FederatedDQN(scenario, FederatedSettings(clustering_period=100))
    coordinator, log, step = learner.coordinator, [], learner.training_env.step

    def spy(actions):
        loaded = learner.training_env.batch.snapshot().load_bits[0] > 0
        clusters = (coordinator.pair_clusters[0].copy(), coordinator.ivue_clusters[0].copy())
        log.append((actions[0], loaded, *clusters))
        return step(actions)

    monkeypatch.setattr(learner.training_env, "step", spy)
    learner.learn(40)
    held, changes = np.zeros(10, int), np.zeros(10)
    for clock_ms, (actions, loaded, pairs, ivues) in enumerate(log):
        rb, _, level = decode_action(scenario, actions)
        assert all(rb[k] not in np.flatnonzero(ivues == pairs[k]) for k in np.flatnonzero(level))
        # Reclustering can silence a pair; any other change is a turn.
        changed = loaded & (actions != held) & ((actions > 0) | (clock_ms % 100 > 0))
        assert len(set(pairs[changed])) == changed.sum()
        held, changes = np.where(loaded, actions, held), changes + changed
    assert changes.min() > 10
    assert len({tuple(pairs) for _, _, pairs, _ in log}) in (2, 3, 4)


def test_a_turn_is_one_decision_that_lasts_until_the_next(monkeypatch):
    scenario = Scenario(world="persistent", num_pairs=12, message_probability=0.5)
    settings = FederatedSettings(num_clusters=2, reward_centring_steps=0, reward_scale=1)
    learner = FederatedDQN(scenario, settings)
    log, step = [], learner.training_env.step

    def spy(actions):
        outcome = step(actions)
        log.append((learner.coordinator.has_turn[0], actions[0], outcome[1][0]))
        return outcome

    monkeypatch.setattr(learner.training_env, "step", spy)
    learner.learn(15)
    turns, actions, rewards = (np.array(column).T for column in zip(*log, strict=True))
    for pair, stored in enumerate(learner.memory.stored):
        times = np.flatnonzero(turns[pair])
        memory = learner.memory.transitions[pair, :stored].view(np.recarray)
        assert stored == len(times) - 1 < 60
        assert memory.action.tolist() == actions[pair, times[:-1]].tolist()
        assert memory.discount == pytest.approx(0.7 ** np.diff(times), rel=1e-4)
        sums = [rewards[pair, a:b] @ 0.7 ** np.arange(b - a) for a, b in itertools.pairwise(times)]
        assert memory.reward == pytest.approx(sums, abs=1e-3)
        np.testing.assert_array_equal(memory.next_observation[:-1], memory.observation[1:])
    assert learner.exploration() == pytest.approx(1)
    learner.learn(55)  # Exploration is counted in subframes, however few the turns.
    assert learner.exploration() == pytest.approx(0.505)
    assert torch.equal(learner.networks.target, learner.networks.online)  # They were just averaged.


def test_on_an_anonymous_task_each_vehicle_gets_the_network_that_it_is_dealt():
    scenario, rng = Scenario(num_pairs=4), np.random.default_rng(0)
    learner = FederatedDQN(scenario)
    learner.networks.online.zero_()
    learner.networks.layers["output_bias"][range(4), 0, [43, 51, 59, 67]] = 1
    policy, identities = learner.policy(), rng.integers(4, size=(9, 4))
    policy.take_identities(identities)
    wishes = policy._wishes(rng.random((9, 4, 34), np.float32), np.ones((9, 4, 80), bool))
    assert (wishes == 43 + 8 * identities).all()


@pytest.mark.integration
def test_it_does_not_teach_itself_silence_on_bursty():
    scenario = TASKS["bursty"].scenario
    learner = FederatedDQN(scenario)
    learner.learn(1000)
    policies = (learner.policy(), RandomSelection(scenario))
    ours, theirs = (evaluate(policy, "bursty", 200).metrics["score"] for policy in policies)
    assert ours["ci_low"] > theirs["ci_high"]


def test_shared_start_averaging_and_the_newcomers_model():
    scenario = Scenario(world="persistent", num_pairs=11, inactive_pairs=[10])
    learner = FederatedDQN(scenario, FederatedSettings(activation_epoch=30))
    weights = learner.networks.online

    def same_weights():
        return (weights[:, None] == weights).all(dim=2).numpy()

    assert same_weights().all()
    learner.learn(29)
    assert same_weights().sum() == 11
    learner.learn(1)
    clusters = learner.coordinator.pair_clusters[0]
    assert (same_weights() == (clusters[:, None] == clusters)).all()
    assert learner.curve[-1]["bytes_uploaded"] == 3 * 10 * (35 * 256 + 257 * 80) * 4
    before = weights.clone()
    learner.learn(1)
    peer = np.flatnonzero(clusters == clusters[10])[0]
    assert peer != 10 and learner.exploration()[10] == 0.01
    torch.testing.assert_close(weights[10], before[peer])
