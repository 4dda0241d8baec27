"""`cv2x sweep`."""

from pathlib import Path
from typing import Any

from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import unknown_name

from ..experiments.benchmark import plan
from ..experiments.jobs import Job, raise_failures, run_jobs
from ..experiments.sweep import Sweep
from ..experiments.venue import Venue
from ..support.terminal import print_table
from .options import WorldOptions, parse_assignments, parse_value, split_commas


def command(
    *policies: str,
    over: str,
    world: WorldOptions | None = None,
    anonymous: bool = False,
    seeds: int = 5,
    episodes: int | None = None,
    epochs: int | None = None,
    out: Path = Path("runs/sweep"),
    rerun: bool = False,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Compare policies as one setting varies, on paired worlds. Learners train at each value.

    Parameters
    ----------
    policies
        As for `cv2x benchmark`. Leads are taken over the first.
    over
        name=a,b,c: a setting of the scenario or of the learners, and its values.
    anonymous
        Scramble the evaluation, as an anonymous task does anyway.
    seeds
        Runs of each policy at each value.
    episodes
        Evaluation worlds for each run; by default as the task says.
    epochs
        For every built-in learner. Their other settings go through --set.
    out
        Where results, sweep.csv and the figures go. A rerun does only what is missing there.
    rerun
        Run your own code again, even where no file that it read has changed.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    """
    world, specs = world or WorldOptions(), split_commas(policies)
    name, values = _parse_over(over)
    if not specs:
        raise ValueError("name at least one policy")
    given = parse_assignments(world.assignments) | ({} if epochs is None else {"epochs": epochs})
    if name in given:
        raise ValueError(f"{name} is both set and swept")
    known = world.setting_names(None)
    points: list[list[Job]] = []
    for value in values:
        settings = given | {name: value}
        scenario = world.resolve(None, {k: settings.pop(k) for k in list(settings) if k in known})
        scrambled = anonymous or world.is_anonymous(scenario)
        venue = Venue.of_scenario(f"{name}={value}", scenario, scrambled, world.code)
        try:
            points.append(plan(specs, [venue], seeds, episodes, settings, baselines=False))
        except ValueError as error:
            for key in (key for key in settings if f"none takes {key}" in str(error)):
                raise ValueError(unknown_name("setting", key, known)) from None
            raise
        scenario.definition.simulator(scenario, 1)  # a bad point shows now, not in its runs
        for concern in scenario.concerns():
            warn(concern)
    planned = [job for point in points for job in point]
    results, failures = run_jobs(planned, out / "results", jobs, scheduler, rerun)
    raise_failures(failures)
    sweep = Sweep(name, values, results)
    sweep.write(out)
    print_table(*sweep.table())
    print(f"Wrote {out / 'sweep.csv'}, with a figure of each main metric beside it")


def _parse_over(over: str) -> tuple[str, list[Any]]:
    name, _, text = (part.strip() for part in over.partition("="))
    values = parse_value(f"[{text}]")  # as a whole first, since a value may be a list
    if not isinstance(values, list):
        values = [parse_value(item.strip()) for item in split_commas([text])]
    if not name or not values:
        raise ValueError(f"--over takes name=a,b,c, not {over!r}")
    if any(values.count(value) > 1 for value in values):
        raise ValueError(f"--over repeats a value of {name}")
    return name, values
