"""The arrays that hold a batch of grids: W worlds, N vehicles and RBs, L links.

Arrays of links between vehicles are indexed (receiver, sender). Row N is the base station's.
"""

from typing import NamedTuple

import numpy as np

from ...core.ages import AGE_TOTALS
from ...core.arrays import Array, Layout
from .scenario import Manhattan
from .streets import VEHICLE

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
_SUMS = ("subframes", "capacity", "undisturbed_capacity", "messages", "delivered", "latency_ms")
TOTALS = np.dtype([(name, "f8") for name in _SUMS])
INFO_KEYS = ("sinr", "rate_mbps", "sum_capacity_mbps", "delivered", "power_mw")
SINR, RATE_MBPS, SUM_CAPACITY_MBPS, DELIVERED, POWER_MW = range(5)


class State(NamedTuple):
    """Everything that a kernel reads and writes."""

    keys: Array  # (W,)
    vehicles: Array  # (W, N) VEHICLE
    shadowing_db: Array  # (W, N + 1, N)
    loss_db: Array  # (W, N + 1, N) path loss and shadowing
    gain: Array  # (W, N + 1, N) linear, with antenna gains and the noise figure
    links: Array  # (W, L) LINK
    totals: Array  # (W,) TOTALS
    age_ms: Array  # (W, L) of information at each receiver
    ages: Array  # (W,) AGE_TOTALS


def world_layout(scenario: Manhattan) -> Layout:
    """The shape and type of each array of one world."""
    count = scenario.num_vehicles
    matrices = dict.fromkeys(("shadowing_db", "loss_db", "gain"), ((count + 1, count), np.float32))
    return {
        "vehicles": ((count,), VEHICLE),
        "links": ((scenario.num_agents,), LINK),
        "totals": ((), TOTALS),
        "age_ms": ((scenario.num_agents,), np.int64),
        "ages": ((), AGE_TOTALS),
        **matrices,
    }
