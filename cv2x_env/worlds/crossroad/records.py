"""A row for each message, written at its deadline."""

import numpy as np

from ...core.arrays import Array
from ...core.frames import Info
from ...core.records import Rows, decibels
from .scenario import Scenario
from .state import Radio, Scene

_SUMS = ("subframes", "power_mw", "spectral_efficiency", "latency_ms", "satisfied")


class MessageRecorder:
    """Follows each pair's current message. Its link is described as it was at the arrival."""

    def __init__(self, scenario: Scenario, scene: Scene, radio: Radio) -> None:
        self._scenario, self._scene, self._pairs = scenario, scene, radio.pairs
        names = (*_SUMS, "min_sinr", "mode", "arrival_ms", "distance_m", "los")
        self._open = {name: np.zeros(radio.pairs.shape, np.float32) for name in names}
        self._rows, self._clock_ms = Rows(), 0
        self._note_arrivals()

    def after_step(self, info: Info) -> None:
        self._clock_ms += 1
        message, sent = self._open, self._pairs["power_mw"] > 0
        message["subframes"] += sent
        message["power_mw"] += self._pairs["power_mw"]
        message["spectral_efficiency"] += np.log2(1 + info["sinr"])
        message["latency_ms"] += info["delivered"] * (self._clock_ms - message["arrival_ms"])
        message["satisfied"] += info["satisfied"]
        np.fmin(message["min_sinr"], info["sinr"], out=message["min_sinr"], where=sent)
        np.copyto(message["mode"], self._pairs["mode"], where=sent)
        self._write(*np.nonzero(self._due))
        self._note_arrivals()

    def columns(self) -> dict[str, Array]:
        return self._rows.columns()

    def _note_arrivals(self) -> None:
        message, pairs, count = self._open, self._pairs, self._scenario.num_pairs
        self._due = pairs["has_message"] & (pairs["left_ms"] == 1)
        world, pair = np.nonzero(pairs["arrival_ms"] == self._clock_ms)
        roles = self._scene.roles
        offset_m = roles[world, :2, pair] - roles[world, :2, pair - count]
        start = dict.fromkeys(_SUMS, 0) | {"min_sinr": np.nan, "mode": -1}
        link = {
            "arrival_ms": self._clock_ms,
            "distance_m": np.hypot(*offset_m.T),
            "los": self._scene.los[world, pair * (count + 1)],
        }
        for name, value in (start | link).items():
            message[name][world, pair] = value

    def _write(self, world: Array, pair: Array) -> None:
        due = {name: values[world, pair] for name, values in self._open.items()}
        sent = np.where(due["subframes"] > 0, due["subframes"], np.nan)
        self._rows.add(
            episode=world.astype(np.int32),
            pair=pair.astype(np.int16),
            arrival_ms=due["arrival_ms"].astype(np.int32),
            distance_m=due["distance_m"],
            los=due["los"] > 0,
            mode=due["mode"].astype(np.int8),
            subframes=due["subframes"].astype(np.int16),
            power_dbm=decibels(due["power_mw"] / sent),
            sinr_db=decibels(np.exp2(due["spectral_efficiency"] / sent) - 1),
            min_sinr_db=decibels(due["min_sinr"]),
            latency_ms=np.where(due["latency_ms"] > 0, due["latency_ms"], np.nan),
            delivered=due["latency_ms"] > 0,
            satisfied=due["satisfied"] > 0,
        )
