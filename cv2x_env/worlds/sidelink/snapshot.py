"""A privileged copy of the sidelinks, for central schedulers and pictures."""

import dataclasses

from ...broadcast.views import BroadcastSnapshot
from ...core.arrays import Array


@dataclasses.dataclass(frozen=True)
class SidelinkSnapshot(BroadcastSnapshot):
    """Each vehicle sends one packet in a step."""

    resource: Array
    is_last: Array  # its last packet reserved nothing
