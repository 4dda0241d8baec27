"""Evaluating a policy on drops that no training run meets."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..core.definition import MINE, OTHERS, WORSE_SIDE, of_whole_road
from ..core.files import PathLike
from ..core.policy import Policy, PolicyInfo
from ..core.records import Columns, joined
from ..core.registry import TASKS, Task, get_task, get_world, matching_task
from ..core.scenario import WorldSettings, warn
from ..core.seeds import training_seed
from ..core.settings import SettingTypeError, checked_value, whole_number
from ..core.simulator import Simulator
from ..core.versions import release, versions
from ..envs.batch import BatchEnv
from ..envs.front import ScenarioLike, scenario_of
from ..envs.mixed import check_share, has_no_agent
from ..envs.others import others_policy
from ..interfaces.simulator import RAW, checked_interface
from ..roads.choice import check_held_out
from .identity import (
    content_digest,
    playing,
    scenario_content,
    scenario_digest,
    task_label,
    wrapper_digest,
)
from .judge import Episodes, Judge, Played
from .marks import marked
from .markup import html_table
from .own_metrics import OwnMetrics, checked_metrics
from .results import Result, Stored, unnamed_task
from .returns import with_reward_of
from .statistics import Estimate, format_estimate
from .tables import Table

MAX_EPISODES = 1_000_000
_SHOWN_BY_SIDE = ("satisfied_rate", "delivery_rate", "mean_age_ms")


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Two with the same scenario and seed pair up, episode by episode.

    Attributes:
        result: The summary that files and reports hold. Its attributes are this object's too:
            `policy` (the name), `seed`, `metric` (the one that ranks), `lower_is_better`,
            `anonymous`, `interface`, `wrappers` (their class names), `centralized`,
            `communicates`, `changes` and `marks`. So are `reward`, `trained_on`, `training_id`
            and `bytes_uploaded`, which repeat what the policy states of its training.
        task: The task, or None on any other scenario or under other rules.
        scenario: The settings.
        per_episode: An array (episodes,) for each metric, with NaN where it has no value.
        records: If asked for, a row for each message, as a dict of columns that pandas takes.
    """

    result: Result
    task: Task | None
    scenario: WorldSettings
    per_episode: Columns
    records: Columns | None = None

    def __getattr__(self, name: str) -> Any:
        if name == "result":  # An object that is being copied has no result yet.
            raise AttributeError(name)
        return getattr(self.result, name)

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        """For each metric a dict of its `mean`, and `ci_low` and `ci_high` of a 95% interval."""
        return {name: self.result.estimate(name) for name in self.per_episode}

    @property
    def training_steps(self) -> int | None:
        """The steps that the policy learnt from, if it states them."""
        return self.result.stated_steps

    def named(self, name: str) -> Self:
        """Give the policy another name in tables.

        Args:
            name: The new name.

        Returns:
            A changed copy.
        """
        return dataclasses.replace(self, result=dataclasses.replace(self.result, policy=name))

    def table(self, every_metric: bool = False) -> Table:
        """Lay the metrics out as `print` and notebooks show them, the ranking one first.

        Args:
            every_metric: Whether to go beyond the main ones and your own.

        Returns:
            A named tuple of a `title`, a `header` and `rows` of text.
        """
        result = self.result
        better = "lower" if result.lower_is_better else "higher"
        shown = {name: name for name in (self.metrics if every_metric else result.labels)}
        shown.pop(result.metric, None)
        shown = {result.metric: f"{result.metric} (ranks; {better} is better)"} | shown
        rows = [[label, format_estimate(self.metrics[name])] for name, label in shown.items()]
        is_short = result.episodes < (result.task_episodes or 0)
        title = [
            f"{marked(result.policy, result.marks)} on ",
            task_label(self.task) if self.task else "the scenario",
            f" at a share of {self.scenario.share}" * (self.scenario.is_mixed and not self.task),
            ", anonymous" * result.anonymous,
            f", {result.episodes}",
            f" of the task's {result.task_episodes}" * is_short,
            " episodes",
            f"; trained on {result.trained_on}" * bool(result.trained_on),
        ]
        return Table("".join(title), ["metric", "mean [95% interval]"], rows)

    def __str__(self) -> str:
        title, header, rows = self.table()
        width = max(len(name) for name, _ in rows)
        return "\n".join([title, *(f"  {name:{width}}  {cell}" for name, cell in (header, *rows))])

    def _repr_html_(self) -> str:
        return html_table(self.table())

    def to_dict(self) -> Stored:
        """Convert it for a result file.

        Returns:
            The metrics with all that is needed to repeat them, as plain JSON values.
        """
        return self.result.to_dict()


