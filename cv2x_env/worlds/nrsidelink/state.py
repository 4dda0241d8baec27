"""The arrays that hold a batch: N agents, S subchannels, and the last H slots.

A *grant* is the set of resources that a vehicle has selected. A *plan* is the set that the packet
in hand will use. An SCI is the control message of one transmission. A vehicle's *place* is its rank
by x. A sender's *row* has an entry for each place within its reach, in the order of `Air.spans`.
"""

from typing import Any, NamedTuple

import numpy as np

from ...broadcast.counting import COUNTED_M, COUNTS, SAMPLE, Recall, scratch, shared_layout
from ...broadcast.counting import INFO_KEYS as COMMON_INFO_KEYS
from ...broadcast.links import loss_table, packed_table
from ...core.arrays import Array, Layout, pack
from . import grid
from .messages import SOURCE, STEP_MS
from .scenario import FARTHEST_COPY_SLOTS, GRANTS, MOST_COPIES, NRSidelink

OUTCOMES = ("delivered", "half_duplex", "unsent", "propagation", "collision")
FINE_BIN_M = 2.5
FINE_BINS = round(COUNTED_M / FINE_BIN_M)
KEEP, RESELECT, DYNAMIC = range(len(GRANTS))
CR_STEPS = 1000 // STEP_MS
NEVER, DEAF = -1, -1
# These index a link's state. The last three describe the packet in hand, over all its copies so
# far. Until a copy's SCI is decoded, SINR holds the best copy's SINR with a minus sign, which only
# the records read.
SHADOW_DB, LAST_HEARD, SINR, SNR, DECODED_COPY = range(5)
# LAST_HEARD packs two numbers as `steps * LEVELS + level`: the steps since the link's last decoded
# SCI, and the level of that SCI's power. UNHEARD means that a second or more has passed.
LEVELS, UNHEARD = 4, 4 * CR_STEPS
LEVEL_EDGES_DBM = (-110, -100, -90)  # These RSRPs separate the levels.
ERROR_STEPS_PER_OCTAVE, _ERROR_OCTAVES = 64, 25
_PACKED_AS_THEY_ARE = (
    "numerology",
    "num_subchannels",
    "subchannel_rbs",
    "sensed_slots",
    "candidate_share",
    "selection_start_slots",
    "keep_probability",
    "reselect_after",
    "reevaluation",
    "reevaluate_copies",
    "aligned_subchannels",
    "congestion_control",
    "energy_weight",
)

