"""Policies x tasks x seeds as jobs: train what learns, then evaluate."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import BatchEnv, Policy, Task, evaluate
from cv2x_env.benchmark.evaluation import FORMAT_VERSION, MAX_EPISODES
from cv2x_env.core.files import read_versioned_json
from cv2x_env.core.registry import get_task
from cv2x_env.core.settings import unknown_name, whole_number

from ..catalogue import LEARNERS, learner_class, ready_made, ready_made_names
from ..loading import UserFactory, is_run_folder, load_policy, unknown_policy
from ..support.provenance import digest, watching
from ..support.threads import one_thread
from .jobs import Job, Result, set_aside
from .suites import default_settings, suite_baselines
from .venue import Venue

_CURVE_POINTS, _CURVE_EPISODES, _CURVE_SHARE = 5, 100, 4
Report = Callable[..., None]  # a policy so far, the steps it has trained on, and perhaps its env
Builder = Callable[[Any, int, Report], Policy]  # from a scenario or wrapped env, and a seed


def plan(
    specs: Sequence[str],
    tasks: Sequence[str | Venue],
    seeds: int,
    episodes: int | None,
    settings: dict[str, Any],
    baselines: bool = True,
) -> list[Job]:
    """Each spec may start with `NAME=`. A setting is `NAME.key`, or `key` for every learner.

    With `baselines`, those of each task's suite are added.
    """
    seeds = whole_number("seeds", seeds, 1, 10_000)
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    venues = [one if isinstance(one, Venue) else Venue.of_task(get_task(one)) for one in tasks]
    jobs = []
    for venue in {venue.task.name: venue for venue in venues}.values():
        added = suite_baselines(venue.open().scenario, venue.task.anonymous) if baselines else []
        named = _by_label([*specs, *added])
        _check_owners(settings, named, venue)
        for label, spec in named.items():
            owners = ("", label) if spec in LEARNERS else (label,)
            parts = [(key.rpartition("."), value) for key, value in settings.items()]
            own = {key[2]: value for owner in owners for key, value in parts if key[0] == owner}
            jobs += _jobs(label, spec, own, venue, seeds, episodes or venue.task.episodes)
    return jobs


def retire_superseded(jobs: Sequence[Job], folder: Path) -> None:
    """Set aside the folder's results of these policies and tasks that were made otherwise."""
    wanted = {(job.request["policy"], job.request["task"]): job for job in jobs}
    for path in folder.glob("*.json"):
        try:
            stored = read_versioned_json(path, FORMAT_VERSION)
            job = wanted.get((stored["policy"], stored["task"]))
        except (KeyError, TypeError, ValueError):
            continue
        if job and not job.with_seed(stored.get("seed")).is_answered_by(path, stored):
            set_aside(path)


def _by_label(entries: Sequence[str]) -> dict[str, str]:
    named: dict[str, str] = {}
    for entry in entries:
        renames = "=" in entry and not is_run_folder(entry)
        label, spec = entry.split("=", 1) if renames else (entry, entry)
        if named.setdefault(label, spec) != spec:
            raise ValueError(f"two policies are named {label!r}")
    return named


def _check_owners(settings: dict[str, Any], named: dict[str, str], venue: Venue) -> None:
    for key in settings:
        owner, _, name = key.rpartition(".")
        if owner and owner not in named:
            raise ValueError(unknown_name("policy in --set", owner, named))
        if name in venue.task.scenario and (not owner or named[owner] in LEARNERS):
            raise ValueError(
                f"{name} is a scenario's setting, and a task's are fixed: vary it with "
                f"cv2x sweep POLICY --over {name}=..., or give --scenario FILE"
            )
        if not owner and not any(spec in LEARNERS for spec in named.values()):
            raise ValueError(f"no policy here is a built-in learner, so none takes {key}")


