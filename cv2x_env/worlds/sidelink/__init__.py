"""`CV2X-Sidelink-v0`: vehicles broadcast, and pick their own resources, as in LTE-V2X Mode 4.

The setting of "Analytical Models of the Performance of C-V2X Mode 4 Vehicular Communications".
"""

from ...broadcast import metrics
from ...core.registry import Task, World
from .scenario import Sidelink
from .simulator import SidelinkSimulator

ENV_ID = "CV2X-Sidelink-v0"


def _task(name: str, description: str, **settings: object) -> Task:
    scenario = Sidelink().replace(**settings)
    metric, suite = ("worse_side_prr", "mixed") if scenario.is_mixed else ("prr", "sidelink")
    return Task(name, 2, scenario, metric, True, suite, 8, description)


WORLD = World(
    ENV_ID,
    Sidelink,
    SidelinkSimulator,
    metrics=metrics.LABELS,
    tasks=(
        _task("sidelink-100", "More resources than vehicles", vehicles_per_km=100),
        _task("sidelink-200", "Resources are reused", vehicles_per_km=200),
        _task(
            "sidelink-jam",
            "Each resource is used four times over",
            vehicles_per_km=300,
            rate_hz=20,
            max_cycles=160,
        ),
        _task(
            "mixed-lte", "sidelink-200, with half of the vehicles on sps", others="sps", share=0.5
        ),
    ),
    agent_name="vehicle",
    step_name="periods",
    training_steps=800,  # Few steps are needed, as each is a period of hundreds of vehicles.
    baselines={
        "sidelink": ("blind", "rare-moves", "sps-nr", "sps", "central"),
        "mixed": ("blind", "sps", "rare-moves"),
    },
    metric_ranges=metrics.RANGES,
    lower_is_better=metrics.LOWER_IS_BETTER,
)
