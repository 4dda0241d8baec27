"""A picture of one sidelink."""

import numpy as np

from ...broadcast.picture import BroadcastViewer
from ...core.arrays import Array
from .scenario import Sidelink
from .snapshot import SidelinkSnapshot


class SidelinkViewer(BroadcastViewer[SidelinkSnapshot]):
    """Shows the last period."""

    _scenario: Sidelink

    def grid(self, view: SidelinkSnapshot, collided: Array) -> tuple[Array, tuple[Array, Array]]:
        scenario = self._scenario
        users = np.bincount(view.resource[view.active], minlength=scenario.num_resources)
        marks = np.divmod(view.resource[collided], scenario.num_subchannels)
        return users.reshape(scenario.period_ms, -1), marks
