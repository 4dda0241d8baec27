"""`cv2x benchmark` and `cv2x sweep`, which parse their options into a call of `compare`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from cv2x_env.core.registry import get_environment, get_task, suite_tasks

from ..experiments.comparing import compare
from ..experiments.problems import Problem
from .options import (
    EnvironmentOptions,
    Many,
    SharedOptions,
    by_row,
    gathered,
    once_each,
    parse_policies,
    parse_rows,
    parse_value,
    split_commas,
)


@Parameter(name="*")
@dataclass(kw_only=True)
class RunOptions:
    """The options that say how to run an experiment.

    Parameters
    ----------
    track
        The track to train on: guided, team or raw. A track fixes the interface, the reward and the
        training budget. NAME=TRACK is for one policy only. Several tracks, as in guided,raw, give a
        row each.
    train_on
        The tasks or TOML files to train on. Each learner then trains once on these, and your
        changes to the problem's settings do not reach them. NAME=TASK is for one policy only. With
        `same`, a learner trains where it is evaluated.
    anonymous
        Shuffle the agents in every evaluation, as an anonymous task always does.
    seeds
        The number of runs of each policy on each task, or at each value of a sweep.
    episodes
        The number of evaluation episodes in each run. By default the task decides.
    epochs
        The number of epochs that every learner trains for, in place of its default.
    rows
        The policies that the tables and figures show. NAME=LABEL gives one a label.
    resume
        Reuse the stored runs of your own code, for example after an interruption. The stored runs
        of built-in policies are always reused.
    jobs
        The number of local processes. By default there is one for each core.
    scheduler
        Run on a Dask cluster, whose scheduler has this address (tcp://HOST:PORT).
    dry_run
        Print what each run would do, and run nothing.
    """

    track: list[str] | None = None
    train_on: Many = None
    anonymous: bool = False
    seeds: int = 5
    episodes: int | None = None
    epochs: int | None = None
    rows: Many = None
    resume: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    dry_run: bool = False

    def compare(
        self,
        policies: Sequence[str] | None,
        problems: Sequence[Problem],
        options: SharedOptions,
        **more: Any,
    ) -> None:
        """Call `compare` with these options."""
        given = by_row("train_on", self.train_on or []) + by_row("track", self.track or [])
        lists = gathered((key, one) for key, text in given for one in split_commas([text]))
        compare(
            parse_policies(split_commas(policies)),
            problems,
            settings=once_each([*options.settings().items(), *lists.items()]),
            metrics=options.own_metrics(),
            imports=options.modules(),
            rows=parse_rows(self.rows),
            verbose=True,
            **{
                name: x
                for name, x in vars(self).items()
                if name not in ("track", "train_on", "rows")
            },
            **more,
        )


def benchmark(
    policies: Many = None,
    *,
    suite: str | None = None,
    tasks: Annotated[Many, Parameter(name=["--tasks", "--task"])] = None,
    scenario: Many = None,
    options: SharedOptions | None = None,
    runs: RunOptions | None = None,
    out: Path = Path("runs/benchmark"),
    alone: bool = False,
) -> None:
    """Train and evaluate policies on tasks, and report them among the published rows.

    Parameters
    ----------
    policies
        Names from `cv2x list`, run folders or module:factory. NAME=POLICY gives a policy another
        name. The default is the built-in policies of the suite's leaderboard, with each learner on
        its tracks.
    suite
        The group of tasks to run: anonymous (the default), indexed, manhattan, ye, platoon,
        sidelink, nr, age, mixed or transfer.
    tasks
        The tasks to run, in place of a whole suite.
    scenario
        Your own TOML files or environment ids, in place of tasks or beside them.
    out
        The folder for the results and the report. A second run adds to what is there.
    alone
        Leave the published rows out. The suite's baselines are then run in their place.
    """
    options = options or SharedOptions()
    options.modules()  # The user's modules may register tasks.
    named = split_commas(tasks)
    if suite or not (named or scenario):
        whole = [
            task.name
            for task in suite_tasks(suite or get_task(get_environment().default_task).suite)
        ]
        for name in set(named) - set(whole):
            raise ValueError(f"the suite {suite} has no task {name}")
        named = named or whole
    problems = [*named, *(scenario or [])]
    (runs or RunOptions()).compare(
        policies, problems, options, out=out, baselines=True, published=not alone
    )


def sweep(
    *policies: str,
    over: Annotated[list[str], Parameter(json_list=False)],
    options: EnvironmentOptions | None = None,
    runs: RunOptions | None = None,
    out: Path = Path("runs/sweep"),
) -> None:
    """Compare policies on the same drops as one setting varies. Learners train at each value.

    Parameters
    ----------
    policies
        The policies, as `cv2x benchmark` takes them. Each one's lead is its difference from the
        first.
    over
        The setting to vary and its values, as name=a,b,c. It may be a setting of the scenario or of
        the learners. With a second --over, each policy gets a line for each of that setting's
        values.
    out
        The folder for the results, sweep.csv and the figures. A second sweep adds to what is there.
    """
    options = options or EnvironmentOptions()
    problem = options.problem() or get_environment().default_task
    swept = once_each(map(_parse_over, over))
    (runs or RunOptions()).compare(policies, [problem], options, over=swept, out=out)


def _parse_over(over: str) -> tuple[str, list[object]]:
    name, _, text = (part.strip() for part in over.partition("="))
    values = parse_value(f"[{text}]")  # It is read as a whole first, since a value may be a list.
    if not isinstance(values, list):
        values = [parse_value(item.strip()) for item in split_commas([text])]
    if not name or not values:
        raise ValueError(f"--over takes name=a,b,c, not {over!r}")
    return name, values
