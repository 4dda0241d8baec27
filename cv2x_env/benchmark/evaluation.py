"""Judging a policy on worlds that no training run meets."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..core.arrays import Array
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
from ..envs.mixed import check_share
from ..envs.others import others_policy
from ..interfaces.simulator import RAW, checked_interface
from ..moved import old_names
from .identity import content_digest, playing, scenario_content, scenario_digest, wrapper_digest
from .judge import Episodes, Judge, Played
from .marks import entry_marks, marked, trained_there
from .markup import html_table
from .own_metrics import OwnMetrics, checked_metrics
from .results import FORMAT_VERSION as FORMAT_VERSION
from .results import Result, Stored, metric_limits, unnamed_task
from .statistics import Estimate, format_estimate, mean_estimate, within
from .tables import Table

MAX_EPISODES = 1_000_000
_NOTABLE_SHARE = 0.02  # of a metric
_SHOWN_BY_SIDE = ("satisfied_rate", "delivery_rate", "mean_age_ms")
__getattr__ = old_names(__name__)


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured. Two with the same scenario and seed pair up, episode by episode.

    Attributes:
        policy: Its name.
        centralized: Whether it had the snapshot, or a wrapper read what no agent could know.
        task: The task, or None on any other scenario or under other rules.
        scenario: The settings.
        seed: The one that chose the episodes.
        per_episode: An array (episodes,) for each metric, with NaN where it has no value.
        anonymous: Whether the rows were dealt out at random.
        wrappers: Their class names, innermost first.
        records: If asked for, a row for each message, as a dict of columns that pandas takes.
        training_steps: As the policy's attribute of this name states.
        interface: The one that it acted through.
        changes: Which of "seeds", "length" and "world" a wrapper changed.
        communicates: Whether it, or a wrapper, had the graph.
        bytes_uploaded: As the policy's attribute of this name states.
        own_metrics: The names of the user's metrics.
        trained_on: As the policy's attribute of this name states.
        training_id: Likewise.
        content: The digests of the scenario's files and parts when it was played, by setting.
        metric_digests: Those of the user's metrics, by name.
        wrapper_digests: Those of the wrappers' code and settings, by class name.
    """

    policy: str
    centralized: bool
    task: Task | None
    scenario: WorldSettings
    seed: int
    per_episode: dict[str, Array]
    anonymous: bool = False
    wrappers: tuple[str, ...] = ()
    records: Columns | None = None
    training_steps: int | None = None
    interface: str = RAW
    changes: tuple[str, ...] = ()
    communicates: bool = False
    bytes_uploaded: int | None = None
    own_metrics: tuple[str, ...] = ()
    trained_on: str | None = None
    training_id: str | None = None
    content: dict[str, str | None] = field(default_factory=dict)
    metric_digests: dict[str, str] = field(default_factory=dict)
    wrapper_digests: dict[str, str] = field(default_factory=dict)

    @property
    def marks(self) -> tuple[str, ...]:
        """What a table says beside the policy's name."""
        there = trained_there(self.task.name if self.task else None, self.trained_on)
        return entry_marks(
            self.centralized, self.interface, self.wrappers, self.changes, self.communicates, there
        )

    @cached_property
    def metrics(self) -> dict[str, Estimate]:
        """For each metric a dict of its `mean`, and `ci_low` and `ci_high` of a 95% interval."""
        world, own = self.scenario.definition.id, self.own_metrics
        columns = self.per_episode.items()
        return {
            name: within(mean_estimate(x), metric_limits(world, name, own)) for name, x in columns
        }

    @property
    def metric(self) -> str:
        """The name of the metric that ranks it."""
        return self.task.metric if self.task else ranking_metric(self.scenario, self.anonymous)

    @property
    def lower_is_better(self) -> bool:
        """Whether less of `metric` ranks higher."""
        if self.task:
            return self.task.lower_is_better
        return self.scenario.definition.less_is_better(self.metric)

    def table(self, every_metric: bool = False) -> Table:
        """Lay the metrics out as `print` and notebooks show them, the ranking one first.

        Args:
            every_metric: Whether to go beyond the main ones and your own.

        Returns:
            A named tuple of a `title`, a `header` and `rows` of text.
        """
        names = self.metrics if every_metric else (*_labels(self), *self.own_metrics)
        ranks = f"{self.metric} (ranks; {'lower' if self.lower_is_better else 'higher'} is better)"
        shown = {self.metric: ranks} | {name: name for name in names if name != self.metric}
        rows = [[label, format_estimate(self.metrics[name])] for name, label in shown.items()]
        count, wanted = len(self.per_episode[self.metric]), self.task.episodes if self.task else 0
        title = [
            f"{marked(self.policy, self.marks)} on ",
            self.task.name if self.task else "the scenario",
            f" at a share of {self.scenario.share}" * (self.scenario.is_mixed and not self.task),
            ", anonymous" * self.anonymous,
            f", {count}" + f" of the task's {wanted}" * (count < wanted) + " episodes",
            f"; trained on {self.trained_on}" * bool(self.trained_on),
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
        return as_result(self).to_dict()


def as_result(evaluation: Evaluation) -> Result:
    """What files and reports hold of it."""
    scenario, task, world = evaluation.scenario, evaluation.task, evaluation.scenario.definition
    settings = scenario.to_dict() | evaluation.content
    settings |= {"changed": True} if evaluation.changes else {}  # never the plain scenario
    is_fixed = task and not evaluation.content and any(x.name == task.name for x in world.tasks)
    digest = None if is_fixed else scenario_digest(settings, evaluation.anonymous, world.id)
    return Result(
        policy=evaluation.policy,
        centralized=evaluation.centralized,
        task=task.name if task else unnamed_task(digest),
        task_version=task.version if task else 1,
        seed=evaluation.seed,
        episodes=len(evaluation.per_episode[evaluation.metric]),
        metrics={},
        environment=world.id,
        suite=task.suite if task else Task.suite,
        metric=evaluation.metric,
        labels={name: name for name in evaluation.own_metrics} | _labels(evaluation),
        step_name=world.step_name,
        anonymous=evaluation.anonymous,
        wrappers=evaluation.wrappers,
        stated_steps=evaluation.training_steps,
        scenario_digest=digest,
        interface=evaluation.interface,
        changes=evaluation.changes,
        task_episodes=task.episodes if task else None,
        communicates=evaluation.communicates,
        lower_is_better=evaluation.lower_is_better,
        bytes_uploaded=evaluation.bytes_uploaded,
        trained_on=evaluation.trained_on,
        training_id=evaluation.training_id,
        release=release(),
        own_metrics=dict.fromkeys(evaluation.own_metrics, "") | evaluation.metric_digests,
        wrapper_digests=evaluation.wrapper_digests,
        scenario=scenario.to_dict(),
        versions=versions(),
    ).with_estimates(evaluation.metrics)


def _labels(evaluation: Evaluation) -> dict[str, str]:
    """The world's main metrics. Before the last two, which reports plot, some by side."""
    scenario, ranking = evaluation.scenario, of_whole_road(evaluation.metric)
    main, sides = list(scenario.main_metrics().items()), {MINE: "mine", OTHERS: "the others"}
    shown = {ranking: ranking.replace("_", " ")} | dict(main)
    by_side = [
        (side + name, f"{label}, {whose}")
        for name, label in shown.items()
        for side, whose in sides.items()
        if name in (ranking, *_SHOWN_BY_SIDE) and side + name in evaluation.per_episode
    ]
    return dict([*main[:-2], *by_side * scenario.is_mixed, *main[-2:]])


def ranking_metric(scenario: WorldSettings, anonymous: bool) -> str:
    """What ranks a scenario that is no task. In a mixed fleet it is the worse side's."""
    world = scenario.definition
    metric = (anonymous and world.anonymous_metric) or next(iter(scenario.main_metrics()))
    has_sides = scenario.is_mixed and world.simulator.metrics_of is not Simulator.metrics_of
    return WORSE_SIDE * has_sides + metric


def default_episodes(scenario: WorldSettings, anonymous: bool) -> int:
    """As many as the world's tasks of that kind take."""
    tasks = sorted(scenario.definition.tasks, key=lambda task: task.anonymous != anonymous)
    return tasks[0].episodes if tasks else Task.episodes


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
    """Judge a policy on episodes that no training run meets.

    Args:
        policy: `policy(observations, masks) -> actions`; see `Policy`.
        task: A `Task` or its name, a scenario, or a `BatchEnv` in any wrappers. By default the
            default world's `default_task`.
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
        ValueError: If the policy or a metric raises, or returns a wrong shape or NaN. It names
            which.

    Examples:
        >>> from cv2x_agents.loading import load_policy
        >>> policy = load_policy("random-selection", "k5")
        >>> result = cv2x_env.evaluate(policy, "k5", 20, metrics={"rows": lambda x: len(x["los"])})
        >>> result.per_episode["score"].shape, result.metrics["rows"]["mean"]
        ((20,), 5.0)
    """
    source, chosen = _source_and_task(task, scenario)
    if mixing := {k: x for k, x in (("others", others), ("share", share)) if x is not None}:
        settings = scenario_of(source).replace(**mixing)
        is_batch = isinstance(source, BatchEnv) and settings.share != 0
        source = BatchEnv(1, source, **mixing) if is_batch else settings  # type: ignore[arg-type]
        if chosen and not chosen.scenario.same_physics(settings):  # its rules, under no name
            anonymous = chosen.anonymous if anonymous is None else anonymous
            episodes = chosen.episodes if episodes is None else episodes
            metrics = {**checked_metrics(chosen.metrics), **checked_metrics(metrics)}
            chosen = matching_task(settings)
    options = (anonymous, records, interface)
    return judged(policy, source, chosen, episodes, seed, *options, metrics=metrics)[0]


def judged(
    policy: Policy,
    source: ScenarioLike,
    task: Task | None,
    episodes: int | None,
    seed: int,
    anonymous: bool | None = None,
    records: bool = False,
    interface: str | None = None,
    keeps_actions: bool = False,
    metrics: OwnMetrics | None = None,
) -> tuple[Evaluation, Played]:
    """`evaluate` on a source of that task's scenario. It also returns what was played."""
    if not callable(policy):
        hint = "; cv2x_agents.loading.load_policy gives one by name" * isinstance(policy, str)
        raise SettingTypeError(
            f"policy must be callable on (observations, masks), not {policy!r}{hint}"
        )
    settings, declared = scenario_of(source), PolicyInfo.of(policy)
    if settings.is_mixed:
        check_share(settings)
        if settings.share == 0:
            return _others_alone(
                declared.name, settings, task, episodes, seed, anonymous, records, metrics
            )
    anonymous = checked_value("anonymous", anonymous, bool | None)
    if anonymous is None:
        anonymous = bool(task and task.anonymous)
    if episodes is None:
        episodes = task.episodes if task else default_episodes(settings, anonymous)
    if task and (task.anonymous != anonymous or not _is_genuine(task, settings)):
        task = None  # under another protocol or on other worlds, it is not that task
    wrappers = source.wrappers() if isinstance(source, BatchEnv) else []
    interface = checked_interface(_interface(interface, source, declared), settings)
    worlds = Episodes(
        settings,
        interface,
        training_seed(seed),
        whole_number("episodes", episodes, 1, MAX_EPISODES),
    )
    name = declared.name
    metrics = {**checked_metrics(task.metrics if task else None), **checked_metrics(metrics)}
    kept = (records, keeps_actions, metrics)
    content = scenario_content(settings)
    metric_digests = {name: content_digest(function) for name, function in metrics.items()}
    wrapper_digests = {type(one).__name__: wrapper_digest(one) for one in wrappers}
    acting = declared.acting(policy, settings)
    with playing([*settings.parts().values(), *metrics.values(), *map(type, wrappers)]):
        played = Judge(acting, declared, wrappers, worlds, anonymous, *kept).play()
        changes = played.changes() if any(not one.changes_only_rewards for one in wrappers) else ()
    if played.privileged:
        warn(f"{name} is marked centralized, as a wrapper reads {played.privileged}")
    if changes:
        what = f"the task {task.name}" if task else "the plain scenario"
        warn(f"a wrapper of {name} changed the {' and the '.join(changes)}, so this is not {what}")
    result = Evaluation(
        name,
        declared.centralized or bool(played.privileged),
        None if changes else task,
        settings,
        int(seed),
        played.per_episode(),
        anonymous,
        tuple(type(wrapper).__name__ for wrapper in wrappers),
        joined(played.records) if records else None,
        declared.training_steps,
        interface,
        changes,
        declared.communicates or played.used_graph,
        declared.bytes_uploaded,
        tuple(metrics),
        declared.trained_on,
        declared.training_id,
        content,
        metric_digests,
        wrapper_digests,
    )
    is_cost = result.metric not in metrics and settings.definition.less_is_better(result.metric)
    if task and is_cost and not task.lower_is_better:
        warn(f"{task.name} ranks more {task.metric} higher: did you mean lower_is_better=True?")
    if result.metric not in result.per_episode:
        raise ValueError(f"the metrics of {settings.definition.id} lack {result.metric!r}")
    if np.isnan(result.per_episode[result.metric]).all():
        warn(f"{result.metric} is undefined: no message fell due in any episode")
    return result, played


def _others_alone(
    name: str,
    scenario: WorldSettings,
    task: Task | None,
    episodes: int | None,
    seed: int,
    anonymous: bool | None,
    records: bool,
    metrics: OwnMetrics | None,
) -> tuple[Evaluation, Played]:
    """A share of 0: their policy is judged in the user's place, and the sides swap names."""
    if task:
        anonymous = task.anonymous if anonymous is None else anonymous
        episodes, metrics = episodes or task.episodes, {**(task.metrics or {}), **(metrics or {})}

    def as_theirs(columns: Columns) -> Columns:
        return columns | {"mine": ~columns["mine"]} if "mine" in columns else columns

    theirs = {
        k: lambda x, own=own: own(as_theirs(x)) for k, own in checked_metrics(metrics).items()
    }
    given = (others_policy(scenario, seed), scenario.replace(share=1), None, episodes, seed)
    alone, played = judged(*given, anonymous, records, metrics=theirs)
    if alone.anonymous:
        _check_order_is_idle(
            alone, judged(*given[:3], len(alone.per_episode[alone.metric]), seed)[0]
        )
    found = dict(alone.per_episode)
    for metric in (x.removeprefix(MINE) for x in alone.per_episode if x.startswith(MINE)):
        if metric in found and MINE + metric not in theirs:
            found[MINE + metric], found[OTHERS + metric] = (
                found[OTHERS + metric],
                found[MINE + metric],
            )
    result = Evaluation(
        name,
        False,
        task if task and task.anonymous == alone.anonymous else None,
        scenario,
        alone.seed,
        found,
        alone.anonymous,
        records=alone.records and as_theirs(alone.records),
        own_metrics=alone.own_metrics,
        content=alone.content,
        metric_digests={k: content_digest(x) for k, x in (metrics or {}).items()},
    )
    return result, dataclasses.replace(played, series={})


def _check_order_is_idle(scrambled: Evaluation, in_order: Evaluation) -> None:
    """At every other share the others keep their order, so a figure's points must agree on it."""
    ours, theirs = (one.per_episode[scrambled.metric] for one in (scrambled, in_order))
    lead, margin = mean_estimate(theirs - ours), _NOTABLE_SHARE * abs(np.nanmean(theirs))
    if (lead["ci_low"] or 0) > margin or (lead["ci_high"] or 0) < -margin:
        warn(
            f"the others go by their order. At a share of 0 they are scrambled, as on the plain "
            f"road, and get {np.nanmean(ours):.3g}; in the order that they keep at any other "
            f"share they would get {np.nanmean(theirs):.3g}"
        )


def _interface(named: str | None, source: ScenarioLike, declared: PolicyInfo) -> str:
    env = source if isinstance(source, BatchEnv) else None
    if named is None:
        named = env.interface if env and env.interface != RAW else declared.interface
    named = RAW if named is None else named
    if env:
        env.check_fits(named)
    return named


def _is_genuine(task: Task, settings: WorldSettings) -> bool:
    """A Task that was made by hand must not pass for the registered one of its name and version."""
    known = TASKS.get(task.name, task)
    known = known if known.version == task.version else task
    rules = ("metric", "lower_is_better", "anonymous")
    same = all(getattr(known, rule) == getattr(task, rule) for rule in rules)
    if same and (known is task or known.scenario.same_physics(settings)):
        return True
    warn(f"this is not the task {task.name}, whose settings differ: give yours another name")
    return False


def _source_and_task(
    task: ScenarioLike, scenario: ScenarioLike
) -> tuple[ScenarioLike, Task | None]:
    if task is not None and scenario is not None:
        raise ValueError("give a task or a scenario, not both")
    source = (
        scenario if scenario is not None else get_world().default_task if task is None else task
    )
    if isinstance(source, str) and (scenario is None or source in TASKS):
        source = get_task(source)
    if isinstance(source, Task):
        return source.scenario, source
    found = matching_task(scenario_of(source))
    # An anonymous task's own scenario must not be a way round its protocol.
    return source, found if found and (scenario is None or found.anonymous) else None
