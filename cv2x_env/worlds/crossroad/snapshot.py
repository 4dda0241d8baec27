"""A privileged copy of the worlds, for central schedulers, critics and pictures."""

import dataclasses
from typing import Any

import numpy as np

from ...core.arrays import Array
from ...core.snapshot import WorldView
from ...roads.base import X_M, Y_M
from .scenario import Scenario
from .state import Radio, Scene


@dataclasses.dataclass(frozen=True)
class Snapshot(WorldView):
    """All that a central scheduler may know of a crossroad with K pairs and M I-VUEs.

    Shapes are for one copy; a batch's snapshot has a leading axis of worlds. Positions are (x, y)
    in metres from the base station, and NaN where there is no vehicle.

    Attributes:
        gain: (K + M, K + 1), linear and without fading. Rows are the transmitters, then the I-VUEs.
            Columns are the receivers, then the base station.
        los: (K + M, K + 1), whether each of those links is in sight.
        transmitter_positions_m: (K, 2).
        receiver_positions_m: (K, 2).
        ivue_positions_m: (M, 2).
        vehicle_positions_m: (vehicles, 2), of all on the road.
        active: (K,), whether a pair is switched on and has both its vehicles.
        has_message: (K,), true from a message's arrival to its deadline.
        load_bits: (K,), still to send.
        had_outage: (K,), whether the present message can no longer be satisfied.
        rb: (K,), in the last subframe.
        mode: (K,), in the last subframe.
        power_mw: (K,), in the last subframe; 0 for a silent pair.
        clock_ms: (), since the vehicles were dropped.
        time_left_ms: (), to the last of the pairs' deadlines.
        pair_time_left_ms: (K,), to each pair's own.
        messages_due: (K,), so far in the episode.
        messages_satisfied: (K,), of those.
        clear: (K + M, K + 1), whether no building blocks a link, though a vehicle may.
    """

    gain: Array
    los: Array
    transmitter_positions_m: Array
    receiver_positions_m: Array
    ivue_positions_m: Array
    vehicle_positions_m: Array
    active: Array
    has_message: Array
    load_bits: Array
    had_outage: Array
    rb: Array
    mode: Array
    power_mw: Array
    clock_ms: Array
    time_left_ms: Array
    pair_time_left_ms: Any = None
    messages_due: Any = None
    messages_satisfied: Any = None
    clear: Any = None


def take_snapshot(scenario: Scenario, scene: Scene, radio: Radio, clock_ms: int) -> Snapshot:
    """Copy the state of a batch."""
    worlds, pairs = radio.pairs.shape
    senders = pairs + scenario.num_ivues

    def matrix(links: Array) -> Array:
        to_receivers = links[:, : senders * pairs].reshape(worlds, senders, pairs)
        return np.concatenate([to_receivers, links[:, senders * pairs :, None]], axis=2)

    def positions(rows: Array) -> Array:
        x_m = rows[:, X_M]
        return np.stack([x_m, rows[:, Y_M] + 0 * x_m], axis=-1)  # spreads x's NaN to y

    roles = positions(scene.roles)
    left_ms = radio.pairs["left_ms"].astype(np.int64)
    per_pair = ("active", "has_message", "load_bits", "had_outage", "rb", "mode", "power_mw")
    return Snapshot(
        gain=matrix(radio.gain),
        los=matrix(scene.los).astype(bool),
        transmitter_positions_m=roles[:, :pairs],
        receiver_positions_m=roles[:, senders:],
        ivue_positions_m=roles[:, pairs:senders],
        vehicle_positions_m=positions(scene.vehicles),
        clock_ms=np.full(worlds, clock_ms),
        time_left_ms=left_ms.max(axis=1),
        pair_time_left_ms=left_ms,
        messages_due=radio.service["messages"].astype(np.int64),
        messages_satisfied=radio.service["satisfied"].astype(np.int64),
        clear=matrix(scene.clear).astype(bool),
        **{name: radio.pairs[name].copy() for name in per_pair},
    )
