"""`cv2x demo`."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import BatchEnv, Scenario
from cv2x_env.core.charts import add_legend, new_chart, plain_labels, save_for_print, series_style

from ..experiments.terminal import print_table
from ..loading import load_policy
from ..paper.dqn import DQNSettings
from ..paper.federated import FederatedSettings
from ..runs.run import Run
from .render import record, save_still
from .train import train_with_progress

_JUDGED_EPOCHS, _PICTURED_SUBFRAMES, _CURVE_POINTS = 100, 3, 40
_FEDERATED, _BASELINES = "federated-dqn", ("centralized", "random-selection")
_COLUMNS = {
    "return": "return",
    "satisfied_rate": "satisfied rate",
    "sum_capacity": "I-VUE capacity (bit/s/Hz)",
}


def command(*, out: Path | None = None, epochs: int = 2000, seed: int = 0) -> None:
    """Train the paper's DQN and its federated system with 10 pairs, beside its baselines.

    `dqn` is as in the paper. `federated-dqn` has the per-resource network and the difference
    reward. The traffic stands still, so that all change in the curves is learning.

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
    scenario = Scenario(world="persistent", speed_kmh=0)
    run = Run("dqn", scenario, DQNSettings(epochs=epochs), seed)
    learner: Any = train_with_progress(run, folder)

    better = BatchEnv(1, scenario, interface="per-resource", reward="difference")
    settings = FederatedSettings(epochs=epochs, hidden_units=64)
    federated: Any = train_with_progress(
        Run(_FEDERATED, better, settings, seed), folder / "federated"
    )

    learners = {"dqn": learner, _FEDERATED: federated}
    played = {name: (one.world, one.policy()) for name, one in learners.items()}
    played |= {name: (learner.world, load_policy(name, scenario, seed)) for name in _BASELINES}
    judged = {n: _means(world.branch().play(p, _JUDGED_EPOCHS)) for n, (world, p) in played.items()}
    cells = {name: [f"{mean:.2f}" for mean in means] for name, means in judged.items()}
    cells[_FEDERATED][0] = "of another reward"
    title = f"The same {_JUDGED_EPOCHS} epochs after training (one seed, traffic standing still)"
    print_table(
        title, ["policy", *_COLUMNS.values()], [[name, *row] for name, row in cells.items()]
    )

    bins = np.array_split(np.arange(epochs), min(_CURVE_POINTS, epochs))
    styles = {name: series_style(index) | {"marker": ""} for index, name in enumerate(judged)}
    figure, panels = new_chart(1, len(_COLUMNS))
    for column, (axes, label) in enumerate(zip(panels, _COLUMNS.values(), strict=True)):
        for name in learners if column else ["dqn"]:
            curve = [_means(learners[name].curve[one[0] : one[-1] + 1])[column] for one in bins]
            axes.plot([one[-1] + 1 for one in bins], curve, **styles[name])
        for name in _BASELINES:
            axes.axhline(judged[name][column], **styles[name])
        plain_labels(axes, "epochs of training", label)
    add_legend(figure, styles)
    save_for_print(figure, folder, "learning_curve")

    views = record(learner.policy(), learner.env, learner.world.begin_epoch())
    save_still(learner.env, views[:_PICTURED_SUBFRAMES], folder / "scene.png")
    print(f"The runs, scene.png and learning_curve.png are in {folder}")


def _means(rows: list[dict[str, float]]) -> list[float]:
    return [float(np.mean([row[column] for row in rows])) for column in _COLUMNS]
