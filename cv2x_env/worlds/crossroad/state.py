"""The data of a batch: its arrays, the constants that kernels read, and the public snapshot.

There are W copies, K pairs, M I-VUEs, F RBs and V vehicle slots. The T = K + M senders are the V2V
transmitters, then the I-VUEs. Roles are the T senders, then the K receivers. A copy's links are
one flat row: T x K sender-to-receiver links, then T links to the base station.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ...core.ages import AGE_TOTALS, age_cap_ms
from ...core.arrays import Array, Layout, pack
from ...core.snapshot import CopyView
from ...roads.base import X_M, Y_M
from .scenario import Scenario

# These are the public keys of the rows of the (fields, K) table that a subframe fills for a copy.
INFO_KEYS = (
    "sinr",
    "rate",
    "sum_capacity",
    "active",
    "invalid_action",
    "reward_capacity",
    "reward_ivue_rate",
    "reward_reliability",
    "reward_latency",
    "delivered",
    "satisfied",
)
SINR_FADED, RATE_BPS_HZ, SUM_CAPACITY, ACTIVE, INVALID_ACTION = range(5)
CAPACITY_TERM, IVUE_RATE_TERM, RELIABILITY_TERM, LATENCY_TERM, DELIVERED, SATISFIED = range(5, 11)


PAIR = np.dtype(
    [
        # This is the time of the last arrival. If `message_probability` is below 1, an arrival may
        # bring no message.
        ("arrival_ms", "i8"),
        ("next_arrival_ms", "i8"),
        ("left_ms", "i4"),  # This is the time to the deadline, the coming subframe included.
        ("spare", "f4"),  # This is unused, but checkpoints hold these records byte for byte.
        ("load_bits", "f4"),  # These bits are still to be sent.
        ("power_mw", "f4"),  # The power, RB and mode are the last subframe's. Silence is 0 mW.
        ("rb", "i2"),
        ("mode", "i2"),
        ("latency_ms", "i2"),  # This is set once the current message is delivered.
        ("enabled", "?"),  # The user can switch a pair off.
        ("active", "?"),  # A pair is active if it is enabled and has both its vehicles.
        ("has_message", "?"),  # This holds from arrival to deadline, even after delivery.
        ("had_outage", "?"),
        ("had_weak_sinr", "?"),  # The large-scale SINR has been under gamma_eff.
    ],
    align=True,
)

# This records how each pair has fared in the episode. Times count from the episode's start. A
# message is added at its deadline, so unfinished ones bias nothing.
SERVICE = np.dtype(
    [
        (name, "f8")
        for name in (
            "messages",
            "satisfied",
            "last_satisfied_ms",
            "longest_gap_ms",
            "utility_paid",
            "delivered",
            "strictly_satisfied",
            "latency_ms",
        )
    ]
)

# These are sums over the episode.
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

    keys: Array  # The first three fields are the roads' `Fleet`.
    vehicles: Array  # (W, 4, V)
    holders: Array  # (W, T + K)
    roles: Array  # (W, 4, T + K) These are the holders' positions and headings, or NaN for NOBODY.
    moved_m: Array  # (W, T + K) This counts from the last update, and is infinite for a new holder.
    clear: Array  # (W, links) A link is clear if no building is in the way.
    # A clear link is LOS while this uniform draw is under its probability.
    blockage: Array  # (W, links)
    shadowing: Array  # (W, links) These are standard normal values.
    los: Array  # (W, links)


class Radio(NamedTuple):
    """What each subframe reads and writes."""

    keys: Array  # This is the same array as `Scene.keys`.
    gain: Array  # (W, links) These are linear gains without fading.
    near: Array  # (W, K, K) This marks the other pairs whose transmitter is within neighbour range.
    # This is the last subframe's power at each receiver, and then at the base station.
    heard_mw: Array  # (W, F x K + F)
    gaps_ms: Array  # (W, K, n) The gaps between arrivals are drawn ahead for each update period.
    pairs: Array  # (W, K) PAIR
    service: Array  # (W, K) SERVICE
    totals: Array  # (W,) TOTALS
    age_ms: Array  # (W, K) This is the age of information at each receiver.
    ages: Array  # (W, K) AGE_TOTALS


def copy_layout(scenario: Scenario, vehicle_slots: int) -> Layout:
    """Return the shape and type of each array of one copy."""
    pairs = scenario.num_pairs
    roles = scenario.num_roles
    links = (scenario.num_senders * (pairs + 1),)
    # Arrivals are at least a deadline apart. One more gap places a new drop's first arrival.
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


FARTHEST, NEAREST, RANDOM_RECEIVER = range(3)
_RECEIVERS = ("farthest", "nearest", "random")

# Kernels read these properties of Scenario, beside its settings.
_PROPERTIES = (
    "num_senders",
    "is_periodic",
    "rewards_are_shares",
    "noise_mw",
    "max_power_mw",
    "ivue_power_mw",
    "mean_gap_ms",
    "bits_per_unit_rate",
    "outage_threshold",
    "effective_threshold",
)

# The loss per decade of carrier frequency is TR 37.885 urban's for V2V, and TR 38.901 UMi's for
# V2I.
_CARRIER_DB_PER_DECADE = {"v2v_los": 18.2, "v2v_nlos": 18.9, "v2i_los": 20.0, "v2i_nlos": 20.0}
_TABLE_CARRIER_GHZ = 2.0
LOSS_AT_1M_DB, LOSS_PER_DECADE_DB, SHADOWING_DB = 0, 1, 2
_MOST_LEVELS = 64  # All scenarios share one record type, so that kernels compile once.


def pack_constants(scenario: Scenario) -> Array:
    """Gather the scenario's numbers in an array of one record, which the kernels read."""
    decades = math.log10(scenario.carrier_ghz / _TABLE_CARRIER_GHZ)
    laws = {
        f"{name}_law": (
            getattr(scenario, f"{name}_loss_at_1m_db") + db_per_decade * decades,
            getattr(scenario, f"{name}_loss_per_decade_db"),
            getattr(scenario, f"{name}_shadowing_db"),
        )
        for name, db_per_decade in _CARRIER_DB_PER_DECADE.items()
    }
    levels_mw = np.pad(scenario.power_levels_mw, (0, _MOST_LEVELS - scenario.num_power_levels))
    return pack(
        scenario.kernel_numbers(Scenario, *_PROPERTIES)
        | laws
        | scenario.fading_constants(scenario.carrier_ghz, base_station=scenario.num_pairs)
        | {
            "message_bits": float(scenario.message_bits),
            "age_cap_ms": age_cap_ms(scenario.mean_gap_ms),
            "measured_ms": 0,  # The simulator sets this when an episode begins.
            "speed_m_s": scenario.speed_kmh / 3.6,
            "power_levels_mw": levels_mw,
            "receiver": _RECEIVERS.index(scenario.receiver),
            "umi": scenario.v2i_los == "umi",
            "three_gpp": scenario.channel != "paper",
            "highway": scenario.channel == "3gpp-highway",
            "difference_reward": scenario.reward == "difference",
            "own_arrivals": not isinstance(scenario.arrivals, str),
            "linear_margin": scenario.margin_unit == "linear",
            "margin_per_bit": 10 * math.log10(2) if scenario.margin_unit == "db" else 1.0,
        }
    )


