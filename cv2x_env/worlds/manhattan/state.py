"""The arrays that hold a batch of grids: W worlds, N vehicles, F RBs, L links.

Arrays of links between vehicles are indexed (receiver, sender). Row N is the base station's.
"""

from typing import NamedTuple

import numpy as np

from ...core.ages import AGE_TOTALS
from ...core.arrays import Array, Layout, pack
from ...radio.fading import new_paths
from ...urban.channel import CARRIER_GHZ, channel_layout
from .scenario import Manhattan
from .settings import MOST_LEVELS

LINK = np.dtype(
    [
        ("receiver", "i8"),
        ("rb", "i8"),  # of the last subframe, as is the power
        ("power_mw", "f4"),  # 0 once the payload is through
        ("load_bits", "f4"),
        ("latency_ms", "f4"),
    ],
    align=True,
)
# Of a link whose payloads come on its own clock. It keeps its receiver until the next one.
ARRIVAL = np.dtype([(name, "i8") for name in ("last_ms", "next_ms", "next_receiver")])
TOTALS = np.dtype([(name, "f8") for name in ("subframes", "capacity", "undisturbed_capacity")])
SERVICE = np.dtype(
    [*((n, "f8") for n in ("messages", "delivered", "latency_ms")), *AGE_TOTALS.descr]
)
INFO_KEYS = ("sinr", "rate_mbps", "sum_capacity_mbps", "delivered", "power_mw")
SINR, RATE_MBPS, SUM_CAPACITY_MBPS, DELIVERED, POWER_MW = range(5)


class State(NamedTuple):
    """Everything that a kernel reads and writes."""

    keys: Array  # (W,); the first five are the urban Channel
    vehicles: Array  # (W, N) VEHICLE
    shadowing_db: Array  # (W, N + 1, N)
    loss_db: Array  # (W, N + 1, N) path loss and shadowing
    gain: Array  # (W, N + 1, N) linear, with antenna gains and the noise figure
    links: Array  # (W, L) LINK
    totals: Array  # (W,) TOTALS
    age_ms: Array  # (W, L) of information at each receiver
    service: Array  # (W, L) SERVICE: each link's sums over the episode
    arrivals: Array  # (W, L) ARRIVAL
    nearest: Array  # (W, N, possible receivers) other vehicles, the nearest first
    past_links: Array  # (W, csi_delay_ms, L) LINK after each of the last subframes, in a ring


class Air(NamedTuple):
    """One thread's scratch, and the rate law."""

    paths: Array  # of correlated fading
    fading: Array  # (N F,) to one receiver; or (L,) powers at one
    links: Array  # (L,) LINK, for trying actions
    rate_table: Array


def new_air(scenario: Manhattan, rate_table: Array) -> Air:
    """Zeros, and that table."""
    count, links = scenario.num_vehicles, scenario.num_agents
    fading = np.zeros(max(count * scenario.rb_count, links), np.float32)
    return Air(new_paths(count, count + 1), fading, np.zeros(links, LINK), rate_table)


def world_layout(scenario: Manhattan) -> Layout:
    """The shape and type of each array of one world."""
    count = scenario.num_vehicles
    return channel_layout(count, count) | {
        "links": ((scenario.num_agents,), LINK),
        "totals": ((), TOTALS),
        "age_ms": ((scenario.num_agents,), np.int64),
        "service": ((scenario.num_agents,), SERVICE),
        "arrivals": ((scenario.num_agents,), ARRIVAL),
        "nearest": ((count, scenario.possible_receivers), np.int64),
        "past_links": ((scenario.csi_delay_ms, scenario.num_agents), LINK),
    }


def pack_constants(scenario: Manhattan) -> Array:
    """The scenario's numbers as the one record that the kernels read."""
    powers_mw = [10 ** (dbm / 10) for dbm in scenario.powers_dbm]
    least_dbm, most_dbm = scenario.power_range_dbm
    return pack(
        scenario.block_constants()
        | scenario.fading_constants(CARRIER_GHZ, base_station=scenario.num_vehicles)
        | {
            "num_vehicles": scenario.num_vehicles,
            "num_senders": scenario.num_vehicles,
            "num_neighbours": scenario.num_neighbours,
            "num_rbs": scenario.rb_count,
            "num_ivues": scenario.ivue_count,
            "rb_mhz": scenario.rb_bandwidth_hz / 1e6,
            "noise_mw": 10 ** (scenario.noise_dbm / 10),
            "ivue_mw": 10 ** (scenario.ivue_power_dbm / 10),
            "self_loss_db": scenario.self_loss_db,
            "ivue_fading": scenario.ivue_fading,
            "powers_mw": np.pad(powers_mw, (0, MOST_LEVELS - len(powers_mw))),
            "continuous_power": scenario.continuous_power,
            "middle_dbm": (most_dbm + least_dbm) / 2,
            "half_span_db": (most_dbm - least_dbm) / 2,
            "payload_bits": 8.0 * scenario.payload_bytes,
            "deadline_ms": scenario.deadline_ms,
            "own_clocks": scenario.arrivals == "random",
            "mean_wait_ms": scenario.mean_wait_ms,
            "mean_gap_ms": scenario.mean_gap_ms,
            "observes_all": scenario.observation == "full",
            "pays_team": scenario.reward == "team",
            "v2i_weight": scenario.v2i_weight,
        }
    )
