"""A row for each payload, written at its deadline."""

from typing import Any

import numpy as np

from ...core.records import Columns, Rows, decibels
from .channel import SAME_STREET_M
from .scenario import Manhattan
from .state import State


class PayloadRecorder:
    """Follows each link's current payload."""

    def __init__(self, scenario: Manhattan, state: State) -> None:
        self._scenario, self._state, self._rows, self._clock_ms = scenario, state, Rows(), 0
        self._begin()
        self._write(np.zeros(state.links.shape, bool))  # so that there are columns

    def after_step(self, info: dict[str, Any]) -> None:
        self._clock_ms += 1
        self._subframes += ~self._delivered
        self._rate_mbps += info["rate_mbps"]
        self._power_mw += info["power_mw"]
        self._delivered |= info["delivered"] > 0
        if self._clock_ms % self._scenario.deadline_ms == 0:
            self._write(np.ones(self._delivered.shape, bool))
            self._begin()

    def columns(self) -> Columns:
        return self._rows.columns()

    def _begin(self) -> None:
        links, places_m = self._state.links, self._state.vehicles["position_m"]
        there_m = np.take_along_axis(places_m, links["receiver"][..., None], axis=1)
        self._offsets_m = abs(there_m - places_m.repeat(self._scenario.num_neighbours, axis=1))
        self._subframes, self._rate_mbps, self._power_mw = np.zeros((3, *links.shape), np.float32)
        self._delivered = np.zeros(links.shape, bool)

    def _write(self, due: Any) -> None:
        world, link = np.nonzero(due)
        subframes, delivered = self._subframes[due], self._delivered[due]
        self._rows.add(
            episode=world.astype(np.int32),
            link=link.astype(np.int16),
            arrival_ms=np.full(len(link), self._clock_ms - self._scenario.deadline_ms, np.int32),
            distance_m=np.linalg.norm(self._offsets_m[due], axis=1).astype(np.float32),
            los=self._offsets_m[due].min(axis=1) < SAME_STREET_M,
            mode=np.zeros(len(link), np.int8),
            subframes=subframes.astype(np.int16),
            power_dbm=decibels(self._power_mw[due] / subframes),
            sinr_db=decibels(np.exp2(self._rate_mbps[due] / subframes) - 1),
            latency_ms=np.where(delivered, subframes, np.nan),
            delivered=delivered,
            satisfied=delivered,
        )
