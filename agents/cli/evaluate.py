"""`cv2x evaluate`."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Callable, Sequence
from json import dumps
from pathlib import Path

import numpy as np

from cv2x_env import TASKS
from cv2x_env.benchmark.evaluation import MAX_EPISODES, Evaluation, judged
from cv2x_env.benchmark.marks import marks_text
from cv2x_env.core.files import write_columns
from cv2x_env.core.policy import PolicyError
from cv2x_env.core.records import Columns
from cv2x_env.core.registry import get_world, matching_task
from cv2x_env.core.scenario import warn
from cv2x_env.core.seeds import MAX_RUN_SEED
from cv2x_env.core.settings import whole_number

from ..experiments.entries import Entry
from ..experiments.isolation import in_new_process
from ..experiments.task_spec import TaskSpec
from ..experiments.terminal import print_table
from .options import WorldOptions


def command(
    policy: str,
    /,
    *,
    world: WorldOptions | None = None,
    episodes: int | None = None,
    seed: int = 0,
    anonymous: bool = False,
    records: Path | None = None,
    json: bool = False,
) -> None:
    """Judge a policy on evaluation drops.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory; NAME=POLICY renames.
    episodes
        One in each of this many worlds; by default as the task says.
    seed
        Chooses the worlds; they are the same for every policy.
    anonymous
        Scramble the rows that the policy sees, as an anonymous task does.
    records
        A .csv file to write a row for each message to.
    json
        Print only JSON.
    """
    if records and (records.suffix.lower() != ".csv" or records.is_dir()):
        raise ValueError(f"--records must be a .csv file, not {str(records)!r}")
    if records and records.name == "curve.csv" and records.with_name("run.json").exists():
        raise ValueError(f"--records would replace the curve of the run in {records.parent}")
    world = world or WorldOptions()
    ((result, _),) = judge([policy], world, episodes, seed, anonymous, records is not None)
    if records and result.records:
        write_columns(records, result.records)
    if json:
        print(dumps(result.to_dict()))
        return
    print_table(*result.table(every_metric=True))


def judge(
    policies: Sequence[str],
    world: WorldOptions,
    episodes: int | None,
    seed: int,
    anonymous: bool,
    records: bool,
) -> list[tuple[Evaluation, Columns]]:
    """Evaluate each policy, and with `records` take the first episode's time series.

    Among several, each factory gets its own process.
    """
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    whole_number("seed", seed, 0, MAX_RUN_SEED)
    results = []
    default = get_world().default_task if world.trace is None else None
    with contextlib.redirect_stdout(sys.stderr):  # a policy's own prints must not spoil the JSON
        for entry, scenario in world.entries(policies, default):
            scrambled = anonymous or world.is_anonymous(scenario)
            task_spec = TaskSpec.of_scenario("", scenario, scrambled, world.code, world.interface)
            named = world.named_task()
            if named and named.scenario.same_physics(scenario) and named.anonymous == scrambled:
                task_spec = TaskSpec.of_task(
                    dataclasses.replace(named, scenario=scenario), world.code, world.interface
                )
            work = functools.partial(
                _evaluate, entry, task_spec.ranked_as(named), episodes, seed, records
            )
            if len(policies) > 1 and entry.factory:
                (result, episode), warned = in_new_process(functools.partial(_sendable, work))
                result = dataclasses.replace(result, scenario=scenario)
                for message in warned:
                    warn(message)
            else:
                result, episode = work()
            results.append((result, episode))
    return results


def _sendable(work: Callable[[], tuple[Evaluation, Columns]]) -> tuple[Evaluation, Columns]:
    """Without the scenario, which may hold users' objects."""
    result, episode = work()
    return dataclasses.replace(result, scenario=None, task=None), episode  # type: ignore[arg-type]


def _evaluate(
    entry: Entry, task_spec: TaskSpec, episodes: int | None, seed: int, records: bool
) -> tuple[Evaluation, Columns]:
    task = task_spec.open()
    source = entry.environment(task.scenario, task_spec.code, task_spec.interface)
    acting, metrics = (
        entry.load(source, seed),
        {**(task.metrics or {}), **task_spec.code.load_metrics()},
    )
    known = TASKS.get(task.name) or matching_task(task.scenario)
    try:
        options = (task.anonymous, records, task_spec.shown(source))
        result, played = judged(acting, source, known, episodes, seed, *options, metrics=metrics)
    except PolicyError as error:  # what it is called may be no more than <lambda>
        raise PolicyError(f"{entry.name}: {error}") from error
    if result.records and result.marks:
        rows = len(result.records["episode"])
        result.records["marks"] = np.broadcast_to(marks_text(result.marks), rows)
    return dataclasses.replace(result, policy=entry.name), played.series