@dataclasses.dataclass(frozen=True)
class Snapshot(CopyView):
    """All that a central scheduler may know of a crossroad with K pairs and M I-VUEs.

    The shapes are those of one copy. A batch's snapshot has a leading axis of copies. Positions are
    (x, y) in metres from the base station, and NaN where there is no vehicle.

    Attributes:
        gain: (K + M, K + 1), linear and without fading. Rows are the transmitters, then the I-VUEs.
            Columns are the receivers, then the base station.
        los: (K + M, K + 1), whether each of those links is in sight.
        transmitter_positions_m: (K, 2).
        receiver_positions_m: (K, 2).
        ivue_positions_m: (M, 2).
        vehicle_positions_m: (vehicles, 2), the positions of all vehicles on the road.
        active: (K,), whether a pair is switched on and has both its vehicles.
        has_message: (K,), true from a message's arrival to its deadline.
        load_bits: (K,), the bits that each pair still has to send.
        had_outage: (K,), whether the present message can no longer be satisfied.
        rb: (K,), each pair's RB in the last subframe.
        mode: (K,), each pair's mode in the last subframe.
        power_mw: (K,), each pair's power in the last subframe, which is 0 if it was silent.
        clock_ms: (), the time since the vehicles were dropped.
        time_left_ms: (), the time to the last of the pairs' deadlines.
        pair_time_left_ms: (K,), the time to each pair's own deadline.
        messages_due: (K,), how many messages have fallen due so far in the episode.
        messages_satisfied: (K,), how many of the due messages were satisfied.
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
    pair_time_left_ms: Array
    messages_due: Array
    messages_satisfied: Array
    clear: Array


def take_snapshot(scenario: Scenario, scene: Scene, radio: Radio, clock_ms: int) -> Snapshot:
    """Copy the state of a batch."""
    copies, pairs = radio.pairs.shape
    senders = scenario.num_senders

    def matrix(links: Array) -> Array:
        to_receivers = links[:, : senders * pairs].reshape(copies, senders, pairs)
        return np.concatenate([to_receivers, links[:, senders * pairs :, None]], axis=2)

    def positions(rows: Array) -> Array:
        x_m = rows[:, X_M]
        # Adding 0 * x makes y NaN where x is.
        return np.stack([x_m, rows[:, Y_M] + 0 * x_m], axis=-1)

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
        clock_ms=np.full(copies, clock_ms),
        time_left_ms=left_ms.max(axis=1),
        pair_time_left_ms=left_ms,
        messages_due=radio.service["messages"].astype(np.int64),
        messages_satisfied=radio.service["satisfied"].astype(np.int64),
        clear=matrix(scene.clear).astype(bool),
        **{name: radio.pairs[name].copy() for name in per_pair},
    )
