"""Looking a trace over for what will spoil a run."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..base import in_corridors
from ..settings import TraceSettings
from .trace import read_trace

_TIMESTEPS, _SIGHT_LINES = 20, 500
_FEW_WITH_NEIGHBOURS, _FEW_IN_SIGHT, _FAR_M = 0.5, 0.02, 500


class Survey(NamedTuple):
    """Shares are of the vehicles in a spread of timesteps."""

    reach_m: float
    share_with_a_neighbour: float
    mean_neighbours: float
    share_that_sees_the_mast: float
    buildings_distance_m: float | None  # from the traffic's extent

    def concerns(self, reach: str, uses_mast: bool) -> list[str]:
        """In words; `reach` names the setting that gave `reach_m`."""
        found, within = [], f"within {reach}={self.reach_m:g}"
        if self.share_with_a_neighbour == 0:
            found.append(f"there is nothing to measure: no two vehicles of the trace are {within}")
        elif self.share_with_a_neighbour < _FEW_WITH_NEIGHBOURS:
            found.append(
                f"only {self.share_with_a_neighbour:.0%} of the trace's vehicles have a "
                f"neighbour {within}"
            )
        if uses_mast and self.share_that_sees_the_mast < _FEW_IN_SIGHT:
            found.append(
                f"the base station sees {self.share_that_sees_the_mast:.0%} of the trace's "
                "vehicles; put it on a street with base_station_position"
            )
        if (self.buildings_distance_m or 0) > _FAR_M:
            found.append(
                f"trace_buildings block nothing: the nearest is "
                f"{self.buildings_distance_m:,.0f} m from the traffic; export both from one network"
            )
        return found


def survey(scenario: TraceSettings, reach_m: float) -> Survey:
    """Of the scenario's trace, within its time window."""
    trace = read_trace(scenario)
    first, pose = trace.steps.first_sample, trace.steps.pose
    steps = np.unique(np.linspace(0, len(first) - 2, _TIMESTEPS).astype(int))
    crowds = [
        pose[first[step] : first[step + 1]] for step in steps if first[step] < first[step + 1]
    ]
    counts = (
        KDTree(one[:, :2]).query_ball_point(one[:, :2], reach_m, return_length=True)
        for one in crowds
    )
    neighbours = np.concatenate(list(counts)) - 1
    seen = np.concatenate(crowds)
    seen = seen[:: len(seen) // _SIGHT_LINES + 1]
    if scenario.trace_buildings is None:
        in_sight = in_corridors(-seen[:, :2], seen[:, 2:], scenario.street_half_width_m)
        distance_m = None
    else:
        from .buildings import Buildings

        buildings = Buildings(scenario.trace_buildings, trace.projection)
        in_sight, distance_m = buildings.see_mast(seen[:, :2]), buildings.distance_m(trace.extent_m)
    shares = (float(np.mean(values)) for values in (neighbours > 0, neighbours, in_sight))
    return Survey(reach_m, *shares, distance_m)  # type: ignore[call-arg,arg-type]
