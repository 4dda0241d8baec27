"""`cv2x benchmark`."""

from pathlib import Path

from cv2x_env import TASKS
from cv2x_env.benchmark.results import Result

from ..catalogue import LEARNERS, READY_MADE
from ..experiments.benchmark import plan
from ..experiments.jobs import raise_failures, run_jobs
from .options import Assignments, Many, parse_assignments, split_commas
from .report import publish


def command(
    policies: Many = None,
    *,
    tasks: Many = None,
    seeds: int = 5,
    episodes: int = 1000,
    epochs: int | None = None,
    assignments: Assignments = [],  # noqa: B006
    out: Path = Path("runs/benchmark"),
    jobs: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Train and evaluate policies x tasks x seeds, beside the baselines, and write a report.

    Parameters
    ----------
    policies
        Names from `cv2x list` (default: all), run folders or module:factory; NAME=POLICY renames.
    tasks
        Default: all.
    seeds
        Runs of each policy on each task.
    episodes
        Evaluation worlds for each run.
    epochs
        For every built-in learner, in place of its default.
    assignments
        NAME.setting=value for one learner or factory; setting=value for every built-in learner.
    out
        Where results and the report go. A rerun does only what is missing there.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    """
    settings = ({} if epochs is None else {"epochs": epochs}) | parse_assignments(assignments)
    specs = split_commas(policies) or [*LEARNERS, *READY_MADE]
    planned = plan(specs, split_commas(tasks) or list(TASKS), seeds, episodes, settings)
    results, failures = run_jobs(planned, out / "results", jobs, scheduler)
    if results:
        publish([Result.from_dict(result) for result in results], out)
    raise_failures(failures)
