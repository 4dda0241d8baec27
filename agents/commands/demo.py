"""`cv2x demo`."""

import itertools
from pathlib import Path

import numpy as np

from cv2x_env import Scenario
from cv2x_env.charts import new_chart, save_chart

from ..baselines.random_choice import RandomSelection
from ..dqn import DQNSettings
from ..experiments.curves import binned
from ..runs import Run
from ..terminal import print_table
from ..training_world import TrainingWorld, play_stretch
from .render import record, save_still
from .train import train_with_progress

_JUDGED_EPOCHS, _PICTURED_SUBFRAMES = 100, 3
_COLUMNS = {
    "return": "return",
    "satisfied_rate": "satisfied rate",
    "sum_capacity": "I-VUE capacity (bit/s/Hz)",
}


def command(*, out: Path | None = None, epochs: int = 2000, seed: int = 0) -> None:
    """Train the paper's DQN with 10 pairs, and compare it with random selection.

    Parameters
    ----------
    out
        A new folder for the run and the pictures; by default runs/demo-1, runs/demo-2, ...
    epochs
        Of 10 subframes each.
    seed
        Chooses the traffic and the networks' start.
    """
    numbered = (Path("runs") / f"demo-{number}" for number in itertools.count(1))
    folder = out or next(path for path in numbered if not path.exists())
    scenario = Scenario(world="persistent")
    learner = train_with_progress(Run("dqn", scenario, DQNSettings(epochs=epochs), seed), folder)

    baseline = RandomSelection(scenario, seed)
    rows = []
    for name, policy in (("dqn", learner.policy()), (baseline.name, baseline)):
        judged = play_stretch(policy, scenario, learner.world_seed, epochs, _JUDGED_EPOCHS)
        rows.append([name, *(f"{np.mean([row[c] for row in judged]):.2f}" for c in _COLUMNS)])
    title = f"The same {_JUDGED_EPOCHS} epochs of traffic after training (one seed)"
    print_table(title, ["policy", *_COLUMNS.values()], rows)

    curves = {"dqn, while learning": binned(learner.curve)}
    curves[baseline.name] = binned(play_stretch(baseline, scenario, learner.world_seed, 0, epochs))
    figure, panels = new_chart(1, len(_COLUMNS), (4, 3.4))
    for axes, (column, label) in zip(panels, _COLUMNS.items(), strict=True):
        for name, curve in curves.items():
            axes.plot(curve["epoch"], curve[column], label=name)
        axes.set(xlabel="epoch", ylabel=label)
    panels[0].legend(frameon=False)
    save_chart(figure, folder / "learning_curve.png")

    world = TrainingWorld(scenario, learner.world_seed)
    world.skip(epochs)
    views = record(learner.policy(), world.batch, world.begin_epoch())
    save_still(world.batch, views[:_PICTURED_SUBFRAMES], folder / "scene.png")
    print(f"The run, scene.png and learning_curve.png are in {folder}")
