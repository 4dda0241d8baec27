"""The definitions of an environment (`World`) and of a task (`Task`)."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Generic, TypeVar

from numpy.typing import ArrayLike

from .records import Columns

ScenarioType = TypeVar("ScenarioType")
SimulatorType = TypeVar("SimulatorType")
# In a mixed fleet, the names of each side's metrics start with one of these prefixes.
MINE = "mine_"
OTHERS = "others_"
WORSE_SIDE = "worse_side_"


def of_whole_road(metric: str) -> str:
    """Return a metric's name without the prefix that names a side of a mixed fleet."""
    return re.sub(f"^({MINE}|{OTHERS}|{WORSE_SIDE})", "", metric)


@dataclass(frozen=True)
class Task(Generic[ScenarioType]):
    """A named scenario, and the rules by which policies are compared on it.

    Attributes:
        name: What `evaluate` and the commands call it.
        version: Raise it whenever the task changes. Results of different versions never mix.
        scenario: The settings of an environment, such as a `Scenario`.
        metric: The name of the metric that ranks policies.
        anonymous: Whether the evaluation shuffles the agents, so that a policy cannot tell an agent
            by its place in the arrays.
        suite: The group of tasks that reports average over.
        episodes: The default number of episodes in one evaluation.
        description: One line that `cv2x list` shows.
        lower_is_better: Whether a lower value of `metric` ranks higher.
        metrics: Metrics of your own, in the form that `evaluate` takes. `metric` may name one of
            them.
        trains_on: The scenarios on which the benchmark's learners train, if not on `scenario`.

    Examples:
        >>> dense = cv2x_env.TASKS["dense"].scenario
        >>> task = cv2x_env.Task("fresh", 1, dense, "mean_age_ms", lower_is_better=True)
        >>> task.scenario.num_pairs
        20
    """

    name: str
    version: int
    scenario: ScenarioType
    metric: str = "score"
    anonymous: bool = False
    suite: str = "own"
    episodes: int = 1000
    description: str = ""
    lower_is_better: bool = False
    metrics: Mapping[str, Callable[[Columns], ArrayLike | None]] | None = field(
        default=None, hash=False
    )
    trains_on: tuple[ScenarioType, ...] = ()


@dataclass(frozen=True)
class World(Generic[ScenarioType, SimulatorType]):
    """The definition of an environment, as the APIs, `evaluate`, reports and commands need it.

    Attributes:
        id: Its id in Gymnasium and PettingZoo, such as "Aloha-v0".
        settings: Its subclass of `WorldSettings`.
        simulator: Its subclass of `Simulator`.
        metrics: The names of its main metrics, each with its label. The first one ranks policies on
            a scenario that is not a task. Reports plot the last two against each other.
        tasks: Its named scenarios. `TASKS` holds the highest version of each name.
        agent_name: What one agent is called.
        step_name: What its steps are called, in the plural.
        anonymous_metric: The metric that ranks policies in an anonymous evaluation, if that is not
            the first of `metrics`.
        baselines: For each suite, the policies that appear in all its tables. `cv2x render` draws
            the next to last by default.
        ablations: Policies that reports show apart from the others.
        metric_ranges: The lowest and the highest possible value of each metric, by patterns such as
            "*_rate". The first match counts, and confidence intervals are clipped to that range.
        lower_is_better: Patterns for the names of the metrics for which a lower value is better.
        default_task: The task that is evaluated if none is named. Only that of the first registered
            environment counts.
        training_steps: A learner's budget in the benchmark, in steps over all copies. By default it
            is the budget of the environment whose settings class `settings` extends, or else
            100,000.
        earlier_versions: Its older versions, which `register` also makes known. Their settings
            classes extend `settings`, and have the defaults of that time.
    """

    id: str
    settings: type[ScenarioType]
    simulator: type[SimulatorType]
    metrics: Mapping[str, str]
    tasks: Sequence[Task[ScenarioType]] = ()
    agent_name: str = "agent"
    step_name: str = "steps"
    anonymous_metric: str | None = None
    baselines: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ablations: Sequence[str] = ()
    metric_ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    lower_is_better: Sequence[str] = ()
    default_task: str = ""
    training_steps: int = 0
    earlier_versions: Sequence["World"] = ()

    def __post_init__(self) -> None:
        if not self.training_steps:
            inherited = (one.training_steps for one in self.extended_worlds())
            object.__setattr__(self, "training_steps", next(inherited, 100_000))

    @property
    def name(self) -> str:
        """The id without its version. All versions of an environment have the same spaces."""
        return re.sub(r"-v\d+$", "", self.id)

    def earlier_version(self, environment: str | None) -> "World | None":
        """Look up one of `earlier_versions`.

        Args:
            environment: The id of that version.

        Returns:
            That version, or None if none has this id.
        """
        return next((other for other in self.earlier_versions if other.id == environment), None)

    def extended_worlds(self) -> list["World"]:
        """Return the registered environments whose settings this one extends, the nearest first."""
        own = (vars(kind).get("definition") for kind in self.settings.__mro__)
        return [other for other in own if other and other.id != self.id]

    def less_is_better(self, metric: str) -> bool:
        """Whether `lower_is_better` names this metric."""
        metric = of_whole_road(metric)
        return any(fnmatchcase(metric, pattern) for pattern in self.lower_is_better)

    def metric_range(self, metric: str) -> tuple[float, float]:
        """Return the lowest and the highest possible value of this metric."""
        ranges, metric = self.metric_ranges.items(), of_whole_road(metric)
        return next((x for name, x in ranges if fnmatchcase(metric, name)), (-math.inf, math.inf))