def ranking_metric(scenario: WorldSettings, anonymous: bool) -> str:
    """What ranks a scenario that is no task. In a mixed fleet it is the worse side's."""
    world = scenario.definition
    metric = (anonymous and world.anonymous_metric) or next(iter(scenario.main_metrics()))
    has_sides = scenario.is_mixed and world.simulator.metrics_of is not Simulator.metrics_of
    return WORSE_SIDE * has_sides + metric


def task_of(scenario: WorldSettings, anonymous: bool, name: str = "") -> Task:
    """The rules for a scenario that is no registered task, taken from its environment's tasks."""
    world = scenario.definition
    metric = ranking_metric(scenario, anonymous)
    tasks = (task for one in (world, *world.extended_worlds()) for task in one.tasks)
    alike = min(tasks, key=lambda task: task.anonymous != anonymous, default=Task("", 1, scenario))
    # The version rises with that task's, so that results from before a correction stand apart.
    return Task(
        name,
        alike.version,
        scenario,
        metric,
        anonymous,
        episodes=alike.episodes,
        lower_is_better=world.less_is_better(metric),
    )


def changed_task(task: Task, scenario: WorldSettings, anonymous: bool, name: str = "") -> Task:
    """The task, if this is still its problem; else one of that name, under the task's rules."""
    if task.anonymous == anonymous and task.scenario.same_physics(scenario):
        return dataclasses.replace(task, scenario=scenario)
    kept = {"episodes", "metrics", "trains_on"}
    if task.metric != ranking_metric(task.scenario, task.anonymous):  # It has a ranking of its own.
        kept |= {"metric", "lower_is_better"}
    return dataclasses.replace(
        task_of(scenario, anonymous, name), **{k: vars(task)[k] for k in kept}
    )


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
        task: A `Task` or its name, a scenario, or a `BatchEnv` in any wrappers. By default the
            anonymous task "light".
        episodes: How many, each with new vehicles. By default as the task says.
        seed: Chooses the episodes. They are the same for every policy.
        scenario: In place of `task`, for settings that are not to be taken for a task's.
        anonymous: Whether to deal the rows out at random, so that a policy cannot tell which belong
            together. By default the task decides.
        records: Whether to keep a row for each message.
        interface: By default that of the `BatchEnv`, or else the one that the policy names.
        metrics: Your own, by name. Each is a function from one episode's records, as a dict of
            columns, to one number, or to None where it has no value.
        others: For a mixed fleet, what the other vehicles run: a name from `cv2x list`, the path
            of a run folder, or a policy. The metrics then also come as `mine_*` and `others_*`.
        share: With `others`, the part of the agents that `policy` runs, from 0 to 1.

    Returns:
        An `Evaluation`. It is marked centralized if a wrapper read what no agent could know. It has
            no `task` if a wrapper changed the seeds, the episode's length or the simulation.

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
    source, chosen = _source_and_task(task, scenario)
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


