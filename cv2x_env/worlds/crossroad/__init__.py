"""`CV2X-Crossroad-v0`: V2V pairs pick an RB, a mode and a power beside a cell's uplink users.

This is the model of "Deep Reinforcement Learning Based Mode Selection and Resource Allocation for
Cellular V2X Communications".
"""

import math

from ...core.registry import World
from .scenario import Scenario
from .simulator import CrossroadSimulator
from .tasks import TASKS

ENV_ID = "CV2X-Crossroad-v0"

WORLD = World(
    ENV_ID,
    Scenario,
    CrossroadSimulator,
    metrics={
        "score": "score",
        "jain_index": "Jain's index",
        "longest_gap_ms": "longest gap (ms)",
        "sum_capacity": "sum capacity (bit/s/Hz)",
        "satisfied_rate": "satisfied rate",
    },
    tasks=TASKS,
    default_task="light",
    agent_name="pair",
    step_name="subframes",
    anonymous_metric="fair_score",
    baselines={
        "indexed": ("blind-turns", "turns", "packing"),
        "anonymous": ("uniform", "blind", "send-if-quiet", "listen", "fair-packing"),
        "transfer": ("uniform", "blind", "listen", "fair-packing"),
        "mixed": ("random-selection", "blind", "send-if-quiet", "listen"),
    },
    ablations=("fair-packing-no-mode", "fair-packing-no-power", "fair-packing-no-sharing"),
    lower_is_better=("*_ms", "mean_power_mw"),
    metric_ranges={
        **dict.fromkeys(("*score", "*_rate", "*_share", "jain_index"), (0, 1)),
        "*": (0, math.inf),
    },
)
