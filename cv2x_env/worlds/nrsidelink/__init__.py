"""`CV2X-NRSidelink-v0`: 5G NR-V2X mode 2, whose scheduler each vehicle's agent steers."""

from ...broadcast import metrics
from ...core.registry import Task, World
from .scenario import NRSidelink
from .simulator import NRSimulator

ENV_ID = "CV2X-NRSidelink-v0"
_BASE = NRSidelink(decoding="bler", in_band_emission=True, max_cycles=50, warmup_s=1.5)


def _task(name: str, description: str, episodes: int, **settings: object) -> Task:
    return Task(name, 1, _BASE.replace(**settings), "prr", True, "nr", episodes, description)


WORLD = World(
    ENV_ID,
    NRSidelink,
    NRSimulator,
    metrics=metrics.LABELS,
    tasks=(
        _task("nr-periodic", "Small messages every 100 ms", 16, vehicles_per_km=200),
        _task(
            "nr-aperiodic",
            "Messages at random times, of 200 to 2,000 bytes",
            32,
            messages="aperiodic-1",
            bandwidth_mhz=40,
        ),
        _task(
            "nr-uneven",
            "The density varies along the road, and tenfold between episodes",
            32,
            vehicles_per_km=200,
            bandwidth_mhz=10,
            subcarrier_khz=15,
            density_swing=0.9,
            least_density_share=0.1,
        ),
    ),
    agent_name="vehicle",
    step_name="steps",
    training_steps=2000,
    baselines={"nr": ("dcc", "standard", "best-fixed")},
    metric_ranges=metrics.RANGES,
    lower_is_better=(*metrics.LOWER_IS_BETTER, "dropped_share"),
)
