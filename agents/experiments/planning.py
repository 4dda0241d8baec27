"""Planning an experiment, with a specification for each method, problem, swept value and seed."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence

from cv2x_env import Task
from cv2x_env.benchmark.evaluation import MAX_EPISODES, changed_task
from cv2x_env.benchmark.identity import content_digest, scenario_content, scenario_digest
from cv2x_env.benchmark.own_metrics import OwnMetrics
from cv2x_env.benchmark.tracks import MIXERS, OPEN, TEAM, TRACK_SUITE, TRACKS
from cv2x_env.core.settings import whole_number

from ..catalogue import LEARNERS, suite_baselines, suite_lineup
from ..loading import parse_policy
from ..users_code import Reference
from .isolation import in_new_process
from .methods import METHOD_OPTIONS, Method, as_list
from .problems import Problem, as_task
from .resolving import Options, check_all_taken, specify, split_options
from .specification import Specification, as_json, as_label

_MAX_SEEDS = 10_000
_Point = tuple[Task, Options, Options]  # It has a task, a row's own options and the shared ones.


def plan(
    methods: Mapping[str, Method],
    problems: Sequence[Problem],
    *,
    over: Mapping[str, Sequence[object]],
    settings: Options,
    seeds: int,
    episodes: int | None,
    metrics: OwnMetrics,
    anonymous: bool,
    baselines: bool,
    imports: tuple[Reference, ...],
) -> list[Specification]:
    """Return a specification for every run of an experiment. `compare` explains the arguments."""
    seeds = whole_number("seeds", seeds, 1, _MAX_SEEDS)
    if episodes is not None:
        whole_number("episodes", episodes, 1, MAX_EPISODES)
    for key, given in over.items():
        if len({str(as_label(value)) for value in given}) < len(given):
            raise ValueError(f"the sweep repeats a value of {key}, or the name of a function")
    swept = [dict(zip(over, values, strict=True)) for values in itertools.product(*over.values())]
    found: dict[tuple[str, str | None, str], Specification] = {}
    for problem in problems:
        tasks = _points(problem, settings, swept, anonymous)
        named = methods or (_lineup(tasks[0], settings) if baselines else {})
        added = {name: Method(name) for name in suite_baselines(tasks[0]) if baselines}
        for name in named.keys() & added:
            if named[name].policy != name:
                raise ValueError(f"two policies are named {name!r}")
        for name, method in {**added, **named}.items() if named else ():
            for key in method.options().keys() & over:
                raise ValueError(f"{key} is both set for {name} and swept")
            points = []
            for task, values in zip(tasks, swept, strict=True):
                task = dataclasses.replace(task, metrics={**(task.metrics or {}), **metrics})
                own, shared = split_options(name, {**settings, **values}, task)
                point = (task, method.options() | own, shared if name in named else {})
                on_tracks = _on_each_track(method.policy, *point)
                if over and on_tracks[1:]:
                    raise ValueError(f"a sweep takes one track for {name}: sweep over track too")
                points += on_tracks
            policy: object = method.policy
            policy = parse_policy(policy, trains=True) if isinstance(policy, str) else policy
            resolved = specify_apart(name, policy, points, imports)
            for one, (task, its, common), values in zip(resolved, points, itertools.cycle(swept)):
                one = dataclasses.replace(
                    one,
                    task=task,
                    swept={key: as_label(value) for key, value in values.items()},
                    base_problem=_problem_digest(task, over),
                    base_method=_method_digest(one, {**common, **its}, over),
                    episodes=episodes or task.episodes,
                    imports=imports,
                )
                first = found.setdefault((one.row_name, one.track, task.name), one)
                if first.task.scenario != task.scenario:
                    raise ValueError(
                        f"two problems are named {task.name!r}; a reward or a kind of power "
                        "belongs to a method"
                    )
    if not found:
        raise ValueError("name at least one policy and one problem")
    _check_sweep(over, settings, list(found.values()))
    of_rows = {f"{name}.{k}": x for name, one in methods.items() for k, x in one.settings.items()}
    check_all_taken({**settings, **over, **of_rows}, list(found.values()))
    return [dataclasses.replace(one, seed=seed) for one in found.values() for seed in range(seeds)]


def _lineup(task: Task, settings: Options) -> dict[str, Method]:
    """Return the built-in methods of this task's leaderboard, on the named tracks or on all."""
    names = suite_lineup(task)
    if task.suite != TRACK_SUITE:
        return {name: Method(name) for name in names}
    wanted = as_list(settings.get("track", [*TRACKS, OPEN]))
    methods = {}
    for name in names:
        its = [track for track in TRACKS if name in TRACKS[track].learners] or [OPEN]
        if name not in LEARNERS:
            methods[name] = Method(name)
        elif tracks := [track for track in wanted if track in its or track not in (*TRACKS, OPEN)]:
            methods[name] = Method(name, track=tracks)
    return methods


