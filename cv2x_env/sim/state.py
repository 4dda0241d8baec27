"""The arrays that hold a batch of worlds.

W worlds, K pairs, M I-VUEs, F RBs and V vehicle slots. There are T = K + M senders: the V2V
transmitters, then the I-VUEs. Roles are the T senders, then the K receivers. A world's links are
one flat row: T x K sender-to-receiver links, then T links to the base station.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..scenario import Scenario

Array = NDArray[Any]
Record = Any  # one element of a structured array
Layout = dict[str, tuple[tuple[int, ...], Any]]

# Rows of `Scene.vehicles` and `Scene.roles`. Positions are relative to the base station.
X_M, Y_M, HEADING_X, HEADING_Y = 0, 1, 2, 3
NOBODY = -1

PAIR = np.dtype(
    [
        ("load_bits", "f4"),  # still to send
        ("power_mw", "f4"),  # of the last subframe, as are rb and mode; 0 when silent
        ("rb", "i2"),
        ("mode", "i2"),
        ("latency_ms", "i2"),  # of the current message, once delivered
        ("enabled", "?"),  # the user's switch
        ("active", "?"),  # enabled, and has both its vehicles
        ("has_message", "?"),  # from arrival to deadline, delivered or not
        ("had_outage", "?"),
        ("had_weak_sinr", "?"),  # large-scale SINR under gamma_eff
    ],
    align=True,
)

# Sums over the episode. A message is added at its deadline, so unfinished ones bias nothing.
TOTALS = np.dtype(
    [
        (name, "f8")
        for name in (
            "subframes",
            "capacity",
            "undisturbed_capacity",
            "ivues_satisfied",
            "messages",
            "delivered",
            "satisfied",
            "strictly_satisfied",
            "latency_ms",
            "transmissions",
            "v2i_transmissions",
            "power_mw",
            "score_paid",
        )
    ]
)


class Scene(NamedTuple):
    """What changes with the traffic, every `update_period_ms`."""

    keys: Array  # (W,) of the world's random draws
    vehicles: Array  # (W, 4, V); X_M is NaN in an empty slot
    holders: Array  # (W, T + K) the vehicle slot in each role, or NOBODY
    roles: Array  # (W, 4, T + K) the holders' positions and headings; NaN for NOBODY
    moved_m: Array  # (W, T + K) since the last update; infinite for a new holder
    clear: Array  # (W, links) no building in the way
    blockage: Array  # (W, links) uniform; a clear link is LOS while this is under its probability
    shadowing: Array  # (W, links) standard normal
    los: Array  # (W, links)


class Radio(NamedTuple):
    """What each subframe reads and writes."""

    keys: Array  # the same array as Scene.keys
    gain: Array  # (W, links) large-scale, linear
    near: Array  # (W, K, K) other pairs whose transmitter is within neighbour range
    heard_mw: Array  # (W, F x K + F) last subframe: at each receiver, then at the base station
    pairs: Array  # (W, K) PAIR
    totals: Array  # (W,) TOTALS


def world_layout(scenario: Scenario, vehicle_slots: int) -> Layout:
    """The shape and type of each array of one world."""
    pairs, roles = scenario.num_pairs, scenario.num_roles
    links = ((pairs + scenario.num_ivues) * (pairs + 1),)
    return {
        "keys": ((), np.uint64),
        "vehicles": ((4, vehicle_slots), np.float32),
        "holders": ((roles,), np.int32),
        "roles": ((4, roles), np.float32),
        "moved_m": ((roles,), np.float32),
        "clear": (links, np.uint8),
        "blockage": (links, np.float32),
        "shadowing": (links, np.float32),
        "los": (links, np.uint8),
        "gain": (links, np.float32),
        "near": ((pairs, pairs), np.uint8),
        "heard_mw": ((scenario.num_rbs * (pairs + 1),), np.float32),
        "pairs": ((pairs,), PAIR),
        "totals": ((), TOTALS),
    }


def layout_bytes(layout: Layout) -> int:
    """Memory that one world's state takes."""
    return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values())


def allocate(layout: Layout, num_worlds: int) -> tuple[Scene, Radio]:
    """Zeroed state for a batch."""
    arrays = {name: np.zeros((num_worlds, *shape), kind) for name, (shape, kind) in layout.items()}
    return (
        Scene(*(arrays[name] for name in Scene._fields)),
        Radio(*(arrays[name] for name in Radio._fields)),
    )
