"""Checks of a trace for traffic that would leave a run little to measure."""

import numpy as np
from scipy.spatial import KDTree

from ..base import in_corridors
from ..settings import TraceSettings
from .trace import read_trace

_TIMESTEPS = 20
_SIGHT_LINES = 500
_FEW_WITH_NEIGHBOURS = 0.5
_FEW_IN_SIGHT = 0.02


def survey(
    scenario: TraceSettings, reach: str, uses_base_station: bool
) -> tuple[dict[str, float], list[str]]:
    """Measure how the vehicles of some timesteps stand to each other and to the base station.

    Args:
        scenario: Settings with a trace.
        reach: The name of the setting that gives a link's range.
        uses_base_station: Whether any link goes to the base station.

    Returns:
        The figures, and the warnings about them and about the file.
    """
    trace = read_trace(scenario)
    reach_m = getattr(scenario, reach)
    crowds = np.split(trace.steps.pose, trace.steps.first_sample[1:-1])
    crowds = crowds[:: len(crowds) // _TIMESTEPS + 1]
    counts = [
        KDTree(one[:, :2]).query_ball_point(one[:, :2], reach_m, return_length=True)
        for one in crowds
    ]
    neighbours = np.concatenate(counts) - 1
    seen = np.concatenate(crowds)
    seen = seen[:: len(seen) // _SIGHT_LINES + 1]
    if scenario.trace_buildings is None:
        in_sight = in_corridors(-seen[:, :2], seen[:, 2:], scenario.street_half_width_m).mean()
    else:
        from .buildings import Buildings

        in_sight = Buildings(scenario.trace_buildings, trace).see_base_station(seen[:, :2]).mean()
    in_company = np.mean(neighbours > 0)
    concerns = list(trace.concerns)
    if in_company < _FEW_WITH_NEIGHBOURS:
        concerns.append(
            f"only {in_company:.0%} of the trace's vehicles have a neighbour within "
            f"{reach}={reach_m:g}"
        )
    if uses_base_station and in_sight < _FEW_IN_SIGHT:
        concerns.append(
            f"the base station sees {in_sight:.0%} of the trace's vehicles; put it on a street "
            "with base_station_position"
        )
    figures = {
        "share_with_a_neighbour": in_company,
        "mean_neighbours": neighbours.mean(),
        "share_that_sees_the_base_station": in_sight,
    }
    return {name: round(float(value), 3) for name, value in figures.items()}, concerns