ACTION = np.dtype(
    [
        ("power_mw", "f4"),
        *((name, "i4") for name in ("mcs", "copies", "every", "period", "grant")),
        ("interval_ms", "i4"),  # This is 0 if the traffic model sets the interval.
        ("message_period", "i4"),  # This is the number of slots between the messages that it sends.
    ]
)
PACKET = np.dtype(
    [("made", "i8"), ("bytes", "i4"), ("is_urgent", "?"), ("is_skipped", "?")], align=True
)
GRANT = np.dtype(
    [
        # Each copy has a slot and a first subchannel.
        *((name, "i8", (MOST_COPIES,)) for name in ("slots", "firsts")),
        # If `copies` is 0, the vehicle has no grant.
        *((name, "i8") for name in ("copies", "width", "period", "counter")),
    ]
)
SCI = np.dtype(
    [
        ("power_mw", "f4"),  # This is the power in each of its subchannels.
        # The period is in slots. A period of 0 means that the SCI announces no repeat.
        *((name, "i2") for name in ("agent", "period")),
        # `modulation` indexes `Tables.emission`. With the standard's mask, it encodes the range of
        # the power too.
        *((name, "i1") for name in ("width", "modulation", "is_urgent", "resources")),
        # Each resource that it names has a distance in slots and a first subchannel. Its own
        # resource comes first, and then those of later copies.
        *((name, "i1", (MOST_COPIES,)) for name in ("gaps", "firsts")),
    ],
    align=True,
)
VEHICLE = np.dtype(
    [
        *((name, "i8") for name in ("came_at", "counted_at", "sent_at", "check_at", "messages")),
        *((name, "i4") for name in ("action", "queued", "neighbours", "place")),
        ("spans", "i4", (4,)),  # The spans and the pose are those of the last step.
        ("pose", "f4", (2,)),
        *COUNTS,  # The counts and the sample describe its last packet.
        *SAMPLE,
        # These fields describe the packet in hand.
        ("made", "i8"),
        *((name, "i4") for name in ("bytes", "mcs", "copies_wanted", "copies_sent")),
        *((name, "f4") for name in ("power_mw", "needed_sinr")),
        *((name, "?") for name in ("is_urgent", "is_new_grant", "must_reselect")),
        # These count subchannels times slots in each of the last steps: those that it used, by
        # priority, and those that its messages asked for.
        ("used", "i4", (2, CR_STEPS)),
        ("demand", "i4", (CR_STEPS,)),
        *((name, "f4") for name in ("busy_ratio", "free_share", "raised_db")),
        *((name, "f4", (LEVELS,)) for name in ("heard", "stale_steps")),
        # These are the area under its receivers' ages, and the time that those links have lasted.
        # Each is what has been counted, less what earlier steps have reported.
        *((name, "f8") for name in ("age_area", "link_slots")),
        # The interval that the agent picked brings the deadline of the packet in hand forward by
        # this many slots.
        ("deadline_cut", "i8"),
    ],
    align=True,
)
# A TALLY says what a vehicle did in the last step.
_TALLIES = ("packets", "dropped", "arrived", "arrived_bytes", "deaf_slots")
_AMOUNTS = ("energy_mj", "age_area", "link_slots")
TALLY = np.dtype([*COUNTS, *((n, "i4") for n in _TALLIES), *((n, "f4") for n in _AMOUNTS)])
INFO_KEYS = (*COMMON_INFO_KEYS, "age_ms", "energy_mj")
AGE_MS, ENERGY_MJ = len(COMMON_INFO_KEYS), len(COMMON_INFO_KEYS) + 1
ROW = np.dtype(
    [
        ("made", "i8"),
        *((name, "i4") for name in ("agent", "bytes", "mcs", "copies", "first", "width")),
        *((name, "f4") for name in ("power_mw", "latency_slots")),
        *COUNTS,
        *SAMPLE,
        ("is_urgent", "?"),
    ],
    align=True,
)


class State(NamedTuple):
    """Everything that a kernel reads and writes for one copy. A batch adds a leading axis."""

    key: Any  # The first three fields are the roads' `Fleet`.
    vehicles: Array  # (4, N)
    holders: Array  # (N,)
    agents: Array  # (N,) VEHICLE
    tallies: Array  # (N,) TALLY
    sources: Array  # (N,) SOURCE
    queues: Array  # (N, queue_packets) PACKET. The first is served next.
    grants: Array  # (N,) GRANT. Its slots are those of its next unused period.
    plans: Array  # (N,) GRANT
    links: Array  # (N, 5, reach)
    scis: Array  # (H, N) SCI. The first index is the slot mod H.
    senders: Array  # (H,) This counts the SCIs of each slot.
    # Each value of this array (N, H, S) is 0, DEAF, or the upper 16 bits of an RSRP joined to the
    # index of the decoded SCI. Each agent's slots are adjacent, or a selection on a long road would
    # miss the cache at every one.
    heard: Array
    neighbours: Array  # `shared_layout` describes this field and the rest.
    link_ages: Array
    outcomes: Array
    gaps: Array
    totals: Array  # (1,) A kernel cannot return a bare record in a tuple.
    service: Array


class Tables(NamedTuple):
    """The scenario, as the kernels read it. An MCS is an index into the choices."""

    packed: Array
    loss_db: Array
    actions: Array  # ACTION
    periods: Array  # These are the pool's reservation periods (RRIs), in slots.
    room_bytes: Array  # (MCSs, RBs + 1) This is the largest packet that fits so many RBs.
    needed_sinr: Array  # (MCSs, RBs + 1) A packet that fills them needs this linear SINR.
    modulations: Array  # (MCSs,)
    emission: Array  # See `GridSettings.emission`.
    # The RSRP threshold depends on whether the vehicle's own packet is urgent (the row), and
    # whether the announced one is (the column).
    thresholds_mw: Array  # (2, 2)
    # This table maps -log2(BLER) to the factor on `needed_sinr` that gives that BLER.
    error_margins: Array


