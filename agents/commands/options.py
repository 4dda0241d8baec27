"""Options that several commands share."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from cv2x_env import Scenario
from cv2x_env.benchmark.tasks import get_task

from ..loading import is_run_folder

Assignments = Annotated[list[str], Parameter(name="--set", json_list=False)]
Many = Annotated[list[str] | None, Parameter(consume_multiple=True)]


def parse_assignments(assignments: Sequence[str]) -> dict[str, Any]:
    """Read `name=value` items. A value is TOML, or else plain text."""
    values = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not equals or not name:
            raise ValueError(f"--set takes name=value, not {assignment!r}")
        try:
            spelt = text.lower() if text in ("True", "False") else text
            values[name] = tomllib.loads(f"value = {spelt}")["value"]
        except tomllib.TOMLDecodeError:
            values[name] = text
    return values


def split_commas(items: Sequence[str] | None) -> list[str]:
    """Let "a,b" stand for "a b"."""
    return [part for item in items or () for part in item.split(",") if part]


@Parameter(name="*")
@dataclass(kw_only=True)
class WorldOptions:
    """Which world to simulate.

    Parameters
    ----------
    task
        A benchmark task: k5, k10, k20, k40, bursty or blocked.
    scenario
        A scenario TOML file, in place of a task.
    trace
        SUMO floating-car data, in place of the crossroad.
    assignments
        name=value for any setting; may be repeated.
    """

    task: str | None = None
    scenario: Path | None = None
    trace: Path | None = None
    assignments: Assignments = field(default_factory=list)

    def resolve(self, default: Scenario, changes: dict[str, Any] | None = None) -> Scenario:
        """The task, the file or else `default`, with the trace and the settings applied."""
        if self.task is not None and self.scenario is not None:
            raise ValueError("give --task or --scenario, not both")
        values = parse_assignments(self.assignments) if changes is None else dict(changes)
        if self.trace is not None:
            values["trace"] = self.trace
        for name in ("trace", "trace_buildings"):  # a run folder must work from any folder
            if isinstance(values.get(name), str | Path):
                values[name] = Path(values[name]).absolute()
        if self.scenario is not None:
            return Scenario.load(self.scenario, **values)
        return (default if self.task is None else get_task(self.task).scenario).replace(**values)

    def resolve_for(self, policy: str, default: Scenario) -> Scenario:
        """Like `resolve`, but a run folder brings its own default."""
        if is_run_folder(policy):
            from ..runs import Run

            default = Run.read(policy).scenario
        return self.resolve(default)
