"""What became of each packet: its outcomes by distance, inter-reception times and ages.

Each sender keeps a list of its receivers within the PRR's range, so nothing is kept for every two
vehicles. Times are in slots, and count from the end of the sender's last count.
"""

from typing import Any, NamedTuple

import numpy as np

from ..core import draws
from ..core.ages import AGE_TOTALS
from ..core.arrays import Array, Layout, Record
from ..core.jit import inline
from ..core.vector_math import f32
from .links import Scratch, in_sight
from .settings import BroadcastSettings

# These are a packet's outcomes at a receiver. Each sidelink has its own name for the third.
DELIVERED, HALF_DUPLEX, UNDETECTED, PROPAGATION, COLLISION = range(5)
BIN_M, BINS = 25, 21  # The metrics have bins of distance centred on 0, 25, ... 500 m.
COUNTED_M = f32((BINS - 0.5) * BIN_M)
# In the percentiles, a gap between receptions counts as at most LONGEST_GAP_MS. A receiver that has
# got nothing from a sender for UNHEARD_MS counts as unheard.
LONGEST_GAP_MS, UNHEARD_MS = 20_000, 1000
INFO_KEYS = ("active", "receivers", "received")
ACTIVE, RECEIVERS, RECEIVED = range(3)
_LONGEST = 1 << 29

# This holds one receiver of a sender, and the slots for which it has heard nothing from it.
NEIGHBOUR = np.dtype([("agent", "i2"), ("has_heard", "i2"), ("silent", "i4")])
# These say whether a list of receivers was too short, and at which clock the warm-up ends.
TOTALS = np.dtype([("overflow", "f8"), ("warm_at", "i8")])
# These are a sender's sums over the episode. Only the NR sidelink counts the last three.
_SUMS = ("packets", "receivers", "received", "busy_ratio", "gaps", "gap_ms", "unheard")
SERVICE = np.dtype(
    [*AGE_TOTALS.descr, *((name, "f8") for name in (*_SUMS, "dropped", "energy_mj", "steps"))]
)

# A vehicle's record holds its last packet's counts, and a sample: its link to one random receiver.
COUNTS = [(name, "i4") for name in ("receivers", "received", "collided")]
SAMPLE = [
    *((name, "f4") for name in ("sample_draw", "sample_distance_m", "sample_sinr")),
    *((name, "i1") for name in ("sample_outcome", "sample_los")),
]
# Each sidelink has its own named tuple, which holds one copy's arrays of `shared_layout`.
Counts = Any


class Timing(NamedTuple):
    """The times of one packet, in slots since the end of its sender's last count."""

    span: int  # This count ends at this time.
    sent: int  # The slot in which the packet was last sent starts at this time.
    made: int
    usual_gap: int  # A receiver that also got the previous packet has this gap.
    counted_at: int  # This is the time of the last count, on the same clock as `Recall.came`.


class Recall(NamedTuple):
    """One thread's scratch space, which holds a sender's list of receivers indexed by agent."""

    silent: Array  # (N,) This is `2 * silent + has_heard` for a neighbour, and otherwise -1.
    age: Array  # (N,)
    agents: Array  # (N,) This lists the neighbours.
    came: Array  # (N,) This is indexed by place, and says when each vehicle came onto the road.
    # Each receiver had decoded the packet this many slots before its last copy. The array is empty
    # if packets have no copies.
    sooner: Array


def shared_layout(scenario: BroadcastSettings, vehicle: np.dtype, bins: int) -> Layout:
    """Return the shape and type of the arrays of one copy that both sidelinks have.

    The record type `vehicle` must have the field `neighbours` and those of COUNTS.
    """
    count = scenario.num_agents
    links = (count, scenario.most_neighbours)
    return {
        "vehicles": ((4, count), np.float32),
        "holders": ((count,), np.int32),  # This is each agent's slot among the vehicles, or NOBODY.
        "agents": ((count,), vehicle),
        "neighbours": (links, NEIGHBOUR),
        "link_ages": (links, np.int32),  # Each neighbour's age of information is in slots.
        "outcomes": ((bins, COLLISION + 1), np.int64),  # Each row is a bin of distance.
        "gaps": ((LONGEST_GAP_MS + 1,), np.int64),
        "totals": ((), TOTALS),
        "service": ((count,), SERVICE),
    }


