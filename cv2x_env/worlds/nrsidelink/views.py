"""The snapshot, and a row for each packet after the warm-up."""

import dataclasses

import numpy as np

from ...broadcast.views import BroadcastSnapshot, link_columns
from ...core.arrays import Array
from ...core.records import Columns, decibels
from .scenario import NRSidelink


@dataclasses.dataclass(frozen=True)
class NRSnapshot(BroadcastSnapshot):
    """The true state of the NR sidelink, with the fields of `BroadcastSnapshot` and three more."""

    action: Array  # (N,) This is each agent's last action.
    channel_busy_ratio: Array  # (N,)
    # This counts the episode's receptions, and its losses by cause, in bins of 2.5 m.
    outcomes: Array  # (205, 5)


def grid_use(scis: Array, senders: Array, rows: Array, subchannels: int) -> tuple[Array, Array]:
    """Return the snapshot's `senders` and `last_resource`, from the log of a batch's SCIs.

    `rows` are the rows of that log which the last step filled.
    """
    num_envs, _, agents = scis.shape
    env_index, slot, number = np.nonzero(np.arange(agents) < senders[:, rows, None])
    sent = scis[env_index, rows[slot], number]
    subchannel = np.arange(subchannels)
    first = sent["firsts"][:, :1]
    users = np.zeros((num_envs, len(rows), subchannels), np.int64)
    np.add.at(
        users,
        (env_index, slot),
        (first <= subchannel) & (subchannel < first + sent["width"][:, None]),
    )
    last = np.full((num_envs, agents, 2), -1)
    last[env_index, sent["agent"]] = np.column_stack([slot, first])
    return users, last


def packet_columns(
    scenario: NRSidelink, packets: Array, env_index: int, start_slot: int
) -> Columns:
    """The records of one copy's `packets`, which are ROWs. Its episode began at `start_slot`."""
    is_sent = packets["copies"] > 0
    mcs = np.take(scenario.choices.mcs, packets["mcs"])
    return {
        "episode": np.full(len(packets), env_index, np.int32),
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