def _source_and_task(task: ScenarioLike, scenario: ScenarioLike) -> tuple[ScenarioLike, Task]:
    if task is not None and scenario is not None:
        raise ValueError("give a task or a scenario, not both")
    source = task if scenario is None else scenario
    source = get_world().default_task if source is None else source
    if isinstance(source, str) and (scenario is None or source in TASKS):
        source = get_task(source)
    if isinstance(source, Task):
        return source.scenario, source
    settings = scenario_of(source)
    found = matching_task(settings)
    # An anonymous task's own scenario must not be a way round its protocol.
    if found and (scenario is None or found.anonymous):
        return source, found
    return source, task_of(settings, anonymous=False)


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
    task = _checked_task(task)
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
        metrics = {name: lambda x, f=f: f(_as_theirs(x)) for name, f in metrics.items()}
    acting = PolicyInfo.of(policy) if others_alone else declared
    wrappers = source.wrappers() if isinstance(source, BatchEnv) else []
    wrapper_digests = {type(one).__name__: wrapper_digest(one) for one in wrappers}
    simulated = scenario_of(source) if wrappers else acting.with_its_actions(scenario_of(source))
    interface = checked_interface(_interface(interface, source, acting), simulated)
    count = whole_number(
        "episodes", task.episodes if episodes is None else episodes, 1, MAX_EPISODES
    )
    check_held_out(declared, simulated)
    judge = Judge(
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
        played = judge.play()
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
        warn(f"{task.metric} is undefined: no message fell due in any episode")

    world = scenario.definition
    is_fixed = not content and any(one.name == task.name for one in world.tasks)
    digest = scenario_digest(task.scenario.to_dict() | content, task.anonymous, world.id)
    result = Result(
        policy=declared.name,
        centralized=declared.centralized or bool(played.privileged),
        task=task.name or unnamed_task(digest),
        task_version=task.version,
        seed=int(seed),
        episodes=count,
        metrics={},
        environment=world.id,
        suite=task.suite,
        metric=task.metric,
        labels={name: name for name in metrics} | _labels(scenario, task.metric, per_episode),
        step_name=world.step_name,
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
        trained_on=declared.trained_on,
        training_id=declared.training_id,
        release=release(),
        own_metrics=metric_digests,
        wrapper_digests=wrapper_digests,
        scenario=(scenario if others_alone else simulated).to_dict(),
        versions=versions(),
    )
    result = result.measured(per_episode).changed(changes)
    named = task if task.name and not changes else None
    return Evaluation(result, named, scenario, per_episode, rows), played


def _checked_task(task: Task) -> Task:
    """A task that was made by hand must not pass for the registered one of its name and version."""
    is_cost = task.scenario.definition.less_is_better(task.metric)
    if is_cost and not task.lower_is_better and task.metric not in (task.metrics or {}):
        raise ValueError(
            f"{task.name} would rank more {task.metric} higher: set lower_is_better=True"
        )
    known = TASKS.get(task.name, task)
    rules = ("metric", "lower_is_better", "anonymous")
    is_same = all(vars(known)[rule] == vars(task)[rule] for rule in rules)
    if known.version != task.version or (is_same and known.scenario.same_physics(task.scenario)):
        return task
    warn(f"this is not the task {task.name}, whose settings differ: give yours another name")
    return dataclasses.replace(task, name="")


def _interface(named: str | None, source: ScenarioLike, declared: PolicyInfo) -> str:
    env = source if isinstance(source, BatchEnv) else None
    if named is None:
        named = env.interface if env and env.interface != RAW else declared.interface or RAW
    if env:
        env.check_fits(named)
    return named


def _as_theirs(records: Columns) -> Columns:
    return records | {"mine": ~records["mine"]} if "mine" in records else records


def _with_sides_swapped(per_episode: Columns, own_metrics: OwnMetrics) -> Columns:
    swapped = dict(per_episode)
    for name in per_episode:
        if MINE + name in per_episode.keys() - own_metrics:
            swapped[MINE + name] = per_episode[OTHERS + name]
            swapped[OTHERS + name] = per_episode[MINE + name]
    return swapped


def _labels(scenario: WorldSettings, metric: str, per_episode: Columns) -> dict[str, str]:
    """The main metrics. Those of each side stand before the last two, which reports plot."""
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