def _jobs(
    label: str, spec: str, settings: dict[str, Any], venue: Venue, seeds: int, episodes: int
) -> list[Job]:
    if spec in ready_made_names():  # they know the world's own spaces only
        venue = dataclasses.replace(venue, code=dataclasses.replace(venue.code, wrappers=()))
    build, described, factories = _builder(spec, settings, venue)
    if theirs := venue.code.factories():
        described |= {"code": [[one.module, one.name, one.digest] for one in theirs]}
    packages = [one.module.partition(".")[0] for one in (*factories, *theirs) if one.source is None]
    watched = (packages, list(settings.values())) if factories or theirs else None
    jobs = []
    for seed in range(seeds):
        request = {"policy": label, **venue.request(), "seed": seed, "episodes": episodes}
        work = functools.partial(_run, build, label, venue, seed, episodes, watched)
        name = f"{label} {venue.task.name} seed {seed}"
        jobs.append(Job(name, FORMAT_VERSION, request | {"settings": described}, work))
    return jobs


def _builder(
    spec: str, settings: dict[str, Any], venue: Venue
) -> tuple[Builder, dict[str, Any], list[UserFactory]]:
    """How a worker gets the policy, all that decides which one that is, and whose code it is."""
    if spec in LEARNERS:
        kind = learner_class(spec, venue.environment)
        budget = default_settings(spec, venue.open().scenario, venue.task.anonymous)
        checked = kind.settings_type(**budget | settings)
        return functools.partial(_train, spec, checked), {"learner": spec, **checked.to_dict()}, []
    if spec in ready_made_names():
        ready_made(spec, venue.environment)
        if settings:  # a mistake shows now, not in every run
            load_policy(spec, venue.open().scenario, **settings)
        return (
            (lambda world, seed, _: load_policy(spec, world, seed, **settings)),
            {"policy": spec, **settings},
            [],
        )
    if is_run_folder(spec):
        from ..runs import RUN_FILE, WEIGHTS_FILE, StoredPolicy

        if settings:
            raise ValueError(f"{spec} takes no settings")
        stored = StoredPolicy.read(spec, **venue.code.load_parts())
        stored.build(venue.open().scenario)  # a misfit shows now, not in every run
        # Its own scenario may hold the user's objects, and only its sizes are needed.
        bare = stored.run.scenario.replace(**stored.run.scenario.defaults_of_parts())
        stored = dataclasses.replace(stored, run=dataclasses.replace(stored.run, scenario=bare))
        digests = {
            "weights_digest": digest(Path(spec, WEIGHTS_FILE)),
            "run_digest": digest(Path(spec, RUN_FILE)),
        }
        return (lambda source, *_: stored.build(getattr(source, "scenario", source))), digests, []
    factory = UserFactory.find(spec)
    if factory is None:
        raise unknown_policy(spec)
    with watching([], []):  # so that the runs import it anew
        factory.load()  # a mistake shows now, not in every run
    described = {"factory": spec, "source_digest": factory.digest, **settings}
    return functools.partial(factory.build, **settings), described, [factory]


def _train(name: str, settings: Any, source: Any, seed: int, report: Report) -> Policy:
    learner = learner_class(name)(source, settings, seed)
    for epochs in np.array_split(range(settings.epochs), min(_CURVE_POINTS, settings.epochs)):
        learner.learn(len(epochs))
        report(learner.policy(), int(learner.curve[-1]["steps"]), learner.env)
    return learner.policy()


def _run(
    build: Builder, label: str, venue: Venue, seed: int, episodes: int, watched: Any
) -> Result:
    curve = []
    source: Any

    def judge(policy: Policy, count: int) -> Any:
        return evaluate(policy, source, count, seed, anonymous=task.anonymous)

    def report(policy: Policy, steps: int, env: BatchEnv | None = None) -> None:
        nonlocal source
        if env is not None and env.wrappers():  # with what its wrappers have learnt
            source = env.around(BatchEnv(1, task.scenario))
        count = min(episodes, _CURVE_EPISODES, max(task.episodes // _CURVE_SHARE, 1))
        means = {name: one["mean"] for name, one in judge(policy, count).metrics.items()}
        curve.append({"steps": int(steps), "metrics": means})

    with watching(*watched) if watched else nullcontext() as files, one_thread():
        task: Task = venue.open()
        source = venue.code.wrap(task.scenario)
        policy = build(source, seed, report)
        evaluation = dataclasses.replace(judge(policy, episodes), task=task)
    result = evaluation.to_dict() | {"policy": label, "curve": curve}
    return result | ({"depends_on": files} if watched else {})
