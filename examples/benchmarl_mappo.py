"""MAPPO and QMIX in BenchMARL. Needs the `benchmarl` extra.

The first command benchmarks MAPPO through the shortlist. The second uses the raw interface, and
tells the network each pair's index.

    cv2x benchmark examples/benchmarl_mappo.py:train_shortlist --tasks light dense
    cv2x benchmark examples/benchmarl_mappo.py:train --tasks k10
"""

import tempfile
from collections.abc import Callable

import numpy as np
import torch
from benchmarl.algorithms import MappoConfig, QmixConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models import GruConfig, MlpConfig

import cv2x_env
from cv2x_env.adapters.benchmarl import BenchMARLTask
from cv2x_env.adapters.torchrl import from_torchrl

ALGORITHMS = {"mappo": MappoConfig, "qmix": QmixConfig}
COPIES = 64
BATCH = 640
STAGES = 5  # The learning curve has this many points.


def train_shortlist(
    scenario: cv2x_env.WorldSettings, seed: int, steps: int = 100_000, recurrent: bool = False
) -> cv2x_env.Policy:
    """Train MAPPO through the shortlist, with a critic that reads the compact state."""
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = steps - steps % 1024  # BenchMARL would round up, past the budget.
    config.lr = 2e-3
    config.gamma = 0.9
    config.on_policy_n_envs_per_worker = 32
    config.on_policy_collected_frames_per_batch = 1024
    config.on_policy_minibatch_size = 128
    config.on_policy_n_minibatch_iters = 1
    config.evaluation = config.render = config.create_json = False
    config.loggers = []
    mappo = MappoConfig.get_from_yaml()
    mappo.lmbda = 0.8
    mlp = MlpConfig(num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.Tanh)
    task = BenchMARLTask(scenario, pair_index=False, interface="shortlist", reward="difference")
    with tempfile.TemporaryDirectory() as config.save_folder:
        actor = GruConfig.get_from_yaml() if recurrent else mlp
        experiment = Experiment(task, mappo, actor, seed, config, critic_model_config=mlp)
        experiment.run()
    policy = from_torchrl(experiment.policy, env=experiment.test_env)
    policy.training_steps = experiment.total_frames
    return policy


class Scaled(cv2x_env.BatchWrapper):
    """Multiplies every reward by a constant."""

    def __init__(self, env: cv2x_env.BatchEnv, scale: float) -> None:
        super().__init__(env)
        self.scale = scale

    def reward(self, rewards: np.ndarray, info: dict) -> np.ndarray:
        return self.scale * rewards


def train(
    scenario: cv2x_env.Scenario,
    seed: int,
    report: Callable = print,
    subframes: int = 64_000,
    algorithm: str = "mappo",
    pair_index: bool = True,
    gamma: float = 0.5,
    reward_scale: float = 1 / 50,  # This keeps the critic's targets near 1.
    deterministic: bool = True,
) -> cv2x_env.Policy:
    """Train MAPPO or QMIX on the raw interface, and report a learning curve."""
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames = subframes
    config.lr = 5e-3
    config.gamma = gamma
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = COPIES
    config.on_policy_collected_frames_per_batch = config.off_policy_collected_frames_per_batch = (
        BATCH
    )
    config.on_policy_minibatch_size = 160
    config.on_policy_n_minibatch_iters = 2
    config.off_policy_n_optimizer_steps = 10
    config.off_policy_memory_size = 20_000
    config.evaluation = config.render = config.create_json = False
    config.loggers = ["csv"]
    model = MlpConfig(
        num_cells=[64, 64], layer_class=torch.nn.Linear, activation_class=torch.nn.Tanh
    )

    class Curve(Callback):
        def on_batch_collected(self, _batch: object) -> None:
            frames = experiment.total_frames
            if frames % (subframes // STAGES) < BATCH and frames < subframes:
                report(from_torchrl(experiment.policy, pair_index, None, deterministic), frames)

    with tempfile.TemporaryDirectory() as config.save_folder:
        task = BenchMARLTask(
            Scaled(cv2x_env.BatchEnv(1, scenario), reward_scale), pair_index=pair_index
        )
        chosen = ALGORITHMS[algorithm].get_from_yaml()
        experiment = Experiment(task, chosen, model, seed, config)
        # BenchMARL pickles the callbacks that its constructor gets, so this one is added later.
        experiment.callbacks.append(Curve())
        experiment.run()
    policy = from_torchrl(experiment.policy, pair_index, None, deterministic)
    report(policy, experiment.total_frames)
    return policy


def train_anonymous(
    scenario: cv2x_env.Scenario, seed: int, report: Callable = print, subframes: int = 100_000
) -> cv2x_env.Policy:
    """Train for an anonymous task on the raw interface, where MAPPO learns next to nothing."""
    fair = scenario.replace(reward="fair-local")
    return train(fair, seed, report, subframes, "mappo", False, 0.7, fair.reward_scale / 3, False)


def check_the_defaults() -> None:
    """Check that BenchMARL's default settings run, and that it evaluates on held-out drops."""
    config = ExperimentConfig.get_from_yaml()
    config.max_n_iters = 1
    config.on_policy_n_minibatch_iters = 1
    config.evaluation_static = True
    config.loggers = ["csv"]
    with tempfile.TemporaryDirectory() as config.save_folder:
        mappo = MappoConfig.get_from_yaml()
        mlp = MlpConfig.get_from_yaml()
        experiment = Experiment(BenchMARLTask("k5"), mappo, mlp, 0, config)
        experiment.run()
    assert experiment.test_env.worlds.simulator.is_evaluation
    print(cv2x_env.evaluate(from_torchrl(experiment.policy, env=experiment.test_env), "k5", 10))


if __name__ == "__main__":
    light = cv2x_env.TASKS["light"].scenario
    score = cv2x_env.evaluate(train_shortlist(light, 0), "light").metrics["fair_score"]["mean"]
    print(f"MAPPO through the shortlist: {score:.2f}")
    assert score > 0.8
    cv2x_env.evaluate(train_shortlist(light, 0, 1024, recurrent=True), "light", episodes=1)
    check_the_defaults()
    for name in ALGORITHMS:
        learnt = train(cv2x_env.TASKS["k10"].scenario, 0, lambda *_: None, 6400, name)
        print(name, cv2x_env.evaluate(learnt, "k10", episodes=200).metrics["score"])