def scratch(scenario: BroadcastSettings, has_copies: bool) -> dict[str, Any]:
    """Make the scratch arrays that a thread needs on both sidelinks. They are indexed by place."""
    count = scenario.num_agents
    age, listed, agent, busy, outcome = np.zeros((5, count), np.int32)
    came, entries = np.zeros((2, count), np.int64)
    sooner = np.zeros(count * has_copies, np.int32)
    return {
        "pose": np.zeros((4, count), np.float32),
        "agent": agent,
        "busy": busy,
        "work": np.zeros((4, count), np.float32),
        "entries": entries,
        "outcome": outcome,
        "recall": Recall(np.full(count, -1, np.int32), age, listed, came, sooner),
        "clear": np.ones((count * scenario.has_own_clear,) * 2, np.bool_),
    }


@inline
def first_cause(is_deaf: bool, is_undetected: bool, fails_alone: bool, fails: bool) -> int:
    """Return a packet's outcome at one receiver, which is the first cause of loss that applies."""
    cause = COLLISION if fails else DELIVERED
    cause = PROPAGATION if fails_alone else cause
    cause = UNDETECTED if is_undetected else cause
    return HALF_DUPLEX if is_deaf else cause


@inline
def recall_neighbours(state: Counts, recall: Recall, sender: int) -> int:
    """Move the sender's list of receivers into `recall`, and return the list's length."""
    own, listed = state.agents[sender], state.neighbours[sender]
    length, ages = own.neighbours, state.link_ages[sender]
    for entry in range(length):
        agent = np.uint32(listed[entry].agent)
        recall.silent[agent] = 2 * listed[entry].silent + listed[entry].has_heard
        recall.age[agent], recall.agents[entry] = ages[entry], agent
    own.neighbours = own.receivers = own.received = own.collided = 0
    return length


@inline
def forget_neighbours(recall: Recall, length: int) -> None:
    """Undo `recall_neighbours`, once the packet is counted."""
    for entry in range(length):
        recall.silent[recall.agents[entry]] = -1


@inline
def _twice_above(cap: int, low: int, high: int) -> int:
    """Return twice the area between the cap and an age that rises from `low` to `high`."""
    low, high = max(low - cap, 0), max(high - cap, 0)
    return high * high - low * low


