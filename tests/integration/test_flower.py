"""Flower's strategy classes, in a virtual environment that has it."""

import importlib.util

import pytest
import torch
from helpers import example

from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings
from cv2x_agents.runs import Run, train

pytestmark = [
    pytest.mark.integration,
    pytest.mark.skipif(not importlib.util.find_spec("flwr"), reason="needs flwr"),
]
MODULES = ("flwr.server.strategy", "flwr.serverapp.strategy")
SMALL = FederatedSettings(epochs=4, hidden_units=8, warmup_steps=5, averaging_period=10)


def test_flowers_fedavg_is_ours_to_rounding():
    theirs = example("flower_strategies")
    learners = [
        FederatedDQN("k10", SMALL.replace(num_clusters=2), strategy=strategy)
        for strategy in (None, theirs.Flower(theirs.flower.FedAvg))
    ]
    for learner in learners:
        learner.learn()
    torch.testing.assert_close(*(learner.weights() for learner in learners))
    assert learners[0].fedavg.bytes_uploaded == learners[1].fedavg.bytes_uploaded > 0


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("FedAvg", {}),
        ("FedMedian", {}),
        ("FedAvgM", {"server_momentum": 0.9}),
        ("FedAdam", {"eta": 0.01, "tau": 1e-3}),
    ],
)
def test_flowers_newer_classes_equal_its_older_ones(name, options):
    theirs = example("flower_strategies")
    found = []
    for module in MODULES:
        strategy = theirs.Flower(getattr(importlib.import_module(module), name), **options)
        learner = FederatedDQN("k10", SMALL.replace(num_clusters=2), strategy=strategy)
        learner.learn()
        found.append(learner.weights())
    torch.testing.assert_close(*found, rtol=0, atol=1e-4)


def test_what_cannot_run_here_names_a_way_out():
    theirs = example("flower_strategies")
    for module in map(importlib.import_module, MODULES):
        with pytest.raises(ValueError, match=r"examples/flower_strategies\.py"):
            FederatedDQN("k10", strategy=module.FedAvg())
        with pytest.raises(ValueError, match="proximal_weight"):
            theirs.Flower(module.FedProx)
        with pytest.raises(ValueError, match="write its rule as a Strategy"):
            theirs.Flower(module.QFedAvg)


@pytest.mark.parametrize("module", MODULES)
def test_fedadam_resumes_with_its_moments(tmp_path, module):
    theirs = example("flower_strategies")

    def run(epochs):
        strategy = theirs.Flower(importlib.import_module(module).FedAdam, eta=0.01, tau=1e-3)
        settings = SMALL.replace(epochs=epochs, strategy=strategy, num_clusters=2)
        return Run("federated-dqn", "k10", settings, 0)

    whole = train(run(4), tmp_path / "whole")
    train(run(2), tmp_path / "broken")
    resumed = train(run(4), tmp_path / "broken", resume=True)
    torch.testing.assert_close(resumed.weights(), whole.weights(), rtol=0, atol=0)
    assert all(kept["m_t"] for kept in resumed.fedavg.strategy.kept.values())
