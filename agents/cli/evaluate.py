"""`cv2x evaluate`."""

import contextlib
import dataclasses
import functools
import sys
from collections.abc import Sequence
from json import dumps
from pathlib import Path

import numpy as np

from cv2x_env import TASKS
from cv2x_env.benchmark.evaluation import MAX_EPISODES, Evaluation
from cv2x_env.benchmark.marks import marks_text
from cv2x_env.benchmark.record_files import check_records_path, write_records
from cv2x_env.core.policy import PolicyError
from cv2x_env.core.records import Columns
from cv2x_env.core.registry import get_environment, matching_task
from cv2x_env.core.seeds import MAX_RUN_SEED
from cv2x_env.core.settings import whole_number

from ..experiments.isolation import in_new_process
from ..experiments.running import evaluate, make_policy
from ..experiments.specification import Specification
from ..experiments.terminal import print_table
from .options import EnvironmentOptions


def command(
    policy: str,
    /,
    *,
    options: EnvironmentOptions | None = None,
    episodes: int | None = None,
    seed: int = 0,
    anonymous: bool = False,
    records: Path | None = None,
    json: bool = False,
) -> None:
    """Evaluate a policy on evaluation drops.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory. NAME=POLICY gives the policy
        another name.
    episodes
        The number of episodes, each with a new drop of vehicles. By default the task decides.
    seed
        The seed of the drops. With one seed, every policy meets the same drops.
    anonymous
        Shuffle the agents that the policy sees, as an anonymous task does.
    records
        Write a .csv file of this name, with one row for each message.
    json
        Print only JSON.
    """
    if records:
        check_records_path(records)
    options = options or EnvironmentOptions()
    ((result, _),) = evaluate_policies(
        [policy], options, episodes, seed, anonymous, records is not None
    )
    if records and result.records:
        write_records(records, result.records)
    if json:
        print(dumps(result.to_dict()))
        return
    print_table(*result.table(every_metric=True))


def evaluate_policies(
    policies: Sequence[str],
    options: EnvironmentOptions,
    episodes: int | None,
    seed: int,
    anonymous: bool,
    records: bool,
) -> list[tuple[Evaluation, Columns]]:
    """Evaluate each policy. With `records`, also return the first episode's time series.

    If there are several policies, each one that runs the user's code gets its own process.
    """
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    whole_number("seed", seed, 0, MAX_RUN_SEED)
    found = []
    with contextlib.redirect_stdout(sys.stderr):  # A policy's own prints must not spoil the JSON.
        for one in options.specifications(policies, get_environment().default_task, anonymous):
            # Any scenario but a task's is known by its content, so that equal ones share a table.
            task = one.task
            if task.name not in TASKS:
                same = matching_task(task.scenario)
                is_task = same and same.anonymous == task.anonymous
                task = same if same and is_task else dataclasses.replace(task, name="")
                task = dataclasses.replace(task, metrics=one.task.metrics)
            one = dataclasses.replace(one, task=task, episodes=episodes, seed=seed)
            work = functools.partial(_evaluate, one, records)
            is_apart = len(policies) > 1 and one.users_code()
            found.append(in_new_process(work, one.imports) if is_apart else work())
    return found


def _evaluate(specification: Specification, records: bool) -> tuple[Evaluation, Columns]:
    try:
        evaluation, played = evaluate(specification, make_policy(specification)[0], records)
    except PolicyError as error:  # The policy's own name may be no more than <lambda>.
        raise PolicyError(f"{specification.name}: {error}") from error
    if evaluation.records and evaluation.marks:
        rows = len(evaluation.records["episode"])
        evaluation.records["marks"] = np.broadcast_to(marks_text(evaluation.marks), rows)
    return evaluation, played.series
