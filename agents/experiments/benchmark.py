"""Policies x tasks x seeds as jobs: train what learns, then evaluate."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import safetensors.torch

from cv2x_env import TASKS, Policy, Scenario, evaluate
from cv2x_env.benchmark.evaluation import FORMAT_VERSION, MAX_EPISODES
from cv2x_env.benchmark.tasks import get_task
from cv2x_env.settings import unknown_name, whole_number

from ..catalogue import LEARNERS, READY_MADE, learner_class
from ..learner import one_thread
from ..loading import UserFactory, is_run_folder, load_policy, unknown_policy
from ..pretrained import fitting_task
from ..runs import StoredPolicy
from .jobs import Job, Result

BASELINES = ("blind-turns", "turns", "packing")  # they stand in every table
_CURVE_POINTS, _CURVE_EPISODES = 5, 100
Report = Callable[[Policy, int], None]  # a policy so far, and the subframes it has trained on
Builder = Callable[[Scenario, int, Report], Policy]


def plan(
    specs: Sequence[str], tasks: Sequence[str], seeds: int, episodes: int, settings: dict[str, Any]
) -> list[Job]:
    """Each spec may start with `NAME=`. A setting is `NAME.key`, or `key` for every learner."""
    seeds = whole_number("seeds", seeds, 1, 10_000)
    episodes = whole_number("episodes", episodes, 1, MAX_EPISODES)
    named: dict[str, str] = {}
    for entry in (*specs, *BASELINES):
        label, spec = (
            entry.split("=", 1) if "=" in entry and not is_run_folder(entry) else (entry, entry)
        )
        if named.setdefault(label, spec) != spec:
            raise ValueError(f"two policies are named {label!r}")
    for key in settings:
        owner = key.rpartition(".")[0]
        if owner and owner not in named:
            raise ValueError(unknown_name("policy in --set", owner, named))
        if not owner and not any(spec in LEARNERS for spec in named.values()):
            raise ValueError(
                f"{key} is a learner's setting, and no policy here is a built-in learner"
            )
    jobs = []
    for label, spec in named.items():
        owners = ("", label) if spec in LEARNERS else (label,)
        parts = [(key.rpartition("."), value) for key, value in settings.items()]
        own = {key[2]: value for owner in owners for key, value in parts if key[0] == owner}
        build, described = _builder(spec, own)
        for task in map(get_task, dict.fromkeys(tasks)):
            if spec == "pretrained" and fitting_task(task.scenario) is None:
                continue
            for seed in range(seeds):
                request = {"policy": label, "task": task.name, "task_version": task.version}
                request |= {"seed": seed, "episodes": episodes, "settings": described}
                work = functools.partial(_run, build, label, task.name, seed, episodes)
                jobs.append(Job(f"{label} {task.name} seed {seed}", FORMAT_VERSION, request, work))
    return jobs


def _builder(spec: str, settings: dict[str, Any]) -> tuple[Builder, dict[str, Any]]:
    """How a worker gets the policy, and everything that decides which one that is."""
    if spec in LEARNERS:
        checked = learner_class(spec).settings_type(**settings)
        return functools.partial(_train, spec, checked), {"learner": spec, **checked.to_dict()}
    if spec in READY_MADE or is_run_folder(spec):
        if settings:
            raise ValueError(f"{spec} takes no settings")
        if spec in READY_MADE:
            return (lambda scenario, seed, _: load_policy(spec, scenario, seed)), {"policy": spec}
        stored = StoredPolicy.read(spec)
        digest = hashlib.sha256(safetensors.torch.save(stored.weights)).hexdigest()[:16]
        return (lambda scenario, *_: stored.build(scenario)), {"weights_digest": digest}
    factory = UserFactory.find(spec)
    if factory is None:
        raise unknown_policy(spec)
    factory.load()  # a mistake shows now, not in every run
    described = {"factory": spec, "source_digest": factory.digest, **settings}
    return functools.partial(factory.build, **settings), described


def _train(name: str, settings: Any, scenario: Scenario, seed: int, report: Report) -> Policy:
    learner = learner_class(name)(scenario, settings, seed)
    for epochs in np.array_split(range(settings.epochs), min(_CURVE_POINTS, settings.epochs)):
        learner.learn(len(epochs))
        report(learner.policy(), int(learner.curve[-1]["steps"]))
    return learner.policy()


def _run(build: Builder, label: str, task: str, seed: int, episodes: int) -> Result:
    curve = []

    def report(policy: Policy, steps: int) -> None:
        metrics = evaluate(policy, task, min(episodes, _CURVE_EPISODES), seed).metrics
        curve.append({"steps": int(steps), "metrics": {k: v["mean"] for k, v in metrics.items()}})

    with one_thread():
        evaluation = evaluate(build(TASKS[task].scenario, seed, report), task, episodes, seed)
    return evaluation.to_dict() | {"policy": label, "curve": curve}
