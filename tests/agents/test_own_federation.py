"""Users' aggregation and clustering, FedProx, and the per-resource network."""

import csv
import itertools
import json
import shutil

import numpy as np
import pytest
import torch
from helpers import EXAMPLES

from cv2x_agents.paper.clustering import Clusters, find_clusters
from cv2x_agents.paper.dqn import DQN, DQNSettings, DQNWithoutModeSelection
from cv2x_agents.paper.fedavg import weighted_average
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings
from cv2x_agents.runs import Run, StoredPolicy, train
from cv2x_env import BatchEnv, Scenario, evaluate, play_episode

SCENARIO = Scenario(num_pairs=6, world="persistent")
QUICK = FederatedSettings(
    epochs=12, hidden_units=8, warmup_steps=10, averaging_period=20, num_clusters=2
)


def trained(settings=QUICK, **hooks):
    learner = FederatedDQN(SCENARIO, settings, 3, **hooks)
    learner.learn()
    return learner


def test_the_default_hooks_give_the_same_weights():
    plain, hooked = trained(), trained(aggregate=weighted_average, cluster=find_clusters)
    assert torch.equal(plain.networks.online, hooked.networks.online)
    assert plain.curve[-1]["bytes_uploaded"] == hooked.curve[-1]["bytes_uploaded"] > 0
    first = trained(aggregate=lambda models, _: models[0])
    assert not torch.equal(plain.networks.online, first.networks.online)


def test_the_policy_keeps_the_users_clusters():
    calls = []

    def together(gain, active, num_clusters):
        calls.append(num_clusters)
        return Clusters(np.zeros(6, int), np.ones(5, int))

    learner = trained(cluster=together)
    assert (learner.networks.online == learner.networks.online[0]).all() and calls == [2]
    evaluate(learner.policy(), SCENARIO.replace(world="fresh"), 4)
    assert len(calls) == 1 + 4


def spoiled(value):
    return lambda models, _: {name: value(x) for name, x in models[0].items()}


@pytest.mark.parametrize(
    ("hook", "function", "problem"),
    [
        ("aggregate", lambda *_: 1 / 0, "raised ZeroDivisionError"),
        ("aggregate", lambda *_: {}, "dict with the keys hidden_weight"),
        ("aggregate", spoiled(lambda x: x[0]), "hidden_weight, returned shape"),
        ("aggregate", spoiled(lambda x: x * np.nan), "NaN"),
        ("cluster", lambda *_: 1 / 0, "raised ZeroDivisionError"),
        ("cluster", lambda *_: [0] * 6, "must return Clusters"),
        ("cluster", lambda *_: Clusters([0] * 5, [0] * 5), r"pairs, returned shape \(5,\)"),
        ("cluster", lambda *_: Clusters([np.nan] * 6, [0] * 5), "NaN"),
        ("cluster", lambda *_: Clusters([-1] * 6, [0] * 5), "whole number from 0"),
    ],
)
def test_a_faulty_hook_is_named(hook, function, problem):
    with pytest.raises(ValueError, match=f"{hook} <lambda>.*{problem}"):
        trained(**{hook: function})


def test_the_proximal_term_holds_the_weights_near_the_last_average():
    def drift(weight):
        learner = FederatedDQN(
            SCENARIO, QUICK.replace(proximal_weight=weight, averaging_period=999)
        )
        start = learner.networks.online.clone()
        learner.learn()
        return (learner.networks.online - start).norm()

    assert drift(1e4) < 0.2 * drift(0)


