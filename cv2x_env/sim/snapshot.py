"""A privileged copy of the worlds, for central schedulers, critics and pictures."""

import dataclasses
from typing import Self

import numpy as np

from ..scenario import Scenario
from .state import X_M, Y_M, Array, Radio, Scene


@dataclasses.dataclass(frozen=True)
class Snapshot:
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
    time_left_ms: Array  # () to the deadline

    def world(self, index: int) -> Self:
        """One world of a batch's snapshot."""
        return type(self)(**{name: value[index] for name, value in vars(self).items()})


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
    left_ms = max(scenario.deadline_ms - clock_ms % scenario.message_period_ms, 0)
    per_pair = ("active", "has_message", "load_bits", "had_outage", "rb", "mode", "power_mw")
    return Snapshot(
        gain=matrix(radio.gain),
        los=matrix(scene.los).astype(bool),
        transmitter_positions_m=roles[:, :pairs],
        receiver_positions_m=roles[:, senders:],
        ivue_positions_m=roles[:, pairs:senders],
        vehicle_positions_m=positions(scene.vehicles),
        clock_ms=np.full(worlds, clock_ms),
        time_left_ms=np.full(worlds, left_ms),
        **{name: radio.pairs[name].copy() for name in per_pair},
    )
