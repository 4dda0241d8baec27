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
    """Shapes are for one world; a batch's snapshot has a leading axis of worlds.

    Positions are (x, y) in metres from the base station, and NaN where there is no vehicle.
    """

    gain: Array  # (K + M, K + 1) linear. Transmitters, then I-VUEs; receivers, then the mast.
    los: Array  # (K + M, K + 1) bool
    transmitter_positions_m: Array  # (K, 2)
    receiver_positions_m: Array  # (K, 2)
    ivue_positions_m: Array  # (M, 2)
    vehicle_positions_m: Array  # (slots, 2)
    active: Array  # (K,) bool
    has_message: Array  # (K,) bool, from its arrival to its deadline
    load_bits: Array  # (K,) still to send
    had_outage: Array  # (K,) bool: the current message can no longer be satisfied
    rb: Array  # (K,) in the last subframe
    mode: Array  # (K,) in the last subframe
    power_mw: Array  # (K,) in the last subframe; 0 for a silent pair
    clock_ms: Array  # () since the world was dropped
    time_left_ms: Array  # () to the deadline; with arrivals apart, to the last of the pairs'
    pair_time_left_ms: Any = None  # (K,) to each pair's own
    messages_due: Any = None  # (K,) so far in the episode
    messages_satisfied: Any = None  # (K,) of those
    clear: Any = None  # (K + M, K + 1) bool: no building blocks it, though a vehicle may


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
