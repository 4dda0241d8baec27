"""The arrays that hold a batch of sidelinks: N agents, M resources."""

from typing import Any, NamedTuple

import numpy as np

from ...broadcast.counting import BIN_M, BINS, COUNTS, SAMPLE, shared_layout
from ...broadcast.links import loss_table, packed_table
from ...core.arrays import Array, Layout, pack
from .scenario import Sidelink

OUTCOMES = ("delivered", "half_duplex", "sensing", "propagation", "collision")
BLER_FROM_DB, BLER_TO_DB, BLER_STEPS_PER_DB = -21, 41, 20

VEHICLE = np.dtype(
    [
        *((name, "i4") for name in ("resource", "level", "place", "neighbours")),
        *COUNTS,
        ("busy_ratio", "f4"),
        *SAMPLE,
        *((name, "?") for name in ("is_last", "is_new")),
    ],
    align=True,
)


class State(NamedTuple):
    """Everything that a kernel reads and writes for one copy. A batch adds a leading axis."""

    key: Any  # The first three fields are the roads' `Fleet`.
    vehicles: Array  # (4, N)
    holders: Array  # (N,) This is each agent's slot among the vehicles, or NOBODY.
    agents: Array  # (N,) VEHICLE
    # This holds the power heard and then the reservations, for each place, in the observation's
    # scale.
    sensed: Array  # (2, M, N)
    neighbours: Array  # `shared_layout` describes this field and the rest.
    outcomes: Array
    gaps: Array
    totals: Array  # (1,) A kernel cannot return a bare record in a tuple.
    service: Array
    link_ages: Array


class Tables(NamedTuple):
    """The scenario, as the kernels read it."""

    packed: Array
    powers_dbm: Array
    loss_db: Array  # `loss_table` makes this table.
    bler: Array


def copy_layout(scenario: Sidelink) -> Layout:
    """The shape and type of each array of one copy."""
    sensed = ((2, scenario.num_resources, scenario.num_agents), np.float32)
    return shared_layout(scenario, VEHICLE, BINS) | {"sensed": sensed}


def make_tables(scenario: Sidelink, shared_rules: dict[str, float]) -> Tables:
    """Work out once all that the kernels need from the settings.

    They look the BLER up in a fine table, so a user's own curve is as fast as the built-in one.
    """
    sinr_db = (
        np.arange(BLER_FROM_DB * BLER_STEPS_PER_DB, BLER_TO_DB * BLER_STEPS_PER_DB + 2)
        / BLER_STEPS_PER_DB
    )
    rules = {
        "num_subchannels": scenario.num_subchannels,
        "period_ms": scenario.period_ms,
        "noise_mw": 10 ** (scenario.packet_noise_dbm / 10),
        "sensing_mw": 10 ** (scenario.sensing_threshold_dbm / 10),
        "numerology": 0,
        "bins_per_m": 1 / BIN_M,
        "bin_offset": 0.5,
    }
    powers_dbm, bler = np.array(scenario.powers_dbm, np.float32), scenario.block_error_rate(sinr_db)
    return Tables(pack(shared_rules | rules), powers_dbm, loss_table(scenario), packed_table(bler))