@inline
def count(
    rules: Record,
    state: Counts,
    air: Scratch,
    place: int,
    first: int,
    distance_m: Array,  # This and `air.outcome` cover the places from `first` on.
    timing: Timing,
    measured: bool,
) -> float:
    """Add a packet's outcomes to its sender's figures and, if `measured`, to the episode's.

    It returns the area under these receivers' ages since the last count, in slots squared.
    """
    recall = air.recall
    causes = air.outcome
    sender = air.agent[place]
    agents, came = air.agent[first:], recall.came[first:]
    own, listed = state.agents[sender], state.neighbours[sender]
    outcomes, gaps, ages = state.outcomes, state.gaps, state.link_ages[sender]
    entries, range_m, span, shift = own.neighbours, rules.prr_range_m, timing.span, rules.numerology
    received = collided = unheard = total_gap = heard_again = unusual = area = peaks = 0
    bins_per_m, bin_offset = rules.bins_per_m, rules.bin_offset
    cap, over_cap = rules.age_cap_ms << shift, 0
    for index in range(len(distance_m) if measured else 0):
        counted = (distance_m[index] < COUNTED_M) & (first + index != place)
        band = np.int32(distance_m[index] * bins_per_m + bin_offset) * counted
        outcomes[np.uint32(band), np.uint32(causes[index])] += counted
    for index in range(len(distance_m)):
        if distance_m[index] > range_m or first + index == place:
            continue
        if entries == len(listed):
            state.totals[0].overflow = 1
            return 0.0
        agent, outcome = np.uint32(agents[index]), causes[index]
        is_known = (recall.silent[agent] >= 0) & (came[index] <= timing.counted_at)
        known, age = recall.silent[agent] * is_known, recall.age[agent] * is_known
        silent, has_heard, delivered = known >> 1, known & 1, outcome == DELIVERED
        sent = max(timing.sent - recall.sooner[index], 0) if len(recall.sooner) else timing.sent
        ends_gap = delivered & (has_heard != 0) & measured
        # The usual gaps are added all at once, after the loop.
        if ends_gap & (silent + sent != timing.usual_gap):
            gaps[np.uint32(min((silent + sent) >> shift, LONGEST_GAP_MS))] += 1
            unusual += 1
        heard_again += ends_gap
        total_gap += ends_gap * (silent + sent)
        silent = min(span - sent if delivered else span + silent, _LONGEST)
        # A delivery lowers the age by this much, at the end of the packet's slot.
        fall = max(age + timing.made, 0) * delivered
        area += age * span - fall * (span - sent - 1)
        peak = age + sent + 1
        peaks += min(peak, cap) * delivered
        if age + span > cap:
            over_cap += _twice_above(cap, age, peak)
            over_cap += _twice_above(cap, peak - fall, age + span - fall)
        ages[np.uint32(entries)] = min(age + span - fall, _LONGEST)
        entry = listed[np.uint32(entries)]
        entry.agent, entry.silent, entry.has_heard = agent, silent, has_heard | delivered
        entries += 1
        received += delivered
        collided += outcome == COLLISION
        unheard += silent >> shift >= UNHEARD_MS
    links = entries - own.neighbours
    capped_area = area + (links * span * span - over_cap) / 2
    if measured:
        sums, slot_ms = state.service[sender], 1 / (1 << shift)
        sums.link_ms += links * span * slot_ms
        sums.area_ms2 += capped_area * slot_ms * slot_ms
        sums.peaks += received
        sums.peak_ms += peaks * slot_ms
        gaps[min(timing.usual_gap >> shift, LONGEST_GAP_MS)] += heard_again - unusual
        sums.gaps += heard_again
        sums.gap_ms += total_gap * slot_ms
        sums.unheard += unheard
    own.neighbours = own.receivers = entries
    own.received += received
    own.collided += collided
    return capped_area


@inline
def uncounted_area(ages: Array, span: int, cap: int) -> float:
    """Return the area under these ages, with the cap, over `span` slots without a reception."""
    twice = 0
    for age in ages:
        twice += (2 * age + span) * span - _twice_above(cap, age, age + span)
    return twice / 2


@inline
def add_packets(sums: Record, packets: int, counts: Record, busy_ratio: float) -> None:
    """Add a vehicle's packets of one step, with their COUNTS, to its sums over the episode."""
    sums.packets += packets
    sums.receivers += counts.receivers
    sums.received += counts.received
    sums.busy_ratio += packets * busy_ratio


@inline
def draw_receiver(
    rules: Record, own: Record, air: Scratch, key: int, place: int, first: int, distance_m: Array
) -> int:
    """For the records, note the link to the receiver whose draw is the lowest so far.

    It returns that receiver's index, or -1 if none of these has a lower draw. Set `own.sample_draw`
    to 1 before a packet's first call.
    """
    own_key = draws.stream(key, 0, air.agent[place])
    drawn = -1
    for index in range(len(distance_m)):
        draw = draws.uniform(own_key, air.agent[first + index])
        if distance_m[index] < COUNTED_M and first + index != place and draw < own.sample_draw:
            drawn = index
            own.sample_draw = draw
            own.sample_distance_m = distance_m[index]
            own.sample_outcome = air.outcome[index]
            own.sample_los = in_sight(rules, air, place, first + index)
    return drawn
