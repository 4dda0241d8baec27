"""A picture of one NR sidelink."""

from ...broadcast.picture import BroadcastViewer
from ...core.arrays import Array
from .views import NRSnapshot


class NRViewer(BroadcastViewer[NRSnapshot]):
    """Shows the last 100 ms."""

    slot_name = "slot"

    def grid(self, view: NRSnapshot, collided: Array) -> tuple[Array, tuple[Array, Array]]:
        slot, subchannel = view.last_resource[collided & (view.last_resource[:, 0] >= 0)].T
        return view.senders, (slot, subchannel)
