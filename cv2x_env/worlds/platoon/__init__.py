"""`CV2X-Platoon-v1`: each leader either reports to the base station or serves its followers.

This is the scenario of "AoI-Aware Resource Allocation for Platoon-Based C-V2X Networks via
Multi-Agent Multi-Task Reinforcement Learning", on the corrected grid. `CV2X-Platoon-v0` runs it as
its public code does.
"""

import math
from dataclasses import replace

from ...core.registry import Task, World
from .scenario import Platoons, PlatoonsV0
from .simulator import PlatoonSimulator

ENV_ID = "CV2X-Platoon-v1"


def _tasks(scenario: Platoons, version: int) -> list[Task]:
    long = scenario.replace(num_platoons=7, platoon_size=8, gap_m=35)
    variants = (
        ("platoon", "The original's five platoons of 4", scenario),
        ("platoon-long", "7 platoons of 8", long),
        ("platoon-heavy", "Three times the payload", scenario.replace(payload_bytes=12_000)),
    )
    return [
        Task(name, version, variant, "score", True, "platoon", 256, description)
        for name, description, variant in variants
    ]


_ORIGINAL = World(
    "CV2X-Platoon-v0",
    PlatoonsV0,
    PlatoonSimulator,
    metrics={
        "score": "score",
        "mean_power_mw": "mean power (mW)",
        "mean_age_ms": "mean age (ms)",
        "delivery_rate": "delivery rate",
    },
    tasks=_tasks(PlatoonsV0(), 1),
    agent_name="platoon",
    step_name="subframes",
    training_steps=200_000,
    baselines={"platoon": ("random", "age-threshold", "when-due", "max-weight")},
    lower_is_better=("*_ms", "*_mw"),
    metric_ranges={"score": (0, 1), "delivery_rate": (0, 1), "*": (0, math.inf)},
)
WORLD = replace(
    _ORIGINAL,
    id=ENV_ID,
    settings=Platoons,
    tasks=_tasks(Platoons(), 2),
    earlier_versions=[_ORIGINAL],
)
