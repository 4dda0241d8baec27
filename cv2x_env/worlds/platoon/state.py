"""Where the platoons stand, and the arrays of a batch: W copies, P platoons of S, and F RBs.

Vehicles 0 to P - 1 are the leaders. Their followers come next, platoon by platoon.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import inline, kernel
from ...urban.simulator import UrbanSnapshot
from ...urban.streets import DOWN, SIGNS, UP, place_vehicle

LEADER = np.dtype(
    [(name, "i4") for name in ("rb", "mode", "age_ms", "latency_ms")]
    # The power is that of the last subframe.
    + [(name, "f4") for name in ("power_dbm", "power_mw", "load_bits")]
)
_SUMS = ("subframes", "age_ms", "reports", "peak_ms", "report_mbps", "power_mw")
TOTALS = np.dtype([(name, "f8") for name in (*_SUMS, "messages", "delivered", "latency_ms")])
# Each group of four platoons takes one of these lanes. The original has only the first two.
_LANES = np.array([2, 4, 0, 3, 5, 1])


class State(NamedTuple):
    """Everything that a kernel reads and writes."""

    keys: Array  # (W,)
    vehicles: Array  # (W, P S) VEHICLE
    shadowing_db: Array  # (W, P S + 1, P)
    loss_db: Array
    gain: Array
    leaders: Array  # (W, P) LEADER
    totals: Array  # (W, P) TOTALS
    # This ring buffer holds the leaders after each of the last subframes.
    past_leaders: Array  # (W, csi_delay_ms, P) LEADER


@dataclass(frozen=True)
class PlatoonSnapshot(UrbanSnapshot):
    """The true state of the platoons. The P leaders are the senders and the agents."""

    age_ms: Array  # (P,)
    mode: Array  # (P,) This is the mode of the last subframe.


@inline
def first_follower(constants: Record, platoon: int) -> int:
    """Return the index of a platoon's first follower among the vehicles."""
    return constants.num_senders + platoon * constants.followers


@kernel
def line_up(packed: Array, state: State, is_drop: bool, start: int, stop: int) -> None:
    """Put the followers behind their leaders. With `is_drop`, place the leaders first."""
    constants = packed[0]
    for env_index in range(start, stop):
        vehicles = state.vehicles[env_index]
        for platoon in range(constants.num_senders):
            leader = vehicles[platoon]
            if is_drop:
                lane = _LANES[platoon // 4 % len(_LANES)]
                place_vehicle(constants, state.keys[env_index], leader, platoon, platoon % 4, lane)
            along = 1 if leader.heading in (DOWN, UP) else 0
            for rank in range(constants.followers):
                index = first_follower(constants, platoon) + rank
                vehicles[index] = leader
                behind_m = SIGNS[leader.heading] * constants.gap_m * (rank + 1)
                vehicles[index].position_m[along] -= behind_m
