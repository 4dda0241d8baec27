"""The arrays that hold a batch: W worlds, P platoons of S vehicles, and F RBs.

Vehicles 0 to P - 1 are the leaders. Their followers come next, platoon by platoon.
"""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Layout, pack
from ...urban.channel import CARRIER_GHZ, SELF_LOSS_DB, channel_layout
from .scenario import MOST_LEVELS, Platoons

LEADER = np.dtype(
    [(name, "i4") for name in ("rb", "mode", "age_ms", "latency_ms")]
    + [(name, "f4") for name in ("power_dbm", "power_mw", "load_bits")]  # of the last subframe
)
_SUMS = ("subframes", "age_ms", "reports", "peak_ms", "report_mbps", "power_mw")
TOTALS = np.dtype([(name, "f8") for name in (*_SUMS, "messages", "delivered", "latency_ms")])
INFO_KEYS = (
    *("sinr", "rate_mbps", "delivered", "reported", "age_ms", "power_mw", "mode", "team_reward"),
)
SINR, RATE_MBPS, DELIVERED, REPORTED, AGE_MS, POWER_MW, MODE, TEAM_REWARD = range(len(INFO_KEYS))


class State(NamedTuple):
    """Everything that a kernel reads and writes."""

    keys: Array  # (W,); the first five are the urban Channel
    vehicles: Array  # (W, P S) VEHICLE
    shadowing_db: Array  # (W, P S + 1, P)
    loss_db: Array
    gain: Array
    leaders: Array  # (W, P) LEADER
    totals: Array  # (W, P) TOTALS
    past_leaders: Array  # (W, csi_delay_ms, P) LEADER after each of the last subframes, in a ring


class Air(NamedTuple):
    """One thread's scratch, and the rate law."""

    paths: Array  # of correlated fading
    leaders: Array  # (P,) LEADER, for trying actions
    rate_table: Array


def world_layout(scenario: Platoons) -> Layout:
    """The shape and type of each array of one world."""
    count = scenario.num_platoons
    return channel_layout(count * scenario.platoon_size, count) | {
        "leaders": ((count,), LEADER),
        "totals": ((count,), TOTALS),
        "past_leaders": ((scenario.csi_delay_ms, count), LEADER),
    }


def pack_constants(scenario: Platoons) -> Array:
    """The scenario's numbers as the one record that the kernels read."""
    levels_dbm, vehicles = scenario.power_levels_dbm, scenario.num_platoons * scenario.platoon_size
    named = ("num_rbs", "gap_m", "continuous_power", "allow_silence", "deadline_ms", "age_cap_ms")
    return pack(
        scenario.block_constants()
        | scenario.fading_constants(CARRIER_GHZ, base_station=vehicles)
        | {name: vars(scenario)[name] for name in named}
        | {
            "num_senders": scenario.num_platoons,
            "followers": scenario.platoon_size - 1,
            "rb_mhz": scenario.rb_bandwidth_hz / 1e6,
            "noise_mw": 10 ** (scenario.noise_dbm / 10),
            "self_loss_db": SELF_LOSS_DB,
            "levels": len(levels_dbm),
            "levels_dbm": np.pad(levels_dbm, (0, MOST_LEVELS - len(levels_dbm))),
            "most_dbm": max(levels_dbm),
            "payload_bits": 8.0 * scenario.payload_bytes,
            "report_mbps": scenario.report_bits / 1000,
            "pays_original": scenario.reward == "local",
        }
    )
