"""`cv2x evaluate`."""

import contextlib
import dataclasses
import sys
from json import dumps
from pathlib import Path

from cv2x_env import evaluate
from cv2x_env.benchmark.evaluation import DEFAULT_TASK, MAX_EPISODES, Evaluation
from cv2x_env.benchmark.policy import PolicyError
from cv2x_env.benchmark.statistics import format_estimate
from cv2x_env.core.files import write_columns
from cv2x_env.core.seeds import MAX_RUN_SEED
from cv2x_env.core.settings import whole_number

from ..loading import load_policy
from ..support.terminal import print_table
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
    """Judge a policy on evaluation worlds.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory.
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
    result = judge(policy, world or WorldOptions(), episodes, seed, anonymous, records is not None)
    if records and result.records:
        write_columns(records, result.records)
    if json:
        print(dumps(result.to_dict()))
        return
    marks = " (centralized)" * result.centralized
    where = (
        f"{result.task.name if result.task else 'the scenario'}{', anonymous' * result.anonymous}"
    )
    rows = [[name, format_estimate(estimate)] for name, estimate in result.metrics.items()]
    title = f"{policy}{marks} on {where}, {len(result.per_episode[result.metric])} episodes"
    print_table(title, ["metric", "mean [95% interval]"], rows)


def judge(
    policy: str,
    world: WorldOptions,
    episodes: int | None,
    seed: int,
    anonymous: bool,
    records: bool,
) -> Evaluation:
    """Load a policy and evaluate it."""
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    whole_number("seed", seed, 0, MAX_RUN_SEED)
    with contextlib.redirect_stdout(sys.stderr):  # a policy's own prints must not spoil the JSON
        scenario = world.resolve_for(policy, DEFAULT_TASK if world.trace is None else None)
        source, anonymous = world.code.wrap(scenario), anonymous or world.is_anonymous(scenario)
        acting = load_policy(policy, source, seed)
        try:
            result = evaluate(acting, source, episodes, seed, anonymous=anonymous, records=records)
        except PolicyError as error:  # what it is called may be no more than <lambda>
            raise PolicyError(f"{policy}: {error}") from error
    return dataclasses.replace(result, policy=policy)