def _on_each_track(policy: object, task: Task, own: Options, shared: Options) -> list[_Point]:
    """Return the options once for each track that they name.

    If the team track is among them, a mixer (VDN or QMIX) gets only that one.
    """
    tracks = as_list({**shared, **own}.get("track")) or [None]
    if policy in MIXERS and TEAM in tracks:
        tracks = [track for track in tracks if track == TEAM or track not in TRACKS]
    if "track" in own:
        return [(task, {**own, "track": track}, shared) for track in tracks]
    return [(task, own, {**shared, "track": track} if track else shared) for track in tracks]


def _points(
    problem: Problem, settings: Options, swept: Sequence[Options], anonymous: bool
) -> list[Task]:
    """Return a task for each combination of swept values, named after the first setting's value."""
    tasks = [as_task(problem, {**settings, **values}, anonymous) for values in swept]
    if not swept[0]:
        return tasks
    # If one point equals an anonymous task, all points are anonymous, so that they can be compared.
    anonymous = any(task.anonymous for task in tasks)
    key = next(iter(swept[0]))
    names = [f"{key}={as_label(values[key])}" for values in swept]
    return [
        dataclasses.replace(
            changed_task(task, task.scenario, anonymous), name=name, suite=Task.suite
        )
        for task, name in zip(tasks, names, strict=True)
    ]


def _problem_digest(task: Task, over: Options) -> str:
    values = task.scenario.to_dict() | scenario_content(task.scenario)
    fixed = {name: value for name, value in values.items() if name not in over}
    return scenario_digest(fixed, task.anonymous, task.scenario.definition.id)


def _method_digest(one: Specification, options: Options, over: Options) -> str:
    """Return a digest of the method that leaves the swept settings out.

    It uses the options as they were given, since a swept option may change others in turn.
    """
    described = one.method_settings()
    names = (*one.origin, "code", "trains_on", *one.scenario.method_fields())
    values = {name: described.get(name) for name in names}
    values |= {name: as_json(options[name]) for name in options.keys() - {"wrappers", "train_on"}}
    swept = {key.rpartition(".")[2] for key in over}
    return content_digest(repr([(name, values[name]) for name in sorted(values.keys() - swept)]))


def specify_apart(
    name: str,
    policy: object,
    points: Sequence[_Point],
    imports: tuple[Reference, ...],
    trains: bool = True,
) -> list[Specification]:
    """Call `specify` for each point, in a new process if the user named any code.

    Such code is never imported into this process, where it could patch the checks.
    """

    def specify_each() -> list[Specification]:
        return [specify(name, policy, *point, trains) for point in points]

    task, own, shared = points[0]
    given = [policy, *task.scenario.parts().values(), *(task.metrics or {}).values()]
    given += [one for value in (*own.values(), *shared.values()) for one in as_list(value)]
    if any(isinstance(one, Reference) for one in given):
        return in_new_process(specify_each, imports, task.scenario.definition.id)
    return specify_each()


def _check_sweep(
    over: Mapping[str, Sequence[object]], settings: Options, runs: Sequence[Specification]
) -> None:
    """Raise where a figure would show a setting that never varied."""
    for key, values in over.items():
        name = key.rpartition(".")[2]
        if key in settings or any(other.endswith(f".{key}") for other in settings):
            raise ValueError(f"{key} is both set and swept")
        if len(values) == 1 or name in METHOD_OPTIONS or name not in vars(runs[0].scenario):
            continue
        is_of_reward = name in runs[0].scenario.reward_fields
        scenarios = [x for run in runs for x in (run.training if is_of_reward else [run.scenario])]
        reasons = [scenario.why_unused(name) for scenario in scenarios]
        if all(reasons):
            reason = reasons[0] if reasons else "nothing here trains on the reward"
            raise ValueError(f"a sweep over {key} would show nothing: {reason}")
