"""The arrays that hold a batch of grids: W copies, N vehicles, F RBs, L links, M uplinks.

Arrays of links between vehicles are indexed (receiver, sender). Row N is the base station's.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...core.ages import AGE_TOTALS
from ...core.arrays import Array
from ...urban.simulator import UrbanSnapshot

LINK = np.dtype(
    [
        ("receiver", "i8"),
        ("rb", "i8"),  # The RB and the power are those of the last subframe.
        ("power_mw", "f4"),  # This is 0 once the payload is through.
        ("load_bits", "f4"),
        ("latency_ms", "f4"),
        ("sender", "i8"),
    ],
    align=True,
)
# Uplink m is on RB m. Its SINR and its rate are those of the last subframe.
UPLINK = np.dtype([("sender", "i8"), ("sinr", "f4"), ("rate_mbps", "f4")])
# With random arrivals, each link has its own times. A link changes its receiver only when its next
# payload comes.
ARRIVAL = np.dtype([(name, "i8") for name in ("last_ms", "next_ms", "next_receiver")])
TOTALS = np.dtype([(name, "f8") for name in ("subframes", "capacity", "undisturbed_capacity")])
SERVICE = np.dtype(
    [*((n, "f8") for n in ("messages", "delivered", "latency_ms")), *AGE_TOTALS.descr]
)


class State(NamedTuple):
    """Everything that a kernel reads and writes."""

    keys: Array  # (W,)
    vehicles: Array  # (W, N) VEHICLE
    shadowing_db: Array  # (W, N + 1, N)
    loss_db: Array  # (W, N + 1, N) This is the path loss plus the shadowing.
    gain: Array  # (W, N + 1, N) This is linear, and includes antenna gains and the noise figure.
    links: Array  # (W, L) LINK
    uplinks: Array  # (W, M) UPLINK
    totals: Array  # (W,) TOTALS
    age_ms: Array  # (W, L) This is the age of information at each receiver.
    service: Array  # (W, L) SERVICE. These are each link's sums over the episode.
    arrivals: Array  # (W, L) ARRIVAL
    nearest: Array  # (W, N, possible receivers) This lists other vehicles, the nearest first.
    # This ring buffer holds the links after each of the last subframes.
    past_links: Array  # (W, csi_delay_ms, L) LINK


@dataclass(frozen=True)
class ManhattanSnapshot(UrbanSnapshot):
    """The true state of the grid. Any vehicle may send, and the agents are the L links."""

    sender: Array  # (L,)
    receiver: Array  # (L,)
    uplink_sender: Array  # (M,) This is the vehicle whose uplink is on each of the first RBs.
    uplink_sinr: Array  # (M,) This linear SINR and the rate are those of the last subframe.
    uplink_rate_mbps: Array  # (M,)
    # This runs to the deadline, and is 0 while a link waits for a payload.
    time_left_ms: Array  # (L,)