@pytest.mark.parametrize("interface", ["per-resource", "shortlist"])
def test_the_papers_learners_take_the_interfaces_and_resume_exactly(interface, tmp_path):
    env = BatchEnv(1, SCENARIO, interface=interface, reward="difference")
    settings = QUICK.replace(proximal_weight=0.1, network="per-resource")
    whole = train(Run("federated-dqn", env, settings, 0), tmp_path / "whole")
    train(Run("federated-dqn", env, settings.replace(epochs=5), 0), tmp_path / "parts")
    parts = train(Run("federated-dqn", env, settings, 0), tmp_path / "parts", resume=True)
    assert torch.equal(whole.networks.online, parts.networks.online)
    stored = evaluate(StoredPolicy.read(tmp_path / "parts").build(), SCENARIO, 2)
    assert stored.interface == interface and stored.bytes_uploaded == whole.fedavg.bytes_uploaded

    for kind, relays in ((DQN, True), (DQNWithoutModeSelection, False)):
        learner = kind(env, DQNSettings(epochs=3, hidden_units=8))
        learner.learn()
        assert (learner.env.metrics()["v2i_mode_share"] > 0) == relays


@pytest.mark.parametrize("interface", ["per-resource", "shortlist"])
def test_between_its_turns_a_pair_keeps_its_rb_through_an_interface(interface):
    # With such large messages, a pair always has a load.
    scenario = SCENARIO.replace(message_bytes=50_000)
    env = BatchEnv(1, scenario, interface=interface, autoreset=False)
    policy, log = FederatedDQN(env, QUICK.replace(network="per-resource")).policy(), []
    play_episode(
        policy,
        env,
        *env.reset(0),
        lambda: log.append((env.snapshot(), policy.coordinator.has_turn)),
    )
    held = 0
    for (before, _), (after, has_turn) in itertools.pairwise(log):
        holds = ~has_turn & (before.power_mw > 0)
        assert (after.rb[holds] == before.rb[holds]).all()
        held += holds.sum()
    assert held > 5


def test_hooks_from_the_command_line(cv2x, tmp_path):
    shutil.copy(EXAMPLES / "own_federation.py", tmp_path / "fed.py")
    small = ["--task", "k5", "--epochs", 12, "--set", "hidden_units=8"]
    hooks = ["--part", "aggregate=fed:attention", "--part", "cluster=fed:rings"]
    assert cv2x("train", "federated-dqn", *small, *hooks, "--out", "run")[0] == 0
    assert json.loads((tmp_path / "run/run.json").read_text())["settings"]["cluster"] == {
        "part": "rings"
    }
    code, _, errors = cv2x("evaluate", "run", "--episodes", 2)
    assert code == 1 and "--part cluster=module:name" in errors
    code, printed, _ = cv2x("evaluate", "run", "--episodes", 2, "--json", *hooks[2:])
    assert code == 0 and json.loads(printed)["bytes_uploaded"] > 0
    code, _, errors = cv2x("train", "federated-dqn", "--out", "run", "--resume", *hooks[2:])
    assert code == 1 and "aggregate is the user's own part" in errors
    assert (
        cv2x("train", "federated-dqn", "--out", "run", "--resume", "--epochs", 13, *hooks)[0] == 0
    )
    assert "no policy here takes it" in cv2x("train", "dqn", *small, *hooks)[2]


@pytest.mark.integration
def test_a_sweep_compares_schemes_and_their_bytes(cv2x, tmp_path):
    shutil.copy(EXAMPLES / "own_federation.py", tmp_path / "fed.py")
    options = ["--task", "k5", "--epochs", 12, "--seeds", 1, "--episodes", 2, "--jobs", 1]
    schemes = ["federated-dqn", "mine=federated-dqn", "--part", "mine.aggregate=fed:attention"]
    code, printed, errors = cv2x("sweep", *schemes, "--over", "averaging_period=20,60", *options)
    assert code == 0 and "MB uploaded" in printed, errors
    with (tmp_path / "runs/sweep/sweep.csv").open() as file:
        sent = {row["value"]: int(row["bytes_uploaded"]) for row in csv.DictReader(file)}
    assert sent["20"] == 3 * sent["60"] > 0
    stored = [
        json.loads(path.read_text()) for path in tmp_path.glob("runs/sweep/policies/*/run.json")
    ]
    assert (
        sorted(str(run["settings"]["aggregate"]) for run in stored)
        == ["None"] * 2 + ["{'part': 'attention'}"] * 2
    )
