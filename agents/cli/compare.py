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
    """How to run an experiment.

    Parameters
    ----------
    track
        [NAME=]guided, team or raw, for every policy that trains or for one. It fixes the
        interface, the reward and the budget. With several, as in guided,raw, there is a row each.
    train_on
        [NAME=]TASK ...: tasks or TOML files, for every policy or for one. What learns trains once
        on these, just as they are. With `same` it trains where it is evaluated.
    anonymous
        Scramble every evaluation, as an anonymous task does anyway.
    seeds
        Runs of each policy on each task or at each value.
    episodes
        Evaluation drops for each run; by default as the task says.
    epochs
        For every learner, in place of its default.
    rows
        NAME[=LABEL] ...: the policies that the tables and figures show.
    resume
        Keep the stored runs of your own code, as after a kill. Those of ours are always kept.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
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
    """Train and evaluate policies x tasks x seeds, and report them among the published rows.

    Parameters
    ----------
    policies
        Names from `cv2x list`, run folders or module:factory; NAME=POLICY renames. By default
        all that the suite's leaderboard has of ours, each learner on its tracks.
    suite
        anonymous (the default), indexed, manhattan, ye, platoon, sidelink, nr, age, mixed or
        transfer.
    tasks
        In place of a whole suite.
    scenario
        Your own TOML files or environment ids, in place of tasks or beside them.
    out
        Where results and the report go. A second run adds to what is there.
    alone
        Leave the published rows out.
    """
    options = options or SharedOptions()
    options.modules()  # They may register tasks.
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
    world: EnvironmentOptions | None = None,
    runs: RunOptions | None = None,
    out: Path = Path("runs/sweep"),
) -> None:
    """Compare policies as one setting varies, on paired drops. Learners train at each value.

    Parameters
    ----------
    policies
        As for `cv2x benchmark`. Leads are taken over the first.
    over
        name=a,b,c: a setting of the scenario or of the learners, and its values. Give a second
        --over for a line at each of its values.
    out
        Where results, sweep.csv and the figures go. A second sweep adds to what is there.
    """
    world = world or EnvironmentOptions()
    problem = world.problem() or get_environment().default_task
    swept = once_each(map(_parse_over, over))
    (runs or RunOptions()).compare(policies, [problem], world, over=swept, out=out)


def _parse_over(over: str) -> tuple[str, list[object]]:
    name, _, text = (part.strip() for part in over.partition("="))
    values = parse_value(f"[{text}]")  # It is read as a whole first, since a value may be a list.
    if not isinstance(values, list):
        values = [parse_value(item.strip()) for item in split_commas([text])]
    if not name or not values:
        raise ValueError(f"--over takes name=a,b,c, not {over!r}")
    return name, values
