"""`cv2x demo`."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import Scenario
from cv2x_env.core.charts import add_legend, new_chart, save_chart

from ..experiments.terminal import print_table
from ..loading import load_policy
from ..paper.dqn import DQNSettings
from ..runs.folders import Run
from .render import record, save_still
from .train import train_with_progress

_JUDGED_EPOCHS, _PICTURED_SUBFRAMES, _CURVE_POINTS = 100, 3, 40
_BASELINES = {"centralized": "C0", "random-selection": "C7"}
_COLUMNS = {
    "return": "return",
    "satisfied_rate": "satisfied rate",
    "sum_capacity": "I-VUE capacity (bit/s/Hz)",
}


def command(*, out: Path | None = None, epochs: int = 2000, seed: int = 0) -> None:
    """Train the paper's DQN with 10 pairs, and compare it with the paper's baselines.

    The traffic stands still, so that all change in the curve is learning.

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

    policies = {"dqn": learner.policy()} | {n: load_policy(n, scenario, seed) for n in _BASELINES}
    judged = {
        n: _means(learner.world.branch().play(p, _JUDGED_EPOCHS)) for n, p in policies.items()
    }
    rows = [[name, *(f"{mean:.2f}" for mean in means)] for name, means in judged.items()]
    title = f"The same {_JUDGED_EPOCHS} epochs after training (one seed, traffic standing still)"
    print_table(title, ["policy", *_COLUMNS.values()], rows)

    bins = np.array_split(np.arange(epochs), min(_CURVE_POINTS, epochs))
    curve = np.array([_means(learner.curve[one[0] : one[-1] + 1]) for one in bins])
    styles = {"dqn, while learning": {"color": "C1"}}
    styles |= {name: {"color": colour, "ls": "--"} for name, colour in _BASELINES.items()}
    figure, panels = new_chart(1, len(_COLUMNS), (4, 3.6))
    for column, (axes, label) in enumerate(zip(panels, _COLUMNS.values(), strict=True)):
        axes.plot([one[-1] + 1 for one in bins], curve[:, column], color="C1")
        for name in _BASELINES:
            axes.axhline(judged[name][column], **styles[name])
        axes.set(xlabel="epoch", ylabel=label)
    add_legend(figure, styles, len(styles))
    save_chart(figure, folder / "learning_curve.png")

    views = record(learner.policy(), learner.env, learner.world.begin_epoch())
    save_still(learner.env, views[:_PICTURED_SUBFRAMES], folder / "scene.png")
    print(f"The run, scene.png and learning_curve.png are in {folder}")


def _means(rows: list[dict[str, float]]) -> list[float]:
    return [float(np.mean([row[column] for row in rows])) for column in _COLUMNS]
