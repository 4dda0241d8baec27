"""`CV2X-Manhattan-v1`: V2V links share the RBs of their own vehicles' uplinks on an urban grid.

This is the scenario of "Spectrum Sharing in Vehicular Networks Based on Multi-Agent Reinforcement
Learning", with the faults of its public code corrected. `CV2X-Manhattan-v0` keeps those faults.
"""

import math
from dataclasses import replace

from ...core.registry import Task, World
from .scenario import Manhattan, ManhattanV0
from .simulator import ManhattanSimulator

ENV_ID = "CV2X-Manhattan-v1"


# Ye, Li and Juang, "Deep Reinforcement Learning Based Resource Allocation for V2V Communications"
_YE = ManhattanV0(
    num_vehicles=20,
    num_neighbours=3,
    receiver_share=0.2,
    num_rbs=20,
    rb_bandwidth_hz=1.5e6,
    power_levels_dbm=(23, 10, 5),
    ivue_fading=False,
    map_scale=2,
    base_station_position=(375, 649.5),
    max_speed_m_s=15,
    payload_bytes=3750,
    arrivals="random",
    payloads_per_move=4,
    max_cycles=400,
    observation="per-rb",
)


def _tasks(scenario: Manhattan, version: int) -> list[Task]:
    variants = (
        ("manhattan-4", "The original's four vehicles", scenario),
        ("manhattan-8", "Twice the vehicles and RBs", scenario.replace(num_vehicles=8)),
        ("manhattan-heavy", "Three times the payload", scenario.replace(payload_bytes=6360)),
    )
    return [
        Task(name, version, variant, suite="manhattan", description=description)
        for name, description, variant in variants
    ]


_YE_TASK = Task(
    "manhattan-ye", 1, _YE, suite="ye", episodes=200, description="The setting of Ye, Li and Juang"
)
_ORIGINAL = World(
    "CV2X-Manhattan-v0",
    ManhattanV0,
    ManhattanSimulator,
    metrics={
        "score": "score",
        "sum_capacity_mbps": "sum V2I capacity (Mbit/s)",
        "delivery_rate": "V2V delivery rate",
    },
    tasks=(
        *_tasks(ManhattanV0(), 1),
        _YE_TASK,
        replace(_YE_TASK, version=2, scenario=_YE.replace(self_loss_db=93.9)),
    ),
    agent_name="link",
    step_name="subframes",
    training_steps=200_000,
    baselines={
        "manhattan": ("no-v2v", "random", "fixed-rb", "max-v2v"),
        "ye": ("random", "fixed-rb", "max-v2v"),
    },
    lower_is_better=("*_ms",),
    metric_ranges={"score": (0, 1), "delivery_rate": (0, 1), "*": (0, math.inf)},
)
WORLD = replace(
    _ORIGINAL,
    id=ENV_ID,
    settings=Manhattan,
    tasks=_tasks(Manhattan(), 2),
    earlier_versions=[_ORIGINAL],
)
