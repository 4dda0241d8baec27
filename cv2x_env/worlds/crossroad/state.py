"""The arrays that hold a batch of worlds.

W worlds, K pairs, M I-VUEs, F RBs and V vehicle slots. There are T = K + M senders: the V2V
transmitters, then the I-VUEs. Roles are the T senders, then the K receivers. A world's links are
one flat row: T x K sender-to-receiver links, then T links to the base station.
"""

from typing import NamedTuple

import numpy as np

from ...core.ages import AGE_TOTALS
from ...core.arrays import Array, Layout
from .scenario import Scenario

PAIR = np.dtype(
    [
        ("arrival_ms", "i8"),  # of its last message, or of the chance of one
        ("next_arrival_ms", "i8"),
        ("left_ms", "i4"),  # to that one's deadline, the coming subframe included
        ("wished_power_mw", "f4"),  # with continuous power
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

# How each pair has fared in the episode. Times count from the episode's start. A message is added
# at its deadline, so unfinished ones bias nothing.
SERVICE = np.dtype(
    [
        (name, "f8")
        for name in (
            *("messages", "satisfied", "last_satisfied_ms", "longest_gap_ms", "utility_paid"),
            *("delivered", "strictly_satisfied", "latency_ms"),
        )
    ]
)

# Sums over the episode.
TOTALS = np.dtype(
    [
        (name, "f8")
        for name in (
            "subframes",
            "capacity",
            "undisturbed_capacity",
            "ivues_satisfied",
            "transmissions",
            "v2i_transmissions",
            "power_mw",
            "score_paid",
        )
    ]
)


class Scene(NamedTuple):
    """What changes with the traffic, every `update_period_ms`."""

    keys: Array  # these three are the roads' Fleet
    vehicles: Array  # (W, 4, V)
    holders: Array  # (W, T + K)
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
    gaps_ms: Array  # (W, K, n) between arrivals, drawn ahead for the coming update period
    pairs: Array  # (W, K) PAIR
    service: Array  # (W, K) SERVICE
    totals: Array  # (W,) TOTALS
    age_ms: Array  # (W, K) of information at each receiver
    ages: Array  # (W, K) AGE_TOTALS


def world_layout(scenario: Scenario, vehicle_slots: int) -> Layout:
    """The shape and type of each array of one world."""
    pairs, roles = scenario.num_pairs, scenario.num_roles
    links = ((pairs + scenario.num_ivues) * (pairs + 1),)
    # Arrivals are a deadline apart or more. One more gap places a new world's first arrival.
    gaps = 0 if scenario.is_periodic else -(-scenario.update_period_ms // scenario.deadline_ms) + 1
    return {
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
        "gaps_ms": ((pairs, gaps), np.int32),
        "pairs": ((pairs,), PAIR),
        "service": ((pairs,), SERVICE),
        "totals": ((), TOTALS),
        "age_ms": ((pairs,), np.int64),
        "ages": ((pairs,), AGE_TOTALS),
    }
