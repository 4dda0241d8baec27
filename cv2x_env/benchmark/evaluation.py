"""Evaluating a policy on drops that no training run meets."""

import dataclasses
from typing import Any

import numpy as np

from ..core.definition import MINE, OTHERS, of_whole_road
from ..core.files import PathLike
from ..core.parts import part_name
from ..core.policy import Policy, PolicyInfo
from ..core.records import Columns, joined
from ..core.registry import Task, matching_task
from ..core.scenario import WorldSettings, warn
from ..core.seeds import training_seed
from ..core.settings import SettingTypeError, checked_value, whole_number
from ..core.versions import release, versions
from ..envs.api import ScenarioLike, scenario_of
from ..envs.batch import BatchEnv
from ..envs.mixed import check_share, has_no_agent
from ..envs.others import others_policy
from ..interfaces.simulator import RAW, checked_interface
from ..roads.choice import check_held_out
from .evaluated import Evaluation
from .evaluator import Evaluator
from .identity import (
    content_digest,
    playing,
    scenario_content,
    scenario_digest,
    wrapper_digest,
)
from .marks import with_met_drops
from .own_metrics import OwnMetrics, checked_metrics
from .replay import Episodes, Played
from .results import Result, unnamed_task
from .returns import reward_settings, with_reward_of
from .step_metrics import PerStep
from .task_rules import changed_task, checked_task, source_and_task

MAX_EPISODES = 1_000_000
_SHOWN_BY_SIDE = ("satisfied_rate", "delivery_rate", "mean_age_ms")


def evaluate(
    policy: Policy,
    task: ScenarioLike = None,
    episodes: int | None = None,
    seed: int = 0,
    *,
    scenario: ScenarioLike = None,
    anonymous: bool | None = None,
    records: bool = False,
    interface: str | None = None,
    metrics: OwnMetrics | None = None,
    others: str | PathLike | Policy | None = None,
    share: float | None = None,
) -> Evaluation:
    """Evaluate a policy on episodes that no training run meets.

    Args:
        policy: `policy(observations, masks) -> actions`; see `Policy`.
        task: A `Task` or its name, a scenario, or a `BatchEnv` in any wrappers. The default is the
            anonymous task "light".
        episodes: The number of episodes, each with a new drop of vehicles. By default the task
            decides.
        seed: The seed of the episodes. With one seed, every policy meets the same episodes.
        scenario: Give this in place of `task` if the settings are not to be treated as a task, even
            where they equal one. Those of an anonymous task always count as that task.
        anonymous: Whether to shuffle the agents across the copies of the environment, so that a
            policy cannot tell which of its rows share a road. By default the task decides.
        records: Whether to keep a row for each message.
        interface: "raw", "per-resource" or "shortlist". The default is the interface of the
            `BatchEnv`, or else the one that the policy names.
        metrics: Your own metrics, by name. Each is a function from one episode's records, as a dict
            of columns, to one number, or to None where it has no value. A metric of each step's
            info is made with `per_step`.
        others: For a mixed fleet, what the other vehicles run: a name from `cv2x list`, the path
            of a run folder, or a policy. The metrics then also come as `mine_*` and `others_*`.
        share: With `others`, the fraction of the agents that `policy` runs, from 0 to 1.

    Returns:
        An `Evaluation`. Its metrics are the environment's, yours, any that a wrapper's `metrics`
            adds, and `return`, the team's reward summed over an episode. It is marked centralized
            if a wrapper read what no agent could know. It has no `task` if a wrapper changed the
            seeds, the episode's length or the simulation.

    Raises:
        ValueError: If the policy or a metric raises, or returns a wrong shape or NaN, or if the
            policy's actions would mean something else here than where it learnt.

    Examples:
        >>> from cv2x_agents.loading import load_policy
        >>> policy = load_policy("random-selection", "k5")
        >>> result = cv2x_env.evaluate(policy, "k5", 20, metrics={"rows": lambda x: len(x["los"])})
        >>> result.per_episode["score"].shape, result.metrics["rows"]["mean"]
        ((20,), 5.0)
    """
    source, chosen = source_and_task(task, scenario)
    settings = scenario_of(source)
    if mixing := {k: x for k, x in (("others", others), ("share", share)) if x is not None}:
        settings = settings.replace(**mixing)
        is_batch = isinstance(source, BatchEnv) and settings.share != 0
        source = BatchEnv(1, source, **mixing) if is_batch else settings  # type: ignore[arg-type]
        chosen = matching_task(settings) or chosen
    if checked_value("anonymous", anonymous, bool | None) is None:
        anonymous = chosen.anonymous
    chosen = changed_task(chosen, settings, bool(anonymous))
    metrics = {**checked_metrics(chosen.metrics), **checked_metrics(metrics)}
    chosen = dataclasses.replace(chosen, metrics=metrics)
    return play(policy, source, chosen, episodes, seed, interface, records)[0]


