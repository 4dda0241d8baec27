"""One evaluation episode on its own, to be drawn."""

from typing import cast

import numpy as np

from ..core.arrays import Array
from ..core.charts import (
    COLUMN_INCHES,
    add_legend,
    new_chart,
    plain_labels,
    save_for_print,
    series_style,
)
from ..core.files import PathLike, write_columns
from ..core.layer import OnLayer, PassThrough, Start, Transition, layers_from
from ..core.records import Columns, joined
from ..core.seeds import training_seed
from ..core.simulator import Simulator
from ..envs.batch import BatchEnv
from ..envs.front import ScenarioLike, scenario_of
from ..envs.saved_state import load_state
from .policy import Policy, PolicyInfo, play_episode

_MOST_STEPS, _MOST_DRAWN = 400, 8


def first_episode(
    policy: Policy, source: ScenarioLike, seed: int, steps: int, interface: str | None = None
) -> tuple[BatchEnv, Start]:
    """The first world that `evaluate` takes with this seed, reset for the policy to play."""
    declared = PolicyInfo.of(policy)
    is_open = interface is None and not isinstance(source, BatchEnv)
    batch = BatchEnv(1, source, autoreset=False, interface=declared.interface if is_open else None)
    load_state(batch.wrappers(), declared.wrapper_state)
    batch.simulator.max_cycles = steps
    start = batch.reset(training_seed(seed), {"split": "evaluation"})
    declared.check_fits(batch.interface, batch.wrappers())
    if declared.restart:
        declared.restart()
    return batch, start


def time_series(policy: Policy, source: ScenarioLike, seed: int, interface: str | None) -> Columns:
    """The world's own series, each (steps, agents), over the start of that episode."""
    steps = min(scenario_of(source).max_cycles, _MOST_STEPS)
    batch, start = first_episode(policy, source, seed, steps, interface)
    simulator = batch.simulator
    if type(simulator).time_series is Simulator.time_series:
        return {}
    watch = _Watch(simulator)
    *_, lowest, _ = layers_from(batch)
    cast(OnLayer, lowest).layer_below = watch
    play_episode(policy, batch, *start)
    return joined(watch.rows[:-1] or watch.rows)  # the last step shows the next episode's loads


class _Watch(PassThrough):
    def __init__(self, simulator: Simulator) -> None:
        self.stand_on(simulator)
        self.rows: list[Columns] = []

    def step_layer(self, actions: Array) -> Transition:
        transition = self.layer_below.step_layer(actions)
        series = self.simulator.time_series(transition[-1])
        self.rows.append({label: values.copy() for label, values in series.items()})
        return transition


def write_episode_figure(
    series: Columns, agent: str, title: str, folder: PathLike, name: str
) -> str:
    """Draw the first few agents, write all to a CSV file, and return the files' name."""
    figure, panels = new_chart(len(series), size_inches=(COLUMN_INCHES, 1.6))
    steps, agents = next(iter(series.values())).shape
    times_ms = np.arange(1, steps + 1)
    styles = {
        f"{agent} {index}": series_style(index) | {"marker": ""}
        for index in range(min(agents, _MOST_DRAWN))
    }
    for axes, (label, values) in zip(panels, series.items(), strict=True):
        for column, style in zip(values.T, styles.values(), strict=False):
            axes.plot(times_ms, column, **style)
        plain_labels(axes, "time (ms)" * (axes is panels[-1]), label, title * (axes is panels[0]))
    add_legend(figure, styles)
    path = save_for_print(figure, folder, name)
    columns = {"time (ms)": times_ms.repeat(agents), agent: np.tile(np.arange(agents), steps)}
    write_columns(path.with_suffix(".csv"), columns | {k: x.ravel() for k, x in series.items()})
    return path.name
