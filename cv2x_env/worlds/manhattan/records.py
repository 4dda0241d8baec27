"""A row for each payload, written at its deadline."""

import numpy as np

from ...core.arrays import Array
from ...core.frames import Info
from ...core.records import Columns, Rows, decibels
from ...urban.channel import SAME_STREET_M
from .payloads import time_left_ms
from .scenario import Manhattan
from .state import State


class PayloadRecorder:
    """Follows each link's current payload. Its link is described as it was at the arrival."""

    def __init__(self, scenario: Manhattan, state: State) -> None:
        self._scenario, self._state, self._rows, self._clock_ms = scenario, state, Rows(), 0
        shape = state.links.shape
        self._sums = np.zeros((4, *shape), np.float32)
        self._offsets_m = np.zeros((*shape, 2))
        self._note_arrivals()
        self._write(np.zeros(shape, bool))  # so that there are columns

    def after_step(self, info: Info) -> None:
        self._clock_ms += 1
        sent = info["power_mw"] > 0
        latency_ms = info["delivered"] * (self._scenario.deadline_ms + 1 - self._left_ms)
        self._sums += (sent, np.log2(1 + info["sinr"]), info["power_mw"], latency_ms)
        if (due := self._left_ms == 1).any():
            self._write(due)
        self._note_arrivals()

    def columns(self) -> Columns:
        return self._rows.columns()

    def _note_arrivals(self) -> None:
        scenario, state = self._scenario, self._state
        self._left_ms = time_left_ms(scenario, state, self._clock_ms)
        world, link = np.nonzero(self._left_ms == scenario.deadline_ms)
        places_m, receiver = state.vehicles["position_m"], state.links["receiver"][world, link]
        sender = link // scenario.num_neighbours
        self._offsets_m[world, link] = abs(places_m[world, receiver] - places_m[world, sender])
        self._sums[:, world, link] = 0

    def _write(self, due: Array) -> None:
        world, link = np.nonzero(due)
        subframes, octaves, power_mw, latency_ms = self._sums[:, due]
        sent = np.where(subframes > 0, subframes, np.nan)
        self._rows.add(
            episode=world.astype(np.int32),
            link=link.astype(np.int16),
            arrival_ms=np.full(len(link), self._clock_ms - self._scenario.deadline_ms, np.int32),
            distance_m=np.linalg.norm(self._offsets_m[due], axis=1).astype(np.float32),
            los=self._offsets_m[due].min(axis=1) < SAME_STREET_M,
            mode=np.zeros(len(link), np.int8),
            subframes=subframes.astype(np.int16),
            power_dbm=decibels(power_mw / sent),
            sinr_db=decibels(np.exp2(octaves / sent) - 1),
            latency_ms=np.where(latency_ms > 0, latency_ms, np.nan),
            delivered=latency_ms > 0,
            satisfied=latency_ms > 0,
        )
