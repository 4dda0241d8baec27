"""The benchmark's tasks. A change to what a task simulates raises its version."""

from dataclasses import dataclass
from types import MappingProxyType

from ..scenario import Scenario
from ..settings import unknown_name


@dataclass(frozen=True)
class Task:
    """A named scenario with a fresh world in each episode."""

    name: str
    version: int
    scenario: Scenario


TASKS = MappingProxyType(
    {
        task.name: task
        for task in (
            Task("k5", 1, Scenario(num_pairs=5)),
            Task("k10", 1, Scenario(num_pairs=10)),
            Task("k20", 1, Scenario(num_pairs=20)),
            Task("k40", 1, Scenario(num_pairs=40)),
            Task("bursty", 1, Scenario(num_pairs=30, message_probability=1 / 3)),
            Task("blocked", 1, Scenario(num_pairs=10, v2i_los="umi")),
        )
    }
)


def get_task(name: str) -> Task:
    """Look a task up, with an error that suggests the nearest name."""
    if not isinstance(name, str) or name not in TASKS:
        raise ValueError(unknown_name("task", name, TASKS))
    return TASKS[name]
