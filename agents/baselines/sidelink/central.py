"""A central scheduler that knows all positions, as a reference for the decentralized ones."""

import numpy as np

from cv2x_env import Sidelink
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.vector_math import f32
from cv2x_env.worlds.sidelink.simulator import SidelinkSnapshot
from cv2x_env.worlds.sidelink.spaces import encode_action

from ..arrays import Array

_HALF_LOST_RANGES = 1.5  # Two packets this many PRR ranges apart lose about half their receivers.
_FIRST_SWEEPS = 4


@numeric_jit
def _sweep(
    x_m: Array, y_m: Array, resource: Array, ring_m: float, range_m: float, grid: Array
) -> None:
    """Move each vehicle in turn to where it costs least. `grid` is scratch, by subframe.

    Sharing a resource costs a share of the receivers that falls with the distance, and sharing a
    subframe with a vehicle in range costs that one receiver.
    """
    subchannels, costs = grid.shape[1], grid.reshape(-1)
    squared, harm, deaf = np.empty(len(x_m), f32), np.empty(len(x_m), f32), np.empty(len(grid), f32)
    per_square = f32(1) / (f32(_HALF_LOST_RANGES) * range_m) ** 2
    for vehicle in range(len(x_m)):
        for other in range(len(x_m)):
            dx_m, dy_m = abs(x_m[other] - x_m[vehicle]), y_m[other] - y_m[vehicle]
            dx_m = dx_m if dx_m < ring_m - dx_m else ring_m - dx_m
            squared[other] = dx_m * dx_m + dy_m * dy_m
            relative = squared[other] * per_square
            harm[other] = f32(1) / (f32(1) + relative * relative * relative)
        harm[vehicle], squared[vehicle], neighbours = 0, np.inf, 1
        costs[:], deaf[:] = 0, 0
        for other in range(len(x_m)):
            costs[resource[other]] += harm[other]
            if squared[other] <= range_m * range_m:
                deaf[resource[other] // subchannels] += 1
                neighbours += 1
        for subframe in range(len(grid)):
            for subchannel in range(subchannels):
                grid[subframe, subchannel] += deaf[subframe] / neighbours
        if costs.min() < costs[resource[vehicle]]:
            resource[vehicle] = costs.argmin()


class Central:
    """Improves the last period's assignment by local search, over all pairs of vehicles."""

    name = "central"
    centralized = True

    def __init__(self, scenario: Sidelink, seed: int = 0) -> None:
        self._scenario = scenario
        self._grid = np.zeros((scenario.period_ms, scenario.num_subchannels), f32)

    def __call__(self, observations: Array, masks: Array, view: SidelinkSnapshot) -> Array:
        scenario, resources = self._scenario, view.resource.astype(np.int64)
        for env_index, active in enumerate(view.active):
            x_m, y_m = view.vehicle_positions_m[env_index, active].T.copy()
            resource = resources[env_index, active]
            ring_m = f32(view.ring_m[env_index] or np.inf)
            # At first, each vehicle along the road gets the next subframe.
            if view.clock_ms[env_index] == 0:
                turn = np.argsort(np.argsort(x_m)) % scenario.num_resources
                resource = (
                    turn % scenario.period_ms * scenario.num_subchannels
                    + turn // scenario.period_ms
                )
            for _ in range(_FIRST_SWEEPS if view.clock_ms[env_index] == 0 else 1):
                _sweep(x_m, y_m, resource, ring_m, f32(scenario.prr_range_m), self._grid)
            resources[env_index, active] = resource
        return encode_action(scenario, resources, 0, len(scenario.powers_dbm) - 1) * view.active
