"""What a world and a task consist of."""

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
MINE, OTHERS, WORSE_SIDE = "mine_", "others_", "worse_side_"  # a mixed fleet's metrics start so


def of_whole_road(metric: str) -> str:
    """The name of a side's metric without its side."""
    return re.sub(f"^({MINE}|{OTHERS}|{WORSE_SIDE})", "", metric)


@dataclass(frozen=True)
class Task(Generic[ScenarioType]):
    """A named scenario, and the rules by which policies are compared on it.

    Attributes:
        name: What `evaluate` and the commands call it.
        version: Raise it whenever the task changes. Results of different versions never mix.
        scenario: A world's settings, such as a `Scenario`.
        metric: The one that ranks policies.
        anonymous: Whether evaluation hides from a policy which of its rows belong together.
        suite: The group of tasks that reports average over.
        episodes: Of one evaluation, by default.
        description: One line, for `cv2x list`.
        lower_is_better: Whether less of `metric` ranks higher.
        metrics: Your own, as `evaluate` takes them. `metric` may name one.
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
    """All that the environments, `evaluate`, the reports and the commands need to know of a world.

    Attributes:
        id: For Gymnasium and PettingZoo, such as "Aloha-v0".
        settings: Its subclass of `WorldSettings`.
        simulator: Its subclass of `Simulator`.
        metrics: The main ones' names, each with its label. The first ranks a scenario that is no
            task, and reports plot the last two against each other.
        tasks: Its named scenarios. `TASKS` holds the highest version of each name.
        agent_name: What one agent is called.
        step_name: What its steps are called, in the plural.
        anonymous_metric: Ranks a scrambled scenario, if the first metric does not.
        baselines: For each suite, the policies that stand in all its tables. `cv2x render` draws
            the next to last by default.
        ablations: Policies that reports show apart from the others.
        metric_ranges: The least and the most that a metric can be, by patterns such as "*_rate".
            The first match counts, and intervals are cut to it.
        lower_is_better: Patterns of the metrics of which less is better.
        default_task: Of the first world that was registered: what is judged if nothing is named.
        training_steps: A learner's budget in the benchmark, in steps over all copies. By default
            that of the world whose settings `settings` extends, and else 100,000.
        earlier_versions: Its older ids, which `register` also makes known. Their settings extend
            `settings`, with the defaults that they had.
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
        """Look one of `earlier_versions` up.

        Args:
            environment: Its id.

        Returns:
            That version, or None if none has this id.
        """
        return next((world for world in self.earlier_versions if world.id == environment), None)

    def extended_worlds(self) -> list["World"]:
        """The registered worlds whose settings `settings` extends, the nearest first."""
        own = (vars(kind).get("definition") for kind in self.settings.__mro__)
        return [world for world in own if world and world.id != self.id]

    def less_is_better(self, metric: str) -> bool:
        """Whether `lower_is_better` names this metric."""
        metric = of_whole_road(metric)
        return any(fnmatchcase(metric, pattern) for pattern in self.lower_is_better)

    def metric_range(self, metric: str) -> tuple[float, float]:
        """The least and the most that this metric can be."""
        ranges, metric = self.metric_ranges.items(), of_whole_road(metric)
        return next((x for name, x in ranges if fnmatchcase(metric, name)), (-math.inf, math.inf))
