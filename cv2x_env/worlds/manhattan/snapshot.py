"""A privileged copy of the grids, for central schedulers and pictures."""

import dataclasses

import numpy as np

from ...core.arrays import Array
from ...core.snapshot import WorldView
from .payloads import time_left_ms
from .scenario import Manhattan
from .state import State


@dataclasses.dataclass(frozen=True)
class ManhattanSnapshot(WorldView):
    """For N vehicles, F RBs and L links. Receiver N is the base station."""

    vehicle_positions_m: Array  # (N, 2)
    loss_db: Array  # (N + 1 receivers, N senders) path loss and shadowing
    gain: Array  # the same, linear, with antenna gains and the noise figure
    fading: Array  # (N + 1 receivers, N senders, F RBs) true power, in the coming subframe
    sender: Array  # (L,)
    receiver: Array  # (L,)
    load_bits: Array  # (L,) still to send
    rb: Array  # (L,) in the last subframe
    power_mw: Array  # (L,) in the last subframe; 0 for a link that had finished
    clock_ms: Array  # () since the world was dropped
    time_left_ms: Array  # (L,) to the deadline; 0 for a link that waits for a payload


def take_snapshot(
    scenario: Manhattan, state: State, fading: Array, clock_ms: int
) -> ManhattanSnapshot:
    """Copy the state of a batch."""
    (worlds, count), links = state.vehicles.shape, state.links.shape[1]
    return ManhattanSnapshot(
        vehicle_positions_m=state.vehicles["position_m"].copy(),
        loss_db=state.loss_db.copy(),
        gain=state.gain.copy(),
        fading=fading,
        sender=np.tile(np.arange(links) // (links // count), (worlds, 1)),
        clock_ms=np.full(worlds, clock_ms),
        time_left_ms=time_left_ms(scenario, state, clock_ms),
        **{name: state.links[name].copy() for name in ("receiver", "load_bits", "rb", "power_mw")},
    )