def play(
    policy: Policy,
    source: ScenarioLike,
    task: Task,
    episodes: int | None,
    seed: int,
    interface: str | None = None,
    records: bool = False,
    keeps_actions: bool = False,
) -> tuple[Evaluation, Played]:
    """Do what `evaluate` does once it knows the task, and also return what was played.

    `source` is the task's scenario, perhaps in wrappers. A task without a name stands for a
    scenario that is known by its content alone.
    """
    if not callable(policy):
        hint = "; cv2x_agents.loading.load_policy gives one by name" * isinstance(policy, str)
        raise SettingTypeError(
            f"policy must be callable on (observations, masks), not {policy!r}{hint}"
        )
    task = checked_task(task)
    scenario = scenario_of(source)
    declared = PolicyInfo.of(policy)
    metrics = checked_metrics(task.metrics)
    # Playing may fill the caches of the user's functions, so their digests come first.
    content = scenario_content(scenario)
    metric_digests = {name: content_digest(function) for name, function in metrics.items()}
    if scenario.is_mixed:
        check_share(scenario)
    others_alone = has_no_agent(scenario)
    if others_alone:  # The others' policy then plays in the user's place.
        policy = others_policy(scenario, seed)
        source = scenario.replace(share=1)
        interface = None
        metrics = {name: _of_theirs(metric) for name, metric in metrics.items()}
    acting = PolicyInfo.of(policy) if others_alone else declared
    wrappers = source.wrappers() if isinstance(source, BatchEnv) else []
    wrapper_digests = {type(one).__name__: wrapper_digest(one) for one in wrappers}
    simulated = scenario_of(source) if wrappers else acting.with_its_actions(scenario_of(source))
    interface = checked_interface(_interface(interface, source, acting), simulated)
    count = whole_number(
        "episodes", task.episodes if episodes is None else episodes, 1, MAX_EPISODES
    )
    check_held_out(declared, simulated)
    evaluator = Evaluator(
        acting.acting(policy, simulated),
        acting,
        wrappers,
        Episodes(with_reward_of(task.scenario, simulated), interface, training_seed(seed), count),
        simulated,
        task.anonymous and not others_alone,  # The others keep their order at every share.
        records,
        keeps_actions,
        metrics,
    )
    with playing(
        [*scenario.parts().values(), *(task.metrics or {}).values(), *map(type, wrappers)]
    ):
        played = evaluator.play()
        changes = played.changes() if any(not one.changes_only_rewards for one in wrappers) else ()
    per_episode = played.per_episode()
    rows = joined(played.records) if records else None
    if others_alone:
        per_episode = _with_sides_swapped(per_episode, metrics)
        rows = rows and _as_theirs(rows)
        declared = PolicyInfo(declared.name)
        played.series = {}
    if played.privileged:
        warn(f"{declared.name} is marked centralized, as a wrapper reads {played.privileged}")
    if task.metric not in per_episode:
        raise ValueError(f"the metrics of {scenario.definition.id} lack {task.metric!r}")
    if np.isnan(per_episode[task.metric]).all():
        has_messages = np.any(per_episode.get("messages", 0))
        cause = "it has no value" if has_messages else "no message fell due"
        warn(f"{task.metric} is undefined: {cause} in any episode")

    # A wrapper's metrics have no digest, as the wrapper has one.
    own_metrics = dict.fromkeys([*metrics, *played.own_metrics[0]], "") | metric_digests
    summed_reward = reward_settings(task.scenario)
    summed_reward |= {k: part_name(x) for k, x in summed_reward.items() if callable(x)}
    definition = scenario.definition
    is_fixed = not content and any(one.name == task.name for one in definition.tasks)
    digest = scenario_digest(task.scenario.to_dict() | content, task.anonymous, definition.id)
    result = Result(
        policy=declared.name,
        centralized=declared.centralized or bool(played.privileged),
        task=task.name or unnamed_task(digest),
        task_version=task.version,
        seed=int(seed),
        episodes=count,
        metrics={},
        environment=definition.id,
        suite=task.suite,
        metric=task.metric,
        labels={name: name for name in own_metrics} | _labels(scenario, task.metric, per_episode),
        step_name=definition.step_name,
        anonymous=task.anonymous,
        wrappers=tuple(type(wrapper).__name__ for wrapper in wrappers),
        stated_steps=declared.training_steps,
        scenario_digest=None if is_fixed else digest,
        interface=RAW if others_alone else interface,
        task_episodes=task.episodes if task.name else None,
        communicates=declared.communicates or played.used_graph,
        lower_is_better=task.lower_is_better,
        bytes_uploaded=declared.bytes_uploaded,
        reward=declared.reward,
        trained_on=with_met_drops(declared.trained_on, declared.training_drops, scenario),
        training_id=declared.training_id,
        release=release(),
        own_metrics=own_metrics,
        return_settings=", ".join(f"{name}={x}" for name, x in summed_reward.items()),
        wrapper_digests=wrapper_digests,
        scenario=(scenario if others_alone else simulated).to_dict(),
        versions=versions(),
    )
    result = result.measured(per_episode).changed(changes)
    named = task if task.name and not changes else None
    return Evaluation(result, named, scenario, per_episode, rows), played


