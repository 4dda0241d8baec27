"""Policies x tasks x seeds as jobs."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.benchmark.evaluation import FORMAT_VERSION, MAX_EPISODES
from cv2x_env.benchmark.results import FAILED_FOLDER
from cv2x_env.core.files import read_versioned_json
from cv2x_env.core.registry import get_task
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import whole_number
from cv2x_env.envs.front import scenario_of

from ..catalogue import LEARNER_PARTS, learner_class, ready_made, ready_made_names
from ..loading import UserFactory, is_run_folder, load_policy, unknown_policy
from ..runs.provenance import digest
from .entries import Entry, parse_entries, split_name
from .isolation import in_new_process
from .jobs import Job, set_aside
from .suites import default_settings, suite_baselines
from .task_spec import TaskSpec
from .trial import Builder, Trial, train


def plan(
    specs: Sequence[str],
    tasks: Sequence[str | TaskSpec],
    seeds: int,
    episodes: int | None,
    settings: dict[str, Any],
    baselines: bool = True,
) -> list[Job]:
    """Each spec may start with `NAME=`. A setting is `NAME.key`, or `key` for every learner.

    With `baselines`, those of each task's suite are added, without wrappers or an interface.
    """
    seeds = whole_number("seeds", seeds, 1, 10_000)
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    task_specs = [
        one if isinstance(one, TaskSpec) else TaskSpec.of_task(get_task(one)) for one in tasks
    ]
    jobs, named = [], {split_name(spec)[0] for spec in specs}
    learners = [spec for _, spec in map(split_name, specs) if _is_users_learner(spec)]
    for task_spec in {task_spec.task.name: task_spec for task_spec in task_specs}.values():
        added = (
            suite_baselines(task_spec.open().scenario, task_spec.task.anonymous)
            if baselines
            else []
        )
        for entry in parse_entries([*specs, *added], settings, task_spec.task.scenario, learners):
            own = task_spec if entry.name in named else task_spec.plain()
            jobs += _jobs(entry, own, seeds, episodes or task_spec.task.episodes)
    return jobs


def retire_superseded(jobs: Sequence[Job], folder: Path, resume: bool = False) -> None:
    """Set aside the stored results of these policies and tasks that were made otherwise."""
    wanted = {(job.request["policy"], job.request["task"]): job for job in jobs}
    planned = {(job.request["policy"], job.request["task"], job.request["seed"]) for job in jobs}
    reusable = 0
    for path in (*folder.glob("*.json"), *(folder.parent / FAILED_FOLDER).glob("*.json")):
        try:
            stored = read_versioned_json(path, FORMAT_VERSION)
            key = (stored["policy"], stored.get("asked_task", stored["task"]))
            job, runs_again = wanted.get(key), (*key, stored["seed"]) in planned
        except (KeyError, TypeError, ValueError):
            continue
        if job is None:
            continue
        job = job.with_seed(stored["seed"])
        if "error" in stored:  # a seed's failure stands for as long as its siblings' results do
            stands = not runs_again and (resume or not job.runs_users_code)
        else:
            stands = job.is_answered_by(path, stored, resume)
            reusable += not stands and job.is_answered_by(path, stored, resume=True)
        if not stands:
            set_aside(path)
    if reusable:
        warn(f"{reusable} stored run(s) of your code are set aside; --resume would have kept them")


def _jobs(entry: Entry, task_spec: TaskSpec, seeds: int, episodes: int) -> list[Job]:
    if task_spec.interface is not None:  # a mistake shows now, not in every run
        BatchEnv(1, task_spec.open().scenario, interface=task_spec.interface)
    build, described = _builder(entry, task_spec)
    if theirs := task_spec.code.factories():
        described |= {"code": [[one.module, one.name, one.digest] for one in theirs]}
    if task_spec.code.metrics:
        described |= {"metrics": list(task_spec.code.metrics)}
    is_users = bool(theirs) or "factory" in described
    jobs = []
    for seed in range(seeds):
        request = {"policy": entry.name, **task_spec.request(), "seed": seed, "episodes": episodes}
        trial = Trial(entry, task_spec, build, seed, episodes)
        work = trial.run_apart if is_users else trial.run
        name = f"{entry.name} {task_spec.task.name} seed {seed}"
        request |= {"settings": described}
        jobs.append(Job(name, FORMAT_VERSION, request, work, is_users, is_study=False))
    return jobs


def _builder(entry: Entry, task_spec: TaskSpec) -> tuple[Builder, dict[str, Any]]:
    """How a worker gets the policy, and all that decides which one that is.

    It tries what it can, so that a mistake shows now and not in every run.
    """
    spec, settings, scenario = entry.spec, entry.described_settings(), task_spec.open().scenario
    if entry.learns:
        described = {"learner": spec, **settings, **task_spec.changed_rewards()}
        if factory := UserFactory.find(spec):
            described |= {"factory": spec, "source_digest": factory.digest}
        else:
            kind = learner_class(spec, task_spec.environment)
            plain = {
                k: x for k, x in settings.items() if not isinstance(entry.settings[k], UserFactory)
            }
            values = default_settings(spec, scenario, task_spec.task.anonymous, plain)
            described |= kind.settings_type(**values).to_dict() | {
                k: settings[k] for k in settings.keys() - plain
            }
        return functools.partial(train, entry, task_spec.task.anonymous), described
    if spec in ready_made_names():
        ready_made(spec, task_spec.environment)
        if settings:
            load_policy(spec, scenario, **settings)
        return (lambda source, seed, *_: entry.load(source, seed)), {"policy": spec, **settings}
    if is_run_folder(spec):
        return _stored_builder(entry, task_spec)
    factory = UserFactory.find(spec)
    if factory is None:
        raise unknown_policy(spec)
    described = {
        "factory": spec,
        "source_digest": factory.digest,
        **task_spec.changed_rewards(),
        **settings,
    }
    return (
        lambda source, seed, report, _: factory.build(source, seed, report, **settings)
    ), described


def _stored_builder(entry: Entry, task_spec: TaskSpec) -> tuple[Builder, dict[str, Any]]:
    from ..runs.files import RUN_FILE, WEIGHTS_FILE
    from ..runs.stored import StoredPolicy

    if entry.settings.keys() - set(LEARNER_PARTS):
        raise ValueError(f"{entry.spec} takes no settings")
    stored = StoredPolicy.read(entry.spec, **task_spec.code.load_parts())

    def build(source: WorldSettings | BatchEnv, *_: object) -> Policy:
        return stored.with_parts(**entry.loaded_settings()).build(scenario_of(source))

    build(task_spec.open().scenario)
    # Its own scenario may hold the user's objects, and only its sizes are needed.
    bare = stored.run.scenario.replace(**stored.run.scenario.defaults_of_parts())
    stored = dataclasses.replace(stored, run=dataclasses.replace(stored.run, scenario=bare))
    digests = {
        "weights_digest": digest(Path(entry.spec, WEIGHTS_FILE)),
        "run_digest": digest(Path(entry.spec, RUN_FILE)),
    }
    return build, digests


def _is_users_learner(spec: str) -> bool:
    factory = None if is_run_folder(spec) else UserFactory.find(spec)
    return factory is not None and _loads_as_learner(factory)


@functools.cache
def _loads_as_learner(factory: UserFactory) -> bool:
    """It loads the module, so that a mistake shows now, but not in this process."""

    def is_learner() -> bool:
        from ..catalogue import USERS_LEARNERS  # of the new process

        return factory.load() in USERS_LEARNERS.values()

    return in_new_process(is_learner)[0]
