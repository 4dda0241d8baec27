"""Policies x tasks x seeds as jobs."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path

from cv2x_env import BatchEnv
from cv2x_env.benchmark.evaluation import MAX_EPISODES
from cv2x_env.benchmark.identity import describe_scenario, file_digest
from cv2x_env.benchmark.results import FAILED_FOLDER, FORMAT_VERSION
from cv2x_env.core.files import read_versioned_json
from cv2x_env.core.registry import get_task
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import whole_number

from ..catalogue import LEARNER_PARTS, is_learner, ready_made
from ..loading import ReadyMade, RunFolder, Source, Trainable, UserFactory
from .entries import Entry, parse_entries, parse_sources
from .isolation import in_new_process
from .jobs import Job, set_aside
from .suites import suite_baselines
from .task_spec import TaskRequest, TaskSpec
from .trial import Trial, preload_for, run_trials


class Request(TaskRequest):
    """All that decides one run."""

    policy: str
    settings: dict[str, object]
    seed: int
    episodes: int


def benchmark_sources(specs: Sequence[str]) -> dict[str, Source]:
    """The source of each `[NAME=]POLICY`, by its name.

    Users' modules are loaded, to find their learners and their mistakes, but not in this process.
    """

    def checked(source: Source) -> Source:
        if not isinstance(source, UserFactory):
            return source
        learns, _ = in_new_process(lambda: is_learner(source.load()), preload_for([source]))
        return Trainable(source.spec, source) if learns else source

    return {name: checked(one) for name, one in parse_sources(specs, trains=True).items()}


def plan(
    specs: Sequence[str] | Mapping[str, Source],
    tasks: Sequence[str | TaskSpec],
    seeds: int,
    episodes: int | None,
    settings: Mapping[str, object],
    baselines: bool = True,
) -> list[Job[Request]]:
    """Each spec may start with `NAME=`. A setting is `NAME.key`, or `key` for every learner.

    With `baselines`, those of each task's suite are added, without wrappers or an interface.
    """
    seeds = whole_number("seeds", seeds, 1, 10_000)
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    task_specs = [
        one if isinstance(one, TaskSpec) else TaskSpec.of_task(get_task(one)) for one in tasks
    ]
    jobs, named = [], specs if isinstance(specs, Mapping) else benchmark_sources(specs)
    for task_spec in {task_spec.task.name: task_spec for task_spec in task_specs}.values():
        task, sources = task_spec.open(), dict(named)
        for name in suite_baselines(task.scenario, task.anonymous, task.suite) if baselines else ():
            if sources.setdefault(name, added := parse_sources([name])[name]) != added:
                raise ValueError(f"two policies are named {name!r}")
        for entry in parse_entries(sources, settings, task_spec.task.scenario):
            own = task_spec if entry.name in named else task_spec.plain()
            own = own if entry.learns else own.trained_on(())  # so that one run serves any
            jobs += _jobs(entry, own, seeds, episodes or task.episodes)
    return jobs


def retire_superseded(jobs: Sequence[Job[Request]], folder: Path, resume: bool = False) -> None:
    """Set aside the stored results of these policies and tasks that were made otherwise."""
    wanted = {(job.request["policy"], job.request["task"]): job for job in jobs}
    planned = {(job.request["policy"], job.request["task"], job.request["seed"]) for job in jobs}
    reusable = 0
    for path in (*folder.glob("*.json"), *(folder.parent / FAILED_FOLDER).glob("*.json")):
        try:
            stored = read_versioned_json(path, FORMAT_VERSION)
            key = (stored["policy"], stored.get("asked_task") or stored["task"])
            job, runs_again = wanted.get(key), (*key, stored["seed"]) in planned
        except (KeyError, TypeError, ValueError):
            continue
        if job is None:
            continue
        job = dataclasses.replace(job, request=job.request | {"seed": stored["seed"]})
        if "error" in stored:  # a seed's failure stands for as long as its siblings' results do
            stands = not runs_again and (resume or not job.users_code)
        else:
            stands = job.is_answered_by(path, stored, resume)
            reusable += not stands and job.is_answered_by(path, stored, resume=True)
        if not stands:
            set_aside(path)
    if reusable:
        warn(f"{reusable} stored run(s) of your code are set aside; --resume would have kept them")


def _jobs(entry: Entry, task_spec: TaskSpec, seeds: int, episodes: int) -> list[Job[Request]]:
    scenario, asked, jobs = task_spec.open().scenario, task_spec.request(), []
    if task_spec.interface is not None:  # a mistake shows now, not in every run
        BatchEnv(1, scenario.unmixed(), interface=task_spec.interface)
    if isinstance(entry.source, RunFolder):
        entry = dataclasses.replace(entry, source=entry.source.packed(scenario))
    described = _described(entry, task_spec)
    if theirs := task_spec.code.factories():
        described |= {"code": [[one.module, one.name, one.digest] for one in theirs]}
    if task_spec.code.metrics:
        described |= {"metrics": list(task_spec.code.metrics)}
    for seed in range(seeds):
        request = Request(
            **asked, policy=entry.name, settings=described, seed=seed, episodes=episodes
        )
        trial = Trial(entry, task_spec, described, seed, episodes)
        name = f"{entry.name} {task_spec.task.name} seed {seed}"
        users_code = trial.factories[0].spec if trial.factories else ""
        training = repr((entry.name, described, asked["trains_on"], seed))
        together = (training, run_trials) if entry.learns and asked["trains_on"] else None
        jobs.append(Job(name, FORMAT_VERSION, request, trial, users_code, False, together))
    return jobs


def _described(entry: Entry, task_spec: TaskSpec) -> dict[str, object]:
    """All that decides which policy it is. It tries what it can, so that a mistake shows now."""
    source, settings, task = entry.source, entry.described_settings(), task_spec.open()
    if isinstance(source, ReadyMade):
        ready_made(source.spec, task_spec.environment)
        if settings:
            source.build(task.scenario, 0, **settings)
        return {"policy": source.spec, **settings}
    if isinstance(source, RunFolder):
        from ..runs.files import RUN_FILE, WEIGHTS_FILE

        if settings.keys() - set(LEARNER_PARTS):
            raise ValueError(f"{source.spec} takes no settings")
        files = {"weights_digest": WEIGHTS_FILE, "run_digest": RUN_FILE}
        return {key: file_digest(Path(source.spec, name)) for key, name in files.items()}
    described = settings | task_spec.changed_rewards()
    if task.trains_on:
        described["trains_on"] = list(map(describe_scenario, task.trains_on))
    if entry.factory:
        described |= {"factory": source.spec, "source_digest": entry.factory.digest}
    elif isinstance(source, Trainable):
        plain = {k: x for k, x in entry.settings.items() if not isinstance(x, UserFactory)}
        whole = source.kind(task_spec.environment).settings_for(
            task.trains_on or task.scenario, task.anonymous, **plain
        )
        described |= whole.to_dict() | {key: settings[key] for key in settings.keys() - plain}
    return {"learner": source.spec} | described if isinstance(source, Trainable) else described
