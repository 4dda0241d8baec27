"""`CV2X-Platoon-v0`: each leader either reports to the base station or serves its followers.

The scenario of "AoI-Aware Resource Allocation for Platoon-Based C-V2X Networks via Multi-Agent
Multi-Task Reinforcement Learning", as its public code runs it.
"""

import math

from ...core.registry import Task, World
from .scenario import Platoons
from .simulator import PlatoonSimulator

ENV_ID = "CV2X-Platoon-v0"


def _task(name: str, description: str, **settings: float) -> Task:
    scenario = Platoons().replace(**settings)
    return Task(name, 1, scenario, "score", True, "platoon", 256, description)


WORLD = World(
    ENV_ID,
    Platoons,
    PlatoonSimulator,
    metrics={
        "score": "score",
        "mean_power_mw": "mean power (mW)",
        "mean_age_ms": "mean age (ms)",
        "delivery_rate": "delivery rate",
    },
    tasks=(
        _task("platoon", "The original's defaults"),
        _task("platoon-long", "7 platoons of 8", num_platoons=7, platoon_size=8, gap_m=35),
        _task("platoon-heavy", "Three times the payload", payload_bytes=12_000),
    ),
    agent_name="platoon",
    step_name="subframes",
    training_steps=200_000,
    baselines={"platoon": ("random", "when-due", "max-weight")},
    lower_is_better=("*_ms", "*_mw"),
    metric_ranges={"score": (0, 1), "delivery_rate": (0, 1), "*": (0, math.inf)},
)
