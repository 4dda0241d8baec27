"""`cv2x benchmark`."""

import dataclasses
from pathlib import Path

from cv2x_env.benchmark.results import Result, load_results, published_results
from cv2x_env.core.registry import get_task, matching_task, resolve_scenario, suite_tasks

from ..experiments.benchmark import plan, retire_superseded
from ..experiments.jobs import Job, raise_failures, run_jobs
from ..experiments.suites import default_policies
from ..experiments.venue import Venue
from .options import Assignments, CodeOptions, Many, parse_assignments, split_commas
from .report import publish

_DEFAULT_SUITE = "indexed"


def command(
    policies: Many = None,
    *,
    suite: str | None = None,
    tasks: Many = None,
    scenario: Many = None,
    anonymous: bool = False,
    seeds: int = 5,
    episodes: int | None = None,
    epochs: int | None = None,
    assignments: Assignments = [],  # noqa: B006
    own: CodeOptions | None = None,
    out: Path = Path("runs/benchmark"),
    alone: bool = False,
    rerun: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Train and evaluate policies x tasks x seeds, and report them among the published rows.

    Parameters
    ----------
    policies
        Names from `cv2x list`, run folders or module:factory; NAME=POLICY renames. By default
        all that the suite's leaderboard has of ours.
    suite
        anonymous (the headline), indexed (the default), manhattan or sidelink.
    tasks
        In place of a whole suite.
    scenario
        Your own TOML files, in place of tasks or beside them.
    anonymous
        Scramble the evaluation of those files, as an anonymous task does.
    seeds
        Runs of each policy on each task.
    episodes
        Evaluation worlds for each run; by default as the task says.
    epochs
        For every built-in learner, in place of its default.
    assignments
        NAME.setting=value for one learner or factory; setting=value for every built-in learner.
    out
        Where results and the report go. A second run adds to what is there.
    alone
        Leave the published rows out.
    rerun
        Run your own code again, even where no file that it read has changed.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    """
    settings = ({} if epochs is None else {"epochs": epochs}) | parse_assignments(assignments)
    specs, named = split_commas(policies), split_commas(tasks)
    venues = _venues(suite, named, scenario or [], anonymous, own or CodeOptions())
    published = [] if alone else published_results()
    planned: list[Job] = []
    for venue in venues:
        chosen = specs or default_policies(venue, bool(named))
        planned += plan(chosen, [venue], seeds, episodes, settings)
    if specs:  # a baseline that nobody named need not run again just as it was published
        done = {(r.policy, r.task, r.episodes) for r in published if r.seed == seeds - 1}
        labels = {spec.partition("=")[0] for spec in specs} | set(specs)
        keys = ("policy", "task", "episodes")
        planned = [
            j
            for j in planned
            if j.request["policy"] in labels or tuple(j.request[k] for k in keys) not in done
        ]

    retire_superseded(planned, out / "results")
    results, failures = run_jobs(planned, out / "results", jobs, scheduler, rerun)
    if results:
        found: list[Result] = load_results([out])
        shown = {result.task for result in found} | {venue.task.name for venue in venues}
        publish(found + [result for result in published if result.task in shown], out)
    raise_failures(failures)
    if not planned:
        raise ValueError("none of these policies fits these tasks")


def _venues(
    suite: str | None, named: list[str], files: list[str], anonymous: bool, own: CodeOptions
) -> list[Venue]:
    parts = own.own_parts
    files = [*files, *(name for name in named if name.endswith(".toml"))]
    tasks = [get_task(name) for name in named if name not in files]
    if suite is not None:
        outside = {task.name for task in tasks} - {task.name for task in suite_tasks(suite)}
        if outside:
            raise ValueError(f"the suite {suite} has no task {min(outside)}")
    if not tasks and (suite or not files):
        tasks = suite_tasks(suite or _DEFAULT_SUITE)
    if not files and (parts or anonymous):
        raise ValueError("a task is fixed: --part and --anonymous go with --scenario FILE")
    venues = [Venue.of_task(task, dataclasses.replace(own.code, parts={})) for task in tasks]
    names = [Path(file).name for file in files]
    for file, name in zip(files, names, strict=True):
        scenario = resolve_scenario(Path(file), **parts)
        same = matching_task(scenario)
        scrambled = anonymous or bool(same and same.anonymous)
        label = name if names.count(name) == 1 and "." in name else str(Path(file).absolute())
        venues.append(Venue.of_scenario(label, scenario, scrambled, own.code))
    return venues
