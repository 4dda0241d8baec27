"""MAPPO and QMIX in BenchMARL. Needs the `benchmarl` extra.

In the benchmark: cv2x benchmark examples/benchmarl_mappo.py:train --tasks k10
"""

import tempfile
from collections.abc import Callable

import torch
from benchmarl.algorithms import MappoConfig, QmixConfig
from benchmarl.experiment import Callback, Experiment, ExperimentConfig
from benchmarl.models import MlpConfig

import cv2x_env
from cv2x_env.adapters.benchmarl import CrossroadTask
from cv2x_env.adapters.torchrl import from_torchrl

ALGORITHMS = {"mappo": MappoConfig, "qmix": QmixConfig}
WORLDS, BATCH, STAGES = 64, 640, 5


def train(
    scenario: cv2x_env.Scenario,
    seed: int,
    report: Callable = print,
    subframes: int = 64_000,
    algorithm: str = "mappo",
) -> cv2x_env.Policy:
    config = ExperimentConfig.get_from_yaml()
    config.max_n_frames, config.lr, config.gamma = subframes, 5e-3, 0.5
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
                report(from_torchrl(experiment.policy, pair_index=True), frames)

    with tempfile.TemporaryDirectory() as config.save_folder:
        # A fiftieth of the reward keeps the critic's targets near 1.
        weights = ("capacity_weight", "ivue_rate_weight", "reliability_weight", "latency_weight")
        scaled = {name: getattr(scenario, name) / 50 for name in weights}
        task = CrossroadTask(scenario, **scaled)
        chosen = ALGORITHMS[algorithm].get_from_yaml()
        experiment = Experiment(task, chosen, model, seed, config)
        experiment.callbacks.append(Curve())  # afterwards, as BenchMARL pickles those it is given
        experiment.run()
    policy = from_torchrl(experiment.policy, pair_index=True)
    report(policy, experiment.total_frames)
    return policy


if __name__ == "__main__":
    for name in ALGORITHMS:
        learnt = train(cv2x_env.TASKS["k10"].scenario, 0, lambda *_: None, 6400, name)
        print(name, cv2x_env.evaluate(learnt, "k10", episodes=200).metrics["score"])
