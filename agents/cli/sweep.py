"""`cv2x sweep`."""

import dataclasses
import itertools
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from cv2x_env.benchmark.results import Result
from cv2x_env.benchmark.tables import chosen_rows
from cv2x_env.core.scenario import warn
from cv2x_env.envs.mixed import new_simulator

from ..experiments.benchmark import Request, benchmark_sources, plan, retire_superseded
from ..experiments.entries import has_no_agent, split_name
from ..experiments.jobs import Job, raise_failures, run_jobs
from ..experiments.sweep import Sweep
from ..experiments.task_spec import TaskSpec
from ..experiments.terminal import print_table
from .options import (
    Many,
    WorldOptions,
    parse_assignments,
    parse_rows,
    parse_value,
    split_commas,
    with_epochs,
)


def command(
    *policies: str,
    over: Annotated[list[str], Parameter(json_list=False)],
    world: WorldOptions | None = None,
    train_on: Many = None,
    anonymous: bool = False,
    seeds: int = 5,
    episodes: int | None = None,
    epochs: int | None = None,
    out: Path = Path("runs/sweep"),
    resume: bool = False,
    rerun: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
    rows: Many = None,
) -> None:
    """Compare policies as one setting varies, on paired worlds. Learners train at each value.

    Parameters
    ----------
    policies
        As for `cv2x benchmark`. Leads are taken over the first.
    over
        name=a,b,c: a setting of the scenario or of the learners, and its values. Give a second
        --over for a line at each of its values.
    train_on
        Tasks or TOML files. What learns trains once on these, and is judged at every value. With
        `same` it trains at each value, even if the task says otherwise.
    anonymous
        Scramble the evaluation, as an anonymous task does anyway.
    seeds
        Runs of each policy at each value.
    episodes
        Evaluation drops for each run; by default as the task says.
    epochs
        For every built-in learner. Their other settings go through --set.
    out
        Where results, sweep.csv and the figures go. Built-in policies do not run twice there.
    resume
        Keep the stored runs of your own code too, as after a kill.
    rerun
        Run your own code again, which is the default.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    rows
        NAME[=LABEL] ...: the policies that the table and the figures show.
    """
    world, specs = world or WorldOptions(), split_commas(policies)
    world = dataclasses.replace(world, assignments=with_epochs(world.assignments, epochs))
    (name, values), *second = map(_parse_over, over)
    if not specs:
        raise ValueError("name at least one policy")
    if second[1:] or name in dict(second):
        raise ValueError("--over takes one setting, and at most one other for the lines")
    # What each line adds to a policy's name, and to its settings.
    lines = {f" at {key} {x}": {key: x} for key, xs in second for x in xs} or {"": {}}
    shown = parse_rows(rows)
    chosen_rows(shown or (), [split_name(spec)[0] + line for spec in specs for line in lines])
    for key in {*parse_assignments(world.assignments), *world.mixing} & {name, *dict(second)}:
        raise ValueError(f"{key} is both set and swept")
    planned: list[Job[Request]] = []
    sources, unmixed = benchmark_sources(specs), dataclasses.replace(world, others=None, share=None)
    task = world.named_task()
    training = list(task.trains_on if task else ())
    if train_on:
        training = unmixed.scenarios_named([] if train_on == ["same"] else split_commas(train_on))
    grid = list(itertools.product(lines, values))
    at = [world.settings(None, lines[line] | {name: value}) for line, value in grid]
    scenarios = [world.resolve(None, settings.scenario) for settings in at]
    # One protocol for the whole figure, also where one point happens to be an anonymous task.
    scrambled = anonymous or any(map(world.is_anonymous, scenarios))
    for (line, value), settings, scenario in zip(grid, at, scenarios, strict=True):
        point = f"{name}={value}"
        task_spec = TaskSpec.of_scenario(point, scenario, scrambled, world.code, world.interface)
        task_spec = task_spec.ranked_as(task).trained_on(training)
        task_spec = dataclasses.replace(task_spec, keeps_reward="reward" in settings.scenario)
        named = {policy + line: source for policy, source in sources.items()}
        own = {_readdressed(key, line): x for key, x in settings.policies.items()}
        planned += plan(named, [task_spec], seeds, episodes, own, baselines=False)
        # A bad point shows now, not in its runs.
        new_simulator(scenario.replace(share=1) if has_no_agent(scenario) else scenario, 1)
        for concern in scenario.concerns():
            warn(concern)
    retire_superseded(planned, out / "results", resume and not rerun)
    results, failures = run_jobs(planned, out / "results", jobs, scheduler, rerun, resume)
    raise_failures(failures)
    sweep = Sweep(name, values, list(map(Result.from_dict, results)), shown)
    sweep.write(out)
    print_table(*sweep.table())
    print(f"Wrote {out / 'sweep.csv'}, with a figure of each main metric beside it")


def _readdressed(key: str, line: str) -> str:
    owner, _, setting = key.rpartition(".")
    return f"{owner}{line}.{setting}" if owner else key


def _parse_over(over: str) -> tuple[str, list[object]]:
    name, _, text = (part.strip() for part in over.partition("="))
    values = parse_value(f"[{text}]")  # as a whole first, since a value may be a list
    if not isinstance(values, list):
        values = [parse_value(item.strip()) for item in split_commas([text])]
    if not name or not values:
        raise ValueError(f"--over takes name=a,b,c, not {over!r}")
    if any(values.count(value) > 1 for value in values):
        raise ValueError(f"--over repeats a value of {name}")
    return name, values