def _interface(named: str | None, source: ScenarioLike, declared: PolicyInfo) -> str:
    env = source if isinstance(source, BatchEnv) else None
    if named is None:
        named = env.interface if env and env.interface != RAW else declared.interface or RAW
    if env:
        env.check_fits(named)
    return named


def _as_theirs(records: Columns) -> Columns:
    return records | {"mine": ~records["mine"]} if "mine" in records else records


def _of_theirs(metric: Any) -> Any:
    """Wrap a metric so that it sees the sides swapped, as the others play in the user's place."""
    if isinstance(metric, PerStep):
        return PerStep(_of_theirs(metric.function), metric.per and _of_theirs(metric.per))
    return lambda columns: metric(_as_theirs(columns))


def _with_sides_swapped(per_episode: Columns, own_metrics: OwnMetrics) -> Columns:
    swapped = dict(per_episode)
    for name in per_episode:
        if MINE + name in per_episode.keys() - own_metrics:
            swapped[MINE + name] = per_episode[OTHERS + name]
            swapped[OTHERS + name] = per_episode[MINE + name]
    return swapped


def _labels(scenario: WorldSettings, metric: str, per_episode: Columns) -> dict[str, str]:
    """Return the labels of the main metrics.

    Reports plot the last two, so the metrics of a mixed fleet's sides are put before those.
    """
    ranking = of_whole_road(metric)
    main = list(scenario.main_metrics().items())
    shown = {ranking: ranking.replace("_", " ")} | dict(main)
    by_side = [
        (side + name, f"{label}, {whose}")
        for name, label in shown.items()
        for side, whose in ((MINE, "mine"), (OTHERS, "the others"))
        if name in (ranking, *_SHOWN_BY_SIDE) and side + name in per_episode
    ]
    return dict([*main[:-2], *by_side * scenario.is_mixed, *main[-2:]])
