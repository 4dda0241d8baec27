"""A row for each packet after the warm-up.

A broadcast has hundreds of receivers. A row counts those within the PRR's range, and describes the
link to one that is drawn at random within 512.5 m.
"""

from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.records import Columns, Rows, decibels
from .scenario import Sidelink
from .state import DELIVERED


class PacketRecorder:
    """The simulator hands it each period's packets before any vehicle leaves."""

    def __init__(self, scenario: Sidelink, agents: Array) -> None:
        self._scenario, self._rows, self._clock = scenario, Rows(), 0
        self.sent, self.active = agents.copy(), np.zeros(agents.shape, bool)
        self._write()  # so that there are columns

    def after_step(self, info: dict[str, Any]) -> None:
        self._clock += 1
        if self._clock > self._scenario.warmup_steps:
            self._write()

    def columns(self) -> Columns:
        return self._rows.columns()

    def _write(self) -> None:
        scenario, (world, vehicle) = self._scenario, np.nonzero(self.active)
        sent = self.sent[world, vehicle]
        subframe, subchannel = np.divmod(sent["resource"], scenario.num_subchannels)
        has_receiver = sent["sample_draw"] < 1
        delivered = has_receiver & (sent["sample_outcome"] == DELIVERED)
        self._rows.add(
            episode=world.astype(np.int32),
            vehicle=vehicle.astype(np.int16),
            arrival_ms=np.full(len(world), (self._clock - 1) * scenario.period_ms, np.int32),
            subchannel=subchannel.astype(np.int8),
            mode=np.zeros(len(world), np.int8),
            power_dbm=np.array(scenario.powers_dbm, np.float32)[sent["level"]],
            receivers=sent["receivers"].astype(np.int16),
            received=sent["received"].astype(np.int16),
            distance_m=np.where(has_receiver, sent["sample_distance_m"], np.nan),
            los=has_receiver & (sent["sample_los"] != 0),
            sinr_db=decibels(np.where(has_receiver, sent["sample_sinr"], np.nan)),
            loss_cause=np.where(has_receiver, sent["sample_outcome"], -1).astype(np.int8),
            latency_ms=np.where(delivered, subframe + 1, np.nan).astype(np.float32),
            delivered=delivered,
            satisfied=delivered,
        )
