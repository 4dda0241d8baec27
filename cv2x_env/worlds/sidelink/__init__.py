"""`CV2X-Sidelink-v0`: vehicles broadcast, and pick their own resources, as in LTE-V2X Mode 4.

The setting of "Analytical Models of the Performance of C-V2X Mode 4 Vehicular Communications".
"""

import math

from ...core.registry import Task, World
from .scenario import Sidelink
from .simulator import SidelinkSimulator

ENV_ID = "CV2X-Sidelink-v0"


def _task(name: str, description: str, **settings: int) -> Task:
    return Task(name, 1, Sidelink().replace(**settings), "prr", True, "sidelink", 8, description)


WORLD = World(
    ENV_ID,
    Sidelink,
    SidelinkSimulator,
    metrics={
        "prr": "packet reception ratio",
        "channel_busy_ratio": "channel busy ratio",
        "pir_mean_ms": "mean inter-reception time (ms)",
        "unheard_share": "share of neighbours unheard for 1 s",
        "pir_p99_ms": "99th percentile of inter-reception time (ms)",
        "pdr_300m": "delivery at 300 m",
    },
    tasks=(
        _task("sidelink-100", "More resources than vehicles", vehicles_per_km=100),
        _task("sidelink-200", "Resources must be reused", vehicles_per_km=200),
        _task(
            "sidelink-jam",
            "Each is used four times over",
            vehicles_per_km=300,
            rate_hz=20,
            max_cycles=160,
        ),
    ),
    agent_name="vehicle",
    step_name="periods",
    baselines={"sidelink": ("blind", "sps-nr", "sps", "central")},
    metric_ranges={"pir_*": (0, math.inf), "messages": (0, math.inf), "*": (0, 1)},
)
