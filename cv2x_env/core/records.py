"""Tables of messages, kept as columns."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, ratio

Columns = dict[str, Array]
_LEAST_DB = -100  # A power of 0 is recorded as this.


class Rows:
    """Gathers the rows of a table, many at a time."""

    def __init__(self) -> None:
        self._parts: list[Columns] = []

    def add(self, **columns: Array) -> None:
        """Append equally long arrays."""
        if not self._parts or len(columns["episode"]):
            self._parts.append(columns)

    def columns(self) -> Columns:
        """Return all rows, sorted by episode and then in the order in which they were added."""
        columns = joined(self._parts)
        order = np.argsort(columns["episode"], kind="stable")
        return {name: values[order] for name, values in columns.items()}


class MessageRecorder(Rows):
    """Adds up the subframes of each agent's current message, and writes a row at its deadline.

    A subclass calls `start` in its constructor. In `after_step` it calls `count`, `write` and
    `start`, in that order. All arrays are (copies, agents) unless a method says otherwise.

    Args:
        agent_name: The name of the column that holds the agent's index.
        shape: The number of copies, and of agents.

    Attributes:
        sums: The sums over each current message, by name.
        facts: The columns that `start` was given.
    """

    def __init__(self, agent_name: str, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.clock_ms = 0
        self.sums: Columns = defaultdict(lambda: np.zeros(shape))
        self.facts: Columns = {}
        self._agent_name = agent_name

    def start(self, has_arrived: Array, **facts: ArrayLike) -> None:
        """Begin new messages. Each of `facts` is a column, with a value for each new message."""
        for sums in self.sums.values():
            sums[has_arrived] = 0
        for name, values in {"arrival_ms": np.int32(self.clock_ms), **facts}.items():
            if name not in self.facts:
                self.facts[name] = np.zeros(has_arrived.shape, np.asarray(values).dtype)
            self.facts[name][has_arrived] = values

    def count(self, info: Columns, power_mw: Array, **more: Array) -> None:
        """Add one subframe, in which each agent spent `power_mw` on its message."""
        self.clock_ms += 1
        is_sending = power_mw > 0
        self.sums["subframes"] += is_sending
        self.sums["power_mw"] += power_mw
        self.sums["rate_bps_hz"] += is_sending * np.log2(1 + info["sinr"])
        self.sums["latency_ms"] += info["delivered"] * (self.clock_ms - self.facts["arrival_ms"])
        for name, values in more.items():
            self.sums[name] += values

    def write(self, is_due: Array, **more: Array) -> None:
        """Write the messages that are due. Each of `more` is a column, with a value for each."""
        if self._parts and not is_due.any():
            return
        copy, agent = np.nonzero(is_due)
        sums = {name: values[is_due] for name, values in self.sums.items()}
        is_delivered = sums["latency_ms"] > 0
        columns: Columns = {
            "episode": copy.astype(np.int32),
            self._agent_name: agent.astype(np.int16),
            **{name: values[is_due] for name, values in self.facts.items()},
            "subframes": sums["subframes"].astype(np.int16),
            "power_dbm": decibels(ratio(sums["power_mw"], sums["subframes"])),
            "sinr_db": decibels(np.exp2(ratio(sums["rate_bps_hz"], sums["subframes"])) - 1),
            "latency_ms": np.where(is_delivered, sums["latency_ms"], np.nan).astype(np.float32),
            "delivered": is_delivered,
            "satisfied": is_delivered,
        }
        self.add(**columns | more)


def joined(parts: Sequence[Columns]) -> Columns:
    """Join tables that have the same columns, one under another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def decibels(linear: Array) -> Array:
    """Convert linear powers or ratios to dB, as float32. NaN stays NaN."""
    return (10 * np.log10(np.maximum(linear, 10 ** (_LEAST_DB / 10)))).astype(np.float32)
