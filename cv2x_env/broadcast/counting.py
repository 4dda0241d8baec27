"""What became of each packet: its outcomes by distance, inter-reception times and ages.

Each sender keeps a list of its receivers within the PRR's range, so nothing is kept for every two
vehicles. Times are in slots, and count from the end of the sender's last count.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..core import draws
from ..core.ages import AGE_TOTALS
from ..core.arrays import Array, Layout, Record
from ..core.jit import inline
from ..core.vector_math import f32
from .settings import BroadcastSettings

# Outcomes. Each world has a name of its own for the third.
DELIVERED, HALF_DUPLEX, UNDETECTED, PROPAGATION, COLLISION = range(5)
BIN_M, BINS = 25, 21  # of the metrics, centred on 0 to 500 m
COUNTED_M = f32((BINS - 0.5) * BIN_M)
LONGEST_GAP_MS, UNHEARD_MS = 20_000, 1000  # a longer gap counts as this long in the percentiles
INFO_KEYS = ("active", "receivers", "received")
ACTIVE, RECEIVERS, RECEIVED = range(3)
_LONGEST = 1 << 29
NO_CAP_MS = 2 * _LONGEST

# A sender's receiver, and since when it has heard nothing from it.
NEIGHBOUR = np.dtype([("agent", "i2"), ("has_heard", "i2"), ("silent", "i4")])
TOTALS = np.dtype([("overflow", "f8")])
# A sender's sums over the episode. Only the NR sidelink counts the last three.
_SUMS = ("packets", "receivers", "received", "busy_ratio", "gaps", "gap_ms", "unheard")
SERVICE = np.dtype(
    [*AGE_TOTALS.descr, *((name, "f8") for name in (*_SUMS, "dropped", "energy_mj", "steps"))]
)


class Counts(Protocol):
    """What these functions need of a world's state."""

    @property
    def agents(self) -> Array:
        """(W, N) with the fields `neighbours`, `receivers`, `received` and `collided`."""

    @property
    def neighbours(self) -> Array:
        """(W, N, most) NEIGHBOUR."""

    @property
    def link_ages(self) -> Array:
        """(W, N, most) of information at each of those, in slots."""

    @property
    def outcomes(self) -> Array:
        """(W, bins of distance, outcomes) counts."""

    @property
    def gaps(self) -> Array:
        """(W, LONGEST_GAP_MS + 1) counts."""

    @property
    def totals(self) -> Array:
        """(W,) TOTALS."""

    @property
    def service(self) -> Array:
        """(W, N) SERVICE."""


class Timing(NamedTuple):
    """Of one packet."""

    span: int  # to the end of this count
    sent: int  # the start of the slot in which it was last sent
    made: int
    usual_gap: int  # for a receiver that also got the packet before
    counted_at: int  # the last count, on the clock of `Recall.came`


class Recall(NamedTuple):
    """One thread's scratch: a sender's list, spread out by agent."""

    silent: Array  # (N,) 2 x silent + has_heard of a neighbour, else -1
    age: Array  # (N,)
    agents: Array  # (N,) those neighbours
    came: Array  # (N,) by place: when its vehicle came
    sooner: Array  # by how many slots each receiver had the packet before its last copy; or empty


def counts_layout(scenario: BroadcastSettings, bins: int) -> Layout:
    """The arrays of one world's `Counts`, but for `agents`."""
    links = (scenario.num_agents, scenario.most_neighbours)
    return {
        "neighbours": (links, NEIGHBOUR),
        "link_ages": (links, np.int32),
        "outcomes": ((bins, COLLISION + 1), np.int64),
        "gaps": ((LONGEST_GAP_MS + 1,), np.int64),
        "totals": ((), TOTALS),
        "service": ((scenario.num_agents,), SERVICE),
    }


def new_recall(count: int, has_copies: bool) -> Recall:
    """For worlds of `count` agents."""
    age, agents, sooner = (np.zeros(size, np.int32) for size in (count, count, count * has_copies))
    return Recall(np.full(count, -1, np.int32), age, agents, np.zeros(count, np.int64), sooner)


