"""`cv2x demo`."""

import functools
import itertools
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import cast

import numpy as np

from cv2x_env import BatchEnv, Policy, Scenario
from cv2x_env.core.charts import Line, Panel, line_chart, save_for_print, series_style
from cv2x_env.core.seeds import MAX_RUN_SEED
from cv2x_env.core.settings import whole_number

from ..experiments.isolation import in_new_process
from ..experiments.terminal import print_table
from ..loading import load_policy
from ..paper.dqn import DQN, DQNSettings
from ..paper.federated import FederatedSettings
from ..runs.files import check_unused
from ..runs.learner import CurveRow
from ..runs.run import Run
from ..runs.training import train
from .render import record, save_still
from .train import train_with_progress

_EVALUATED_EPOCHS = 100
_PICTURED_SUBFRAMES = 3
_CURVE_POINTS = 40
_FEDERATED = "federated-dqn"
_BASELINES = ("centralized", "random-selection")
_COLUMNS = {
    "return": "return",
    "satisfied_rate": "satisfied rate",
    "sum_capacity": "I-VUE capacity (bit/s/Hz)",
}
_WHY_RETURNS_DIFFER = (
    "centralized makes pairs wait their turn, and the paper's reward fines every subframe of "
    "waiting: so it can serve the most pairs and still earn a low return."
)


def command(*, out: Path | None = None, epochs: int = 1200, seed: int = 0) -> None:
    """Train the paper's DQN and its federated system with 10 pairs, beside its baselines.

    `dqn` is as in the paper, and `federated-dqn` has the per-resource network. The vehicles stand
    still, so that a trend in the curves comes from learning and not from the traffic.

    Parameters
    ----------
    out
        A new folder for the run and the pictures. The default is the first free one of runs/demo-1,
        runs/demo-2 and so on.
    epochs
        The number of epochs to train for. An epoch lasts 10 subframes.
    seed
        The seed of the traffic and of the networks' first weights.
    """
    whole_number("seed", seed, 0, MAX_RUN_SEED)
    numbered = (Path("runs") / f"demo-{number}" for number in itertools.count(1))
    folder = out or next(path for path in numbered if not path.exists())
    scenario = Scenario(world="persistent", speed_kmh=0)
    run = Run("dqn", scenario, DQNSettings(epochs=epochs), seed)
    check_unused(folder)
    run.write(folder)  # This claims the folder before the federated run appears in it.

    with ThreadPool(1) as pool:  # The two learners train at the same time.
        work = functools.partial(_train_federated, scenario, epochs, seed, folder / "federated")
        federated = pool.apply_async(in_new_process, (work,))
        learner = cast(DQN, train_with_progress(run, folder, resume=True))
        policies = {"dqn": learner.policy()}
        policies |= {name: load_policy(name, scenario, seed) for name in _BASELINES}
        others = {name: _evaluate(learner, policy) for name, policy in policies.items()}
        print(f"waiting for {_FEDERATED}, which trains in another process")
        federated_curve, federated_means = federated.get()

    curves = {"dqn": learner.curve, _FEDERATED: federated_curve}
    evaluated = {"dqn": others.pop("dqn"), _FEDERATED: federated_means, **others}
    rows = [[name, *(f"{mean:.2f}" for mean in means)] for name, means in evaluated.items()]
    title = f"The same {_EVALUATED_EPOCHS} epochs after training (one seed, traffic standing still)"
    print_table(title, ["policy", *_COLUMNS.values()], rows)
    print(_WHY_RETURNS_DIFFER)

    bins = np.array_split(np.arange(epochs), min(_CURVE_POINTS, epochs))
    ends = [one[-1] + 1 for one in bins]
    panels = []
    for column, label in enumerate(_COLUMNS.values()):
        lines = []
        for index, (name, means) in enumerate(evaluated.items()):
            style = series_style(index) | {"marker": ""}
            if name in curves:
                curve = [_means([curves[name][epoch] for epoch in one])[column] for one in bins]
                lines.append(Line(name, ends, curve, style))
            else:
                lines.append(Line(name, None, means[column], style))
        panels.append(Panel("epochs of training", label, lines))
    save_for_print(line_chart(panels), folder, "learning_curve")

    views = record(learner.policy(), learner.env, learner.training_env.begin_epoch())
    save_still(learner.env, views[:_PICTURED_SUBFRAMES], folder / "scene.png")
    print(f"The runs, scene.png and learning_curve.png are in {folder}")


def _train_federated(
    scenario: Scenario, epochs: int, seed: int, folder: Path
) -> tuple[list[CurveRow], list[float]]:
    source = BatchEnv(1, scenario, interface="per-resource")
    run = Run(_FEDERATED, source, FederatedSettings(epochs=epochs, hidden_units=64), seed)
    learner = cast(DQN, train(run, folder))
    return learner.curve, _evaluate(learner, learner.policy())


def _evaluate(learner: DQN, policy: Policy) -> list[float]:
    """Return the policy's mean metrics in a copy of the learner's environment."""
    return _means(learner.training_env.branch().play(policy, _EVALUATED_EPOCHS))


def _means(rows: list[dict[str, float]]) -> list[float]:
    return [float(np.mean([row[column] for row in rows])) for column in _COLUMNS]
