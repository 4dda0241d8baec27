"""A row for each packet after the warm-up."""

import numpy as np

from ...broadcast.views import link_columns
from ...core.arrays import Array
from ...core.records import Columns, Rows
from .scenario import Sidelink


class PacketRecorder:
    """The simulator hands it each period's packets before any vehicle leaves."""

    def __init__(self, scenario: Sidelink, agents: Array) -> None:
        self._scenario, self._rows, self._clock = scenario, Rows(), 0
        self.sent, self.active = agents.copy(), np.zeros(agents.shape, bool)
        self._write()  # so that there are columns

    def after_step(self, info: dict[str, Array]) -> None:
        self._clock += 1
        if self._clock > self._scenario.warmup_steps:
            self._write()

    def columns(self) -> Columns:
        return self._rows.columns()

    def _write(self) -> None:
        scenario, (world, vehicle) = self._scenario, np.nonzero(self.active)
        sent = self.sent[world, vehicle]
        subframe, subchannel = np.divmod(sent["resource"], scenario.num_subchannels)
        self._rows.add(
            episode=world.astype(np.int32),
            vehicle=vehicle.astype(np.int16),
            arrival_ms=np.full(len(world), (self._clock - 1) * scenario.period_ms, np.int32),
            subchannel=subchannel.astype(np.int8),
            mode=np.zeros(len(world), np.int8),
            power_dbm=np.array(scenario.powers_dbm, np.float32)[sent["level"]],
            **link_columns(sent, subframe + 1),
        )
