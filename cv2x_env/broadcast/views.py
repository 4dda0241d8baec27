"""What both sidelinks show of themselves: a snapshot's fields, and the columns of a packet."""

import dataclasses

import numpy as np

from ..core.arrays import Array
from ..core.records import Columns, Rows
from ..core.snapshot import CopyView
from .counting import DELIVERED, HALF_DUPLEX


@dataclasses.dataclass(frozen=True)
class BroadcastSnapshot(CopyView):
    """The true state of a sidelink. Unless noted, an array has one value for each of N agents."""

    # These hold for the coming step, and are NaN without a vehicle.
    vehicle_positions_m: Array  # (N, 2)
    active: Array
    receivers: Array  # This counts the receivers within the PRR's range of its last step's packets.
    received: Array  # This many of those receivers got the packet.
    collided: Array  # This many lost it to a collision.
    ring_m: Array  # () On a ring, x wraps round after this length. On other roads it is 0.
    clock_ms: Array  # () This is the time since the drop.
    senders: Array  # (slots of a step, subchannels) This counts the last step's senders.
    # These are the slot and subchannel of its last transmission in that step, or -1.
    last_resource: Array  # (N, 2)


class PacketRecorder(Rows):
    """Keeps a row for each packet after the warm-up.

    The simulator adds the rows during the step, before any vehicle leaves the road.
    """

    def after_step(self, info: dict[str, Array]) -> None:
        """Do nothing, because the simulator has already added the step's rows."""


def link_columns(packets: Array, latency_ms: Array) -> Columns:
    """Return the columns of the records that describe each packet's receivers.

    A broadcast has hundreds of receivers. Its row counts those within the PRR's range, and
    describes the link to one that is drawn at random within 512.5 m.
    """
    has_receiver = packets["sample_draw"] < 1
    delivered = has_receiver & (packets["sample_outcome"] == DELIVERED)
    sinr = packets["sample_sinr"]
    has_listened = has_receiver & (packets["sample_outcome"] != HALF_DUPLEX) & (sinr > 0)
    return {
        "receivers": packets["receivers"].astype(np.int16),
        "received": packets["received"].astype(np.int16),
        "distance_m": np.where(has_receiver, packets["sample_distance_m"], np.nan),
        "los": has_receiver & (packets["sample_los"] != 0),
        "sinr_db": 10 * np.log10(np.where(has_listened, sinr, np.float32(np.nan))),
        "loss_cause": np.where(has_receiver, packets["sample_outcome"], -1).astype(np.int8),
        "latency_ms": np.where(delivered, latency_ms, np.nan).astype(np.float32),
        "delivered": delivered,
        "satisfied": delivered,
    }
