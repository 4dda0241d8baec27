"""`CV2X-Manhattan-v0`: V2V links share the RBs of their own vehicles' uplinks on an urban grid.

The scenario of "Spectrum Sharing in Vehicular Networks Based on Multi-Agent Reinforcement
Learning", as its public code runs it. docs/manhattan.md lists the quirks that this keeps.
"""

import math

from ...core.registry import Task, World
from .scenario import Manhattan
from .simulator import ManhattanSimulator

ENV_ID = "CV2X-Manhattan-v0"


def _task(name: str, description: str, **settings: int) -> Task:
    scenario = Manhattan().replace(**settings)
    return Task(name, 1, scenario, suite="manhattan", description=description)


WORLD = World(
    ENV_ID,
    Manhattan,
    ManhattanSimulator,
    metrics={
        "score": "score",
        "sum_capacity_mbps": "sum V2I capacity (Mbit/s)",
        "delivery_rate": "V2V delivery rate",
    },
    tasks=(
        _task("manhattan-4", "The original's default"),
        _task("manhattan-8", "Twice the vehicles and RBs", num_vehicles=8),
        _task("manhattan-heavy", "Three times the payload", payload_bytes=6360),
    ),
    agent_name="link",
    step_name="subframes",
    training_steps=200_000,
    baselines={"manhattan": ("no-v2v", "random", "fixed-rb", "max-v2v")},
    lower_is_better=("*_ms",),
    metric_ranges={"score": (0, 1), "delivery_rate": (0, 1), "*": (0, math.inf)},
)