@inline
def first_cause(is_deaf: bool, is_undetected: bool, fails_alone: bool, fails: bool) -> int:
    """A packet's outcome at one receiver: the first cause of loss that applies."""
    cause = COLLISION if fails else DELIVERED
    cause = PROPAGATION if fails_alone else cause
    cause = UNDETECTED if is_undetected else cause
    return HALF_DUPLEX if is_deaf else cause


@inline
def recall_neighbours(state: Counts, world: int, recall: Recall, sender: int) -> int:
    """Spread the sender's list out by agent and empty it; return its length."""
    own, listed = state.agents[world, sender], state.neighbours[world, sender]
    length, ages = own.neighbours, state.link_ages[world, sender]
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
    """Twice the area between the cap and an age that rises from `low` to `high`."""
    low, high = max(low - cap, 0), max(high - cap, 0)
    return high * high - low * low


@inline
def count(
    rules: Record,
    state: Counts,
    world: int,
    recall: Recall,
    agents: Array,  # by place
    place: int,
    first: int,
    distance_m: Array,  # these two are of the places from `first` on
    causes: Array,
    timing: Timing,
    measured: bool,
) -> float:
    """Add a packet's outcomes to its sender's figures and, if `measured`, to the episode's.

    It returns the area under these receivers' ages since the last count, in slots squared.
    """
    sender, totals, agents, came = (
        agents[place],
        state.totals[world],
        agents[first:],
        recall.came[first:],
    )
    own, listed = state.agents[world, sender], state.neighbours[world, sender]
    outcomes, gaps, ages = state.outcomes[world], state.gaps[world], state.link_ages[world, sender]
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
            totals.overflow = 1
            return 0.0
        agent, outcome = np.uint32(agents[index]), causes[index]
        is_known = (recall.silent[agent] >= 0) & (came[index] <= timing.counted_at)
        known, age = recall.silent[agent] * is_known, recall.age[agent] * is_known
        silent, has_heard, delivered = known >> 1, known & 1, outcome == DELIVERED
        sent = max(timing.sent - recall.sooner[index], 0) if len(recall.sooner) else timing.sent
        ends_gap = delivered & (has_heard != 0) & measured
        if ends_gap & (silent + sent != timing.usual_gap):  # the usual gap is added up apart
            gaps[np.uint32(min((silent + sent) >> shift, LONGEST_GAP_MS))] += 1
            unusual += 1
        heard_again += ends_gap
        total_gap += ends_gap * (silent + sent)
        silent = min(span - sent if delivered else span + silent, _LONGEST)
        fall = max(age + timing.made, 0) * delivered  # of the age, as the packet's slot ends
        area += age * span - fall * (span - sent - 1)
        peak = age + sent + 1
        peaks += min(peak, cap) * delivered
        if age + span > cap:
            over_cap += _twice_above(cap, age, peak)
            over_cap += _twice_above(cap, peak - fall, age + span - fall)
        entry, ages[np.uint32(entries)] = (
            listed[np.uint32(entries)],
            min(age + span - fall, _LONGEST),
        )
        entry.agent, entry.silent, entry.has_heard = agent, silent, has_heard | delivered
        entries += 1
        received += delivered
        collided += outcome == COLLISION
        unheard += silent >> shift >= UNHEARD_MS
    links = entries - own.neighbours
    capped_area = area + (links * span * span - over_cap) / 2
    if measured:
        sums, slot_ms = state.service[world, sender], 1 / (1 << shift)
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
    """What `count` would return for receivers of these ages after `span` slots without a packet."""
    twice = 0
    for age in ages:
        twice += (2 * age + span) * span - _twice_above(cap, age, age + span)
    return twice / 2


@inline
def draw_receiver(
    own: Record, key: int, agents: Array, place: int, first: int, distance_m: Array
) -> int:
    """For the records: the index of a receiver whose draw is the lowest so far, or -1.

    Set `own.sample_draw` to 1 before a packet's first call.
    """
    own_key, drawn = draws.stream(key, 0, agents[place]), -1
    for index in range(len(distance_m)):
        draw = draws.uniform(own_key, agents[first + index])
        if distance_m[index] < COUNTED_M and first + index != place and draw < own.sample_draw:
            own.sample_draw, own.sample_distance_m, drawn = draw, distance_m[index], index
    return drawn
