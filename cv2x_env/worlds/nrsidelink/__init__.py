"""`CV2X-NRSidelink-v0`: 5G NR-V2X mode 2, whose scheduler each vehicle's agent steers."""

from ...broadcast import metrics
from ...core.registry import Task, World
from .scenario import NRSidelink
from .simulator import NRSimulator

ENV_ID = "CV2X-NRSidelink-v0"
_BASE = NRSidelink(decoding="bler", in_band_emission=True, max_cycles=50, warmup_s=1.5)
_AGE = _BASE.replace(
    objective="age",
    interval_choices_ms=(10, 20, 30, 50, 200),
    mcs_choices=(),
    transmission_choices=(),
    grant_choices=(),
    scheduling="dynamic",
    message_bytes=700,
    bandwidth_mhz=10,
    subcarrier_khz=15,
    vehicles_per_km=160,
    least_density_share=0.05,
    street_length_m=1050,
    prr_range_m=150,
    age_cap_ms=500,
)


def _task(name: str, description: str, episodes: int, **settings: object) -> Task:
    scenario = _BASE.replace(**settings)
    metric, suite = ("worse_side_prr", "mixed") if scenario.is_mixed else ("prr", "nr")
    return Task(name, 2, scenario, metric, True, suite, episodes, description)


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
        Task(
            "nr-age",
            1,
            _AGE,
            *("cost_ms", True, "age", 64, "Pick an interval and a power, for age against energy"),
            lower_is_better=True,
        ),
        _task(
            "mixed-nr",
            "nr-aperiodic, with half of the vehicles on standard",
            32,
            messages="aperiodic-1",
            bandwidth_mhz=40,
            others="standard",
            share=0.5,
        ),
    ),
    agent_name="vehicle",
    step_name="steps",
    training_steps=2000,
    baselines={
        "nr": ("dcc", "cbr-copies", "standard", "best-fixed"),
        "age": ("standard", "cbr-interval", "best-fixed"),
        "mixed": ("best-fixed", "standard"),
    },
    metric_ranges=metrics.RANGES,
    lower_is_better=(*metrics.LOWER_IS_BETTER, "dropped_share"),
)
