"""What `evaluate` returns."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from ..core.records import Columns
from ..core.registry import Task
from ..core.scenario import WorldSettings
from .identity import task_label
from .marks import marked
from .markup import html_table
from .results import Result, Stored
from .statistics import Estimate, format_estimate
from .tables import Table


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured.

    Two evaluations with the same scenario and seed can be compared episode by episode.

    Attributes:
        result: The summary that files and reports hold. Its attributes can also be read from this
            object: `policy` (the name), `seed`, `metric` (the one that ranks), `lower_is_better`,
            `anonymous`, `interface`, `wrappers` (their class names), `centralized`, `communicates`,
            `changes` and `marks`. So can `reward`, `trained_on`, `training_id` and
            `bytes_uploaded`, which repeat what the policy states of its training.
        task: The task, or None if the scenario or the rules were not those of a task.
        scenario: The settings of the environment.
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
        """A dict for each metric, with its `mean` and a 95% interval from `ci_low` to `ci_high`."""
        return {name: self.result.estimate(name) for name in self.per_episode}

    @property
    def training_steps(self) -> int | None:
        """The number of steps that the policy learnt from, or None if it does not state that."""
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
            every_metric: Whether to show all metrics. By default only the main ones and your own
                are shown.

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
        """Convert the evaluation into the content of a result file.

        Returns:
            The metrics with all that is needed to repeat them, as plain JSON values.
        """
        return self.result.to_dict()
