"""A privileged copy of the sidelinks, for central schedulers and pictures."""

import dataclasses

import numpy as np

from ...core.arrays import Array
from ...core.snapshot import WorldView
from ...roads.base import NOBODY
from .state import State


@dataclasses.dataclass(frozen=True)
class SidelinkSnapshot(WorldView):
    """One entry for each of the N agents."""

    vehicle_positions_m: Array  # (N, 2) in the coming period; NaN without a vehicle
    active: Array
    resource: Array
    is_last: Array  # its last packet reserved nothing
    receivers: Array  # of its last packet, within the PRR's range
    received: Array  # those that got it
    collided: Array  # those that lost it to a collision
    ring_m: Array  # () after which x wraps round; 0 on other roads
    clock_ms: Array  # () since the world was dropped


def agent_positions_m(state: State, rows: slice, axis: int) -> Array:
    """(worlds, N) of x or y, and NaN for an agent without a vehicle."""
    holders = state.holders[rows]
    return np.where(
        holders == NOBODY, np.nan, np.take_along_axis(state.vehicles[rows, axis], holders, 1)
    )


def take_snapshot(state: State, ring_m: float, clock_ms: int) -> SidelinkSnapshot:
    """Copy the state of a batch."""
    worlds, names = len(state.keys), ("resource", "is_last", "receivers", "received", "collided")
    return SidelinkSnapshot(
        vehicle_positions_m=np.stack(
            [agent_positions_m(state, slice(None), axis) for axis in (0, 1)], -1
        ),
        active=state.holders != NOBODY,
        ring_m=np.full(worlds, ring_m),
        clock_ms=np.full(worlds, clock_ms),
        **{name: state.agents[name].copy() for name in names},
    )
