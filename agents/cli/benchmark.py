"""`cv2x benchmark`."""

import dataclasses
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from cv2x_env import TASKS, WORLDS, Task
from cv2x_env.benchmark.results import Result, load_results, published_results
from cv2x_env.benchmark.tables import chosen_rows
from cv2x_env.core.registry import get_task, get_world, matching_task, resolve_scenario, suite_tasks
from cv2x_env.core.scenario import warn

from ..experiments.benchmark import Request, benchmark_sources, plan, retire_superseded
from ..experiments.entries import split_settings
from ..experiments.jobs import Job, raise_failures, run_jobs
from ..experiments.suites import default_policies
from ..experiments.task_spec import TaskSpec
from .options import (
    Assignments,
    CodeOptions,
    Many,
    WorldOptions,
    is_scenario_name,
    parse_assignments,
    parse_rows,
    split_commas,
    with_epochs,
)
from .report import publish


def command(
    policies: Many = None,
    *,
    suite: str | None = None,
    tasks: Annotated[Many, Parameter(name=["--tasks", "--task"])] = None,
    scenario: Many = None,
    train_on: Many = None,
    anonymous: bool = False,
    seeds: int = 5,
    episodes: int | None = None,
    epochs: int | None = None,
    assignments: Assignments = [],  # noqa: B006
    own: CodeOptions | None = None,
    out: Path = Path("runs/benchmark"),
    alone: bool = False,
    resume: bool = False,
    rerun: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    rows: Many = None,
) -> None:
    """Train and evaluate policies x tasks x seeds, and report them among the published rows.

    Parameters
    ----------
    policies
        Names from `cv2x list`, run folders or module:factory; NAME=POLICY renames. By default
        all that the suite's leaderboard has of ours.
    suite
        anonymous (the headline), indexed (the default), manhattan, ye, platoon, sidelink, nr, age,
        mixed or transfer.
    tasks
        In place of a whole suite.
    scenario
        Your own TOML files or environment ids, in place of tasks or beside them.
    train_on
        Tasks or TOML files. What learns trains once on these, and is judged on every task. With
        `same` it trains where it is judged, even if the task says otherwise.
    anonymous
        Scramble the evaluation of those files, as an anonymous task does.
    seeds
        Runs of each policy on each task.
    episodes
        Evaluation drops for each run; by default as the task says.
    epochs
        For every built-in learner, in place of its default.
    assignments
        NAME.key=value for one policy; key=value for every built-in learner, for the reward, or
        for each --scenario.
    out
        Where results and the report go. A second run adds to what is there.
    alone
        Leave the published rows out.
    resume
        Keep the stored runs of your own code, as after a kill. Built-in policies' are always kept.
    rerun
        Run your own code again, which is the default.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    rows
        NAME[=LABEL] ...: the policies that the report's tables and figures show.
    """
    own = own or CodeOptions()
    values = parse_assignments(with_epochs(assignments, epochs)) | dict(own.code.learner_parts)
    specs, named = split_commas(policies), split_commas(tasks)
    task_specs = _task_specs(suite, named, scenario or [], anonymous, own, values)
    published = [] if alone else published_results()
    planned: list[Job[Request]] = []
    sources = benchmark_sources(specs)
    training = [] if train_on == ["same"] else split_commas(train_on)
    options = WorldOptions(imports=own.imports, parts=own.parts, assignments=assignments)
    for task_spec in task_specs:
        if train_on:
            task_spec = task_spec.trained_on(options.scenarios_named(training))
        chosen = sources or default_policies(task_spec, bool(named))
        settings = split_settings(values, task_spec.task.scenario).policies
        planned += plan(
            chosen,
            [dataclasses.replace(task_spec, keeps_reward="reward" in values)],
            seeds,
            episodes,
            settings,
        )
    # A baseline that nobody named or set need not run again just as it was published.
    if specs and not own.metrics:
        done = {(r.policy, r.task, r.episodes) for r in published if r.seed == seeds - 1}
        asked = {*sources, *(key.rpartition(".")[0] for key in values)}
        planned = [
            j
            for j in planned
            if j.request["policy"] in asked
            or (j.request["policy"], j.request["task"], j.request["episodes"]) not in done
        ]
    if rows and not (out / "results").is_dir():  # a mistake shows before the runs
        chosen_rows(
            parse_rows(rows) or (),
            [*(j.request["policy"] for j in planned), *(r.policy for r in published)],
        )

    retire_superseded(planned, out / "results", resume and not rerun)
    results, failures = run_jobs(planned, out / "results", jobs, scheduler, rerun, resume)
    if results:
        found: list[Result] = load_results([out])
        shown = {result.task for result in found} | {
            task_spec.task.name for task_spec in task_specs
        }
        publish(
            found + [result for result in published if result.task in shown], out, parse_rows(rows)
        )
    raise_failures(failures)
    if not planned:
        raise ValueError("none of these policies fits these tasks")


