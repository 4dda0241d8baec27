"""The snapshot, and a row for each packet after the warm-up."""

import dataclasses

import numpy as np

from ...broadcast.views import BroadcastSnapshot, link_columns
from ...core.arrays import Array
from ...core.records import Columns, Rows, decibels
from .scenario import NRSidelink
from .state import ROW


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


class PacketRecorder:
    """The simulator hands it each world's packets as they end."""

    def __init__(self, scenario: NRSidelink, worlds: int, start_slot: int) -> None:
        self._scenario, self._rows, self._start_slot = scenario, Rows(), start_slot
        self.ended = [np.zeros(0, ROW)] * worlds
        self.after_step({})  # so that there are columns

    def after_step(self, info: dict[str, Array]) -> None:
        packets, per_ms = np.concatenate(self.ended), self._scenario.slots_per_ms
        is_sent = packets["copies"] > 0
        self._rows.add(
            episode=np.repeat(
                np.arange(len(self.ended), dtype=np.int32), list(map(len, self.ended))
            ),
            vehicle=packets["agent"].astype(np.int16),
            arrival_ms=(packets["made"] + 1 - self._start_slot) / per_ms,
            bytes=packets["bytes"].copy(),
            urgent=packets["is_urgent"].copy(),
            transmissions=packets["copies"].astype(np.int8),
            subchannel=np.where(is_sent, packets["first"], -1).astype(np.int8),
            subchannels=(packets["width"] * is_sent).astype(np.int8),
            mcs=np.where(is_sent, np.take(self._scenario.choices.mcs, packets["mcs"]), -1).astype(
                np.int8
            ),
            mode=np.where(is_sent, 0, -1).astype(np.int8),
            power_dbm=decibels(np.where(is_sent, packets["power_mw"], np.nan)),
            **link_columns(packets, packets["latency_slots"] / per_ms),
        )

    def columns(self) -> Columns:
        return self._rows.columns()