class Air(NamedTuple):
    """Scratch space for one copy's step. Arrays of length N are indexed by place."""

    pose: Array  # (4, N)
    old_pose: Array  # (2, N) This is the position in the last step.
    agent: Array  # (N,)
    old_place: Array  # (N,) This is the place in the last step, or NEVER.
    # Each row holds four ranges of places, each as a start and an end. Two cover the places within
    # reach, and two cover those that the metrics count.
    spans: Array  # (N, 8)
    due: Array  # (N,) This is the slot of its next transmission or selection.
    gain: Array  # (N, reach) The gains are linear, and include both antennas.
    distance_m: Array  # (N, reach)
    total_mw: Array  # (S, N) This is the power heard in this slot, without noise.
    is_deaf: Array  # (N,) This is 1 while the vehicle sends.
    sending: Array  # (N,) This lists the places of this slot's senders.
    busy: Array  # (N,) This counts the subchannels found busy in this step.
    # Each value is a count of neighbours, plus 2^16 times their summed staleness.
    heard: Array  # (LEVELS, N)
    excess: Array  # (window, S + 1) The module `selection` explains this.
    work: Array  # (4, N)
    entries: Array  # (N,)
    outcome: Array  # (N,)
    offsets: Array  # (N,)
    clear: Array  # (N, N) A user's traffic says which links are clear. Otherwise it is empty.
    recall: Recall
    # This is indexed by agent. It counts the receptions that the agent took from others in this
    # step or, with the objective "age", the area that it added under their ages.
    taken: Array  # (N,)
    rivals: Array  # (2, 3 N) The module `difference` explains this and `rival_mw`.
    rival_mw: Array  # (3, 3 N)
    rows_written: Array  # (1,)


def kept_slots(scenario: NRSidelink) -> int:
    """Return H, the number of past slots that are kept.

    It is enough for sensing, for the picture of a step, and for all the copies of a packet.
    """
    longest_ms = max(scenario.latency_budget_ms, STEP_MS)
    return max(scenario.sensed_slots, longest_ms * scenario.slots_per_ms) + 1


def copy_layout(scenario: NRSidelink) -> Layout:
    """The shape and type of each array of one copy."""
    count, slots = scenario.num_agents, kept_slots(scenario)
    return shared_layout(scenario, VEHICLE, FINE_BINS) | {
        "tallies": ((count,), TALLY),
        "sources": ((count,), SOURCE),
        "grants": ((count,), GRANT),
        "plans": ((count,), GRANT),
        "queues": ((count, scenario.queue_packets), PACKET),
        "links": ((count, DECODED_COPY + 1, scenario.most_in_reach), np.float32),
        "scis": ((slots, count), SCI),
        "senders": ((slots,), np.int32),
        "heard": ((count, slots, scenario.num_subchannels), np.int32),
    }


def new_air(scenario: NRSidelink) -> Air:
    """Allocate the scratch space of one thread."""
    count, subchannels = scenario.num_agents, scenario.num_subchannels
    old_place, is_deaf, offsets = np.zeros((3, count), np.int32)
    gain, distance_m = np.zeros((2, count, scenario.most_in_reach), np.float32)
    return Air(
        **scratch(scenario, has_copies=True),
        old_pose=np.zeros((2, count), np.float32),
        old_place=old_place,
        spans=np.zeros((count, 8), np.int32),
        due=np.zeros(count, np.int64),
        gain=gain,
        distance_m=distance_m,
        total_mw=np.zeros((subchannels, count), np.float32),
        is_deaf=is_deaf,
        sending=np.zeros(count, np.int64),
        heard=np.zeros((LEVELS, count), np.int32),
        excess=np.zeros((scenario.window_ms * scenario.slots_per_ms, subchannels + 1), np.float32),
        offsets=offsets,
        taken=np.zeros(count, np.float32),
        rivals=np.zeros((2, MOST_COPIES * count), np.int32),
        rival_mw=np.zeros((3, MOST_COPIES * count), np.float32),
        rows_written=np.zeros(1, np.int32),
    )