def _task_specs(
    suite: str | None,
    named: list[str],
    scenarios: list[str],
    anonymous: bool,
    own: CodeOptions,
    values: dict[str, object],
) -> list[TaskSpec]:
    parts = own.own_parts
    scenarios = [*scenarios, *(name for name in named if name.endswith(".toml") or name in WORLDS)]
    named = [*named, *(name for name in scenarios if name in TASKS and is_scenario_name(name))]
    scenarios = [name for name in scenarios if name not in TASKS or not is_scenario_name(name)]
    tasks = [get_task(name) for name in named if name not in scenarios]
    if suite is not None:
        outside = {task.name for task in tasks} - {task.name for task in suite_tasks(suite)}
        if outside:
            raise ValueError(f"the suite {suite} has no task {min(outside)}")
    if not tasks and (suite or not scenarios):
        tasks = suite_tasks(suite or get_task(get_world().default_task).suite)
    mixing = own.mixing | {name: parts[name] for name in parts.keys() & {"others"}}
    if tasks and (parts.keys() - mixing or anonymous):
        message = "a task is fixed: --part and --anonymous go with --scenario FILE"
        if not scenarios:
            raise ValueError(message)
        warn(message)
    code = dataclasses.replace(own.code, parts={})
    tasks = [_with_reward(task, values) for task in tasks]
    task_specs = [
        _mixed(task, mixing, own) if mixing else TaskSpec.of_task(task, code, own.interface)
        for task in tasks
    ]
    names = [Path(file).name for file in scenarios]
    for file, name in zip(scenarios, names, strict=True):
        is_id = is_scenario_name(file)
        scenario = resolve_scenario(file if is_id else Path(file), None, **parts | mixing)
        scenario = scenario.replace(**split_settings(values, scenario.to_dict()).scenario)
        same = matching_task(scenario)
        scrambled = anonymous or bool(same and same.anonymous)
        is_clear = is_id or (names.count(name) == 1 and "." in name)
        label = name if is_clear else str(Path(file).absolute())
        task_specs.append(TaskSpec.of_scenario(label, scenario, scrambled, own.code, own.interface))
    return task_specs


def _mixed(task: Task, mixing: dict[str, object], own: CodeOptions) -> TaskSpec:
    """A task's scenario and protocol among other vehicles, which is no longer that task."""
    scenario, parts = task.scenario.replace(**mixing), own.code.parts
    code = dataclasses.replace(own.code, parts={k: parts[k] for k in parts.keys() & mixing})
    name = f"{task.name} among {own.others or scenario.others} at a share of {scenario.share}"
    # Where the task says whom a learner meets in training, that stands.
    share = {key: mixing[key] for key in mixing.keys() & {"share"}}
    training = [one.replace(**share) if one.is_mixed else one for one in task.trains_on]
    task_spec = TaskSpec.of_scenario(name, scenario, task.anonymous, code, own.interface)
    return task_spec.ranked_as(task).trained_on(training)


def _with_reward(task: Task, values: dict[str, object]) -> Task:
    changes = split_settings(values, task.scenario.to_dict()).scenario
    for name in changes.keys() - set(task.scenario.reward_fields):
        raise ValueError(
            f"{name} is a scenario's setting, and a task's are fixed: vary it with "
            f"cv2x sweep POLICY --over {name}=..., or give --scenario FILE"
        )
    return dataclasses.replace(task, scenario=task.scenario.replace(**changes))
