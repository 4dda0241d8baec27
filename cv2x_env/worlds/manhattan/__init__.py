"""`CV2X-Manhattan-v0`: V2V links share the RBs of their own vehicles' uplinks on an urban grid.

The scenario of "Spectrum Sharing in Vehicular Networks Based on Multi-Agent Reinforcement
Learning", as its public code runs it. docs/manhattan.md lists the quirks that this keeps.
"""

import math

from ...core.registry import Task, World
from .scenario import Manhattan
from .simulator import ManhattanSimulator

ENV_ID = "CV2X-Manhattan-v0"


# Ye, Li and Juang, "Deep Reinforcement Learning Based Resource Allocation for V2V Communications"
_YE = Manhattan(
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
        Task("manhattan-ye", 1, _YE, suite="ye", episodes=200, description="Ye's setting"),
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
