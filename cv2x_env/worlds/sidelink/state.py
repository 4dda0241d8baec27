"""The arrays that hold a batch of sidelinks: W worlds, N agents, M resources.

Within a period the vehicles are taken in the order of their x; a *place* is an index into that.
No world keeps anything for every two vehicles, so memory grows with the road's length alone.
"""

import math
from typing import NamedTuple

import numpy as np

from ...core.arrays import Array, Layout, pack
from .lookup import packed_table
from .scenario import Sidelink

DELIVERED, HALF_DUPLEX, SENSING, PROPAGATION, COLLISION = range(5)
OUTCOMES = ("delivered", "half_duplex", "sensing", "propagation", "collision")
BIN_M, BINS = 25, 21  # centred on 0 to 500 m
LONGEST_GAP_MS, UNHEARD_MS = 20_000, 1000  # a longer gap counts as this long in the percentiles
LOSS_STEPS_PER_M = 4
BLER_FROM_DB, BLER_TO_DB, BLER_STEPS_PER_DB = -21, 41, 20
INFO_KEYS = ("active", "receivers", "received")
ACTIVE, RECEIVERS, RECEIVED = range(3)
_MOST_NEIGHBOURS = 1024  # on roads of unknown density

VEHICLE = np.dtype(
    [
        *((name, "i4") for name in ("resource", "level", "place", "neighbours")),
        *((name, "i4") for name in ("receivers", "received", "collided")),  # of its last packet
        *(
            (name, "f4")
            for name in ("busy_ratio", "sample_draw", "sample_distance_m", "sample_sinr")
        ),
        *((name, "i1") for name in ("sample_outcome", "sample_los")),  # at one random receiver
        *((name, "?") for name in ("is_last", "is_new")),
    ],
    align=True,
)
# A sender's receiver within the PRR's range, and since when it has heard nothing from it.
NEIGHBOUR = np.dtype([("agent", "i2"), ("has_heard", "i2"), ("silent_ms", "i4")])
_SUMS = ("packets", "receivers", "received", "busy_ratio", "gaps", "gap_ms", "unheard", "overflow")
TOTALS = np.dtype([(name, "f8") for name in _SUMS])


class State(NamedTuple):
    """Everything that a kernel reads and writes."""

    keys: Array  # these three are the roads' Fleet
    vehicles: Array  # (W, 4, N)
    holders: Array  # (W, N) each agent's slot among the vehicles, or NOBODY
    agents: Array  # (W, N) VEHICLE
    sensed: Array  # (W, 2, M, N) by place, as observed: power heard, then reservations
    neighbours: Array  # (W, N, most) NEIGHBOUR
    outcomes: Array  # (W, BINS, OUTCOMES) counts
    gaps: Array  # (W, LONGEST_GAP_MS + 1) counts
    totals: Array  # (W,) TOTALS


class Tables(NamedTuple):
    """The scenario, as the kernels read it."""

    packed: Array
    powers_dbm: Array
    loss_db: Array  # by distance in sight, then as long a part for blocked links
    bler: Array


def world_layout(scenario: Sidelink) -> Layout:
    """The shape and type of each array of one world."""
    count = scenario.num_agents
    return {
        "vehicles": ((4, count), np.float32),
        "holders": ((count,), np.int32),
        "agents": ((count,), VEHICLE),
        "sensed": ((2, scenario.num_resources, count), np.float32),
        "neighbours": ((count, min(count, _most_neighbours(scenario))), NEIGHBOUR),
        "outcomes": ((BINS, len(OUTCOMES)), np.int64),
        "gaps": ((LONGEST_GAP_MS + 1,), np.int64),
        "totals": ((), TOTALS),
    }


def _most_neighbours(scenario: Sidelink) -> int:
    if not scenario.has_streets:
        return _MOST_NEIGHBOURS
    span_m, streets = 2 * scenario.prr_range_m, 1
    if not scenario.is_one_road:
        each_way = scenario.streets_each_way
        streets = 2 * min(each_way, math.ceil(span_m * each_way / scenario.street_length_m) + 1)
    mean = scenario.vehicles_per_km * streets * span_m / 1000
    return math.ceil(mean + 8 * math.sqrt(mean)) + 8 * scenario.lanes_per_direction


def make_tables(scenario: Sidelink, ring_m: float) -> Tables:
    """Loss and BLER are looked up in fine tables, so that a user's own cost no more than ours."""
    reach_m = scenario.interference_range_m
    distances_m = np.arange(math.ceil(reach_m * LOSS_STEPS_PER_M) + 2) / LOSS_STEPS_PER_M
    sinr_db = (
        np.arange(BLER_FROM_DB * BLER_STEPS_PER_DB, BLER_TO_DB * BLER_STEPS_PER_DB + 2)
        / BLER_STEPS_PER_DB
    )
    has_corners = scenario.trace is not None or not scenario.is_one_road
    names = (
        "num_subchannels",
        "period_ms",
        "warmup_steps",
        "shadowing_db",
        "prr_range_m",
        "street_half_width_m",
    )
    packed = pack(
        {name: getattr(scenario, name) for name in names}
        | {
            "reach_m": reach_m,
            "ring_m": float(ring_m or math.inf),
            "has_corners": has_corners,
            "team_reward": scenario.reward == "team",
            "noise_mw": 10 ** (scenario.packet_noise_dbm / 10),
            "sensing_mw": 10 ** (scenario.sensing_threshold_dbm / 10),
            "busy_mw": 10 ** (scenario.busy_threshold_dbm / 10),
        }
    )
    can_block = has_corners or scenario.has_own_clear
    loss_db = [scenario.loss_db(distances_m, los or not can_block) for los in (True, False)]
    tables = (
        packed_table(np.array(loss_db)).ravel(),
        packed_table(scenario.block_error_rate(sinr_db)),
    )
    return Tables(packed, np.array(scenario.powers_dbm, np.float32), *tables)