def make_tables(scenario: NRSidelink, shared_rules: dict[str, float]) -> Tables:
    """Work out once all that follows from the settings."""
    per_ms, choices = scenario.slots_per_ms, scenario.choices
    rules = {name: getattr(scenario, name) for name in _PACKED_AS_THEY_ARE} | {
        "leaks_by_power": scenario.emission_mask == "standard",
        "step_slots": STEP_MS * per_ms,
        "deadline_slots": scenario.latency_budget_ms * per_ms,
        "window_slots": scenario.window_ms * per_ms,
        "sensing_delay_slots": scenario.processing_slots[0],
        "reevaluation_slots": scenario.processing_slots[1],
        "farthest_copy_slots": FARTHEST_COPY_SLOTS,
        "one_off": scenario.misfit == "one-off",
        "has_errors": scenario.decoding == "bler",
        "charges": scenario.reward == "difference",
        "pays_for_age": scenario.objective == "age",
        "noise_mw": 10 ** (scenario.subchannel_noise_dbm / 10),
        "antennas_db": 2 * scenario.antenna_gain_dbi,
        "octaves_per_m": 1 / (scenario.decorrelation_m * np.log(2)),
        "bins_per_m": 1 / FINE_BIN_M,
        "bin_offset": 0.0,
    }
    rbs = range(scenario.num_subchannels * scenario.subchannel_rbs + 1)
    room_bytes = [[scenario.bytes_in_rbs(count, mcs) for count in rbs] for mcs in choices.mcs]
    needed_db = np.array(
        [[scenario.needed_sinr_db(count, mcs) for count in rbs] for mcs in choices.mcs]
    )
    thresholds_dbm = np.resize(scenario.rsrp_thresholds_dbm or scenario.rsrp_threshold_dbm, (2, 2))
    octaves = np.arange(_ERROR_OCTAVES * ERROR_STEPS_PER_OCTAVE) / ERROR_STEPS_PER_OCTAVE
    margins_db = np.interp(octaves, -np.log2(grid.BLER), grid.BLER_OFFSETS_DB)
    emission = scenario.emission if scenario.in_band_emission else scenario.emission == 1
    return Tables(
        pack(shared_rules | rules),
        loss_table(scenario),
        _action_table(scenario),
        np.array(scenario.periods_ms) * per_ms,
        np.array(room_bytes, np.int32),
        (10 ** (needed_db / 10)).astype(np.float32),
        np.array([grid.modulation(mcs) for mcs in choices.mcs], np.int32),
        emission.astype(np.float32),
        (10 ** (thresholds_dbm / 10)).astype(np.float32),
        packed_table(10 ** (margins_db / 10)),
    )


def _action_table(scenario: NRSidelink) -> Array:
    choices, table = scenario.choices, np.zeros(scenario.num_actions, ACTION)
    intervals_ms = scenario.intervals_ms or (0,)
    power, table["mcs"], copies, every, grant, interval = np.unravel_index(
        np.arange(len(table)), (*map(len, choices), len(intervals_ms))
    )
    table["interval_ms"] = np.take(intervals_ms, interval)
    table["power_mw"] = 10 ** (np.take(choices.power_dbm, power) / 10)
    table["copies"] = np.take(choices.transmissions, copies)
    table["every"] = np.take(choices.send_every, every)
    table["period"] = np.take(scenario.periods_ms, every + interval) * scenario.slots_per_ms
    each_ms = table["interval_ms"] if scenario.intervals_ms else scenario.message_period_ms
    table["message_period"] = each_ms * table["every"] * scenario.slots_per_ms
    table["grant"] = np.take([GRANTS.index(name) for name in choices.grant], grant)
    return table
