"""The snapshot, and a row for each packet after the warm-up."""

import dataclasses

import numpy as np

from ...broadcast.views import BroadcastSnapshot, link_columns
from ...core.arrays import Array
from ...core.records import Columns, decibels
from .scenario import NRSidelink


@dataclasses.dataclass(frozen=True)
class NRSnapshot(BroadcastSnapshot):
    """For S subchannels."""

    action: Array  # (N,) the last one
    channel_busy_ratio: Array  # (N,)
    outcomes: Array  # (205, 5) the episode's receptions and losses by cause, for each 2.5 m


def grid_use(scis: Array, senders: Array, rows: Array, subchannels: int) -> tuple[Array, Array]:
    """A batch's `senders` and `last_resource`, from the `rows` of its log that a step fills."""
    worlds, _, agents = scis.shape
    world, slot, number = np.nonzero(np.arange(agents) < senders[:, rows, None])
    sent, subchannel = scis[world, rows[slot], number], np.arange(subchannels)
    first = sent["firsts"][:, :1]
    users = np.zeros((worlds, len(rows), subchannels), np.int64)
    np.add.at(
        users, (world, slot), (first <= subchannel) & (subchannel < first + sent["width"][:, None])
    )
    last = np.full((worlds, agents, 2), -1)
    last[world, sent["agent"]] = np.column_stack([slot, first])
    return users, last


def packet_columns(scenario: NRSidelink, packets: Array, world: int, start_slot: int) -> Columns:
    """The records of one copy's `packets`, which are ROWs. Its episode began at `start_slot`."""
    is_sent = packets["copies"] > 0
    mcs = np.take(scenario.choices.mcs, packets["mcs"])
    return {
        "episode": np.full(len(packets), world, np.int32),
        "vehicle": packets["agent"].astype(np.int16),
        "arrival_ms": (packets["made"] + 1 - start_slot) / scenario.slots_per_ms,
        "bytes": packets["bytes"].copy(),
        "urgent": packets["is_urgent"].copy(),
        "transmissions": packets["copies"].astype(np.int8),
        "subchannel": np.where(is_sent, packets["first"], -1).astype(np.int8),
        "subchannels": (packets["width"] * is_sent).astype(np.int8),
        "mcs": np.where(is_sent, mcs, -1).astype(np.int8),
        "mode": np.where(is_sent, 0, -1).astype(np.int8),
        "power_dbm": decibels(np.where(is_sent, packets["power_mw"], np.nan)),
        **link_columns(packets, packets["latency_slots"] / scenario.slots_per_ms),
    }
