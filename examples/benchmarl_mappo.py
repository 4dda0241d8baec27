"""MAPPO and QMIX in BenchMARL. Needs the `benchmarl` extra.

In the benchmark: cv2x benchmark examples/benchmarl_mappo.py:train --tasks k10
Or on anonymous tasks:  ...benchmarl_mappo.py:train_anonymous --tasks light dense
"""

import tempfile
from collections.abc import Callable

import numpy as np
import torch
from benchmarl.algorithms import MappoConfig, QmixConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models import MlpConfig

import cv2x_env
from cv2x_env.adapters.benchmarl import BenchMARLTask
from cv2x_env.adapters.torchrl import from_torchrl

ALGORITHMS = {"mappo": MappoConfig, "qmix": QmixConfig}
WORLDS, BATCH, STAGES = 64, 640, 5


class Scaled(cv2x_env.BatchWrapper):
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
    reward_scale: float = 1 / 50,  # keeps the critic's targets near 1
    deterministic: bool = True,
) -> cv2x_env.Policy:
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.lr, config.gamma = subframes, 5e-3, gamma
    config.on_policy_n_envs_per_worker = config.off_policy_n_envs_per_worker = WORLDS
    config.on_policy_collected_frames_per_batch = config.off_policy_collected_frames_per_batch = (
        BATCH
    )
    config.on_policy_minibatch_size, config.on_policy_n_minibatch_iters = 160, 2
    config.off_policy_n_optimizer_steps, config.off_policy_memory_size = 10, 20_000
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
        experiment.callbacks.append(Curve())  # afterwards, as BenchMARL pickles those it is given
        experiment.run()
    policy = from_torchrl(experiment.policy, pair_index, None, deterministic)
    report(policy, experiment.total_frames)
    return policy


def train_anonymous(
    scenario: cv2x_env.Scenario, seed: int, report: Callable = print, subframes: int = 100_000
) -> cv2x_env.Policy:
    """There an index is worth nothing, so only sampling sets like agents apart."""
    fair = scenario.replace(reward="fair-local")
    return train(fair, seed, report, subframes, "mappo", False, 0.7, fair.reward_scale / 3, False)


if __name__ == "__main__":
    for name in ALGORITHMS:
        learnt = train(cv2x_env.TASKS["k10"].scenario, 0, lambda *_: None, 6400, name)
        print(name, cv2x_env.evaluate(learnt, "k10", episodes=200).metrics["score"])
