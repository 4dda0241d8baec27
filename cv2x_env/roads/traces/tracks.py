"""Joining each vehicle's samples into a track: which moves are drives, and which cannot be."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array
from ..base import NOBODY
from . import samples as limits
from .samples import (
    ANGLE_DEG,
    CRAWL_M_S,
    HALF_LANE_M,
    LENGTH_REMEDY,
    PEOPLE_REMEDY,
    SPEED_M_S,
    TIME_REMEDY,
    TIME_S,
    TOP_SPEED_M_S,
    VEHICLE,
    Samples,
    X,
    Y,
)
from .text import LineError

# A longer move than these allow is a teleport. The slack covers lane changes and rounding.
_TOP_ACCELERATION_M_S2, _SLACK_M = 3, 15
# Bridging may multiply a file's samples by the first number, or raise them to the second.
_MOST_GROWTH, _FEW_SAMPLES = 10, 2_000_000
_FINEST_THINNED_S = 0.1
# A flaw is reported only above this share, as SUMO itself teleports a few vehicles.
_NOTABLE_SHARE = 0.02
_FEW_JUMPS = 3
_CHECKED_MOVES = 1_000_000
_MOVING_M_S = 1
_OFF_FACTOR = 1.5
_TRIP_M = 20
_OUTAGE_STEPS = 3
# This limits the median speed. Feet that are read as metres make 50 km/h look faster than this.
_FASTEST_TRAFFIC_M_S = 45
_FASTEST_WALK_M_S = 2
_SLOWEST_QUEUE_M_S = 0.9
_QUEUE_GAPS_M = (3, 6, 9, 12)  # In traffic that flows, the vehicle ahead is further away.
_CAR_LENGTH_M = 4.5
_MOST_IN_QUEUE = 0.75
_QUEUE_MOVES = 1000


class Moves(NamedTuple):
    """The moves of a trace, each from one sample to the same vehicle's next sample."""

    start: Array  # `start` and `end` are indices of samples.
    end: Array
    gap_s: Array
    length_m: Array
    is_drive: Array  # This is False for a teleport.

    @classmethod
    def of(cls, rows: Array) -> "Moves":
        """Find the moves in rows that are sorted by time, and whose positions are in metres."""
        order = np.argsort(rows[:, VEHICLE], kind="stable").astype(np.int32)
        goes_on = np.diff(rows[order, VEHICLE]) == 0
        start, end = order[:-1][goes_on], order[1:][goes_on]
        gap_s = (rows[end, TIME_S] - rows[start, TIME_S]).round(3).astype(np.float32)
        length_m = np.hypot(*((rows[end, x] - rows[start, x]).astype(np.float32) for x in (X, Y)))
        speed_m_s = abs(rows[:, SPEED_M_S].astype(np.float32))
        speed_m_s = np.maximum(speed_m_s[start], speed_m_s[end])
        top_m_s = np.fmin(
            speed_m_s + _TOP_ACCELERATION_M_S2 * gap_s, np.fmax(speed_m_s, TOP_SPEED_M_S)
        )
        return cls(start, end, gap_s, length_m, length_m <= top_m_s * gap_s + _SLACK_M)

    def skips(self, timestep: Array) -> Array:
        """Return which moves pass over a timestep. `timestep` holds each sample's timestep."""
        return timestep[self.end] - timestep[self.start] > 1

    def successors(self, timestep: Array) -> Array:
        """Return each sample's successor in the next timestep.

        It is NOBODY if the vehicle is gone by then, or has teleported.
        """
        successor, stays = np.full(len(timestep), NOBODY, np.int32), ~self.skips(timestep)
        successor[self.start] = np.where(stays & self.is_drive, self.end, NOBODY)
        return successor


def bridged(rows: Array, times_s: Array, moves: Moves) -> tuple[Array, Array]:
    """Add a sample wherever one of these moves passes a timestep. Returns rows and timesteps.

    Vehicles that each log on a clock of their own make a timestep of every sample. Where filling
    them all would take too much room, only one in each 0.1 s is kept, or in each 0.2 s, and so on.
    """
    from_s, to_s = rows[moves.start, TIME_S], rows[moves.end, TIME_S]
    room = min(max(_MOST_GROWTH * len(rows), _FEW_SAMPLES), limits.MAX_SAMPLES)
    kept_s, step_s = times_s, _FINEST_THINNED_S
    while True:
        first = np.searchsorted(kept_s, from_s, "right")
        counts, is_kept = np.searchsorted(kept_s, to_s) - first, np.isin(rows[:, TIME_S], kept_s)
        if counts.sum() + is_kept.sum() <= room:
            break
        firsts = np.unique(((times_s - times_s[0]) / step_s + 1e-6) // 1, return_index=True)[1]
        kept_s, step_s = times_s[firsts], 2 * step_s
    move = np.repeat(np.arange(len(counts)), counts)
    at_s = kept_s[np.arange(len(move)) + (first + counts - counts.cumsum())[move]]
    added, later = rows[moves.start[move]], rows[moves.end[move]]
    share = (at_s - from_s[move]) / (to_s - from_s)[move]
    added[:, X : Y + 1] += share[:, None] * (later - added)[:, X : Y + 1]
    added[:, ANGLE_DEG] = np.where(share < 0.5, added[:, ANGLE_DEG], later[:, ANGLE_DEG])
    added[:, TIME_S], added[:, SPEED_M_S] = at_s, (moves.length_m / moves.gap_s)[move]
    return np.concatenate([rows[is_kept], added]), kept_s


def check_motion(rows: Array, moves: Moves, samples: Samples, in_degrees: bool) -> bool:
    """Raise where the moves show other units, persons, or a simulation without real positions.

    Returns whether the speeds that the file states fit its moves.
    """
    settings = samples.settings
    knows_length = (
        in_degrees
        or settings.trace_length_unit_m
        or settings.trace_coordinates == "metres"
        or samples.says_degrees is not None
    )
    start, end, gap_s, length_m, is_drive = (values[:_CHECKED_MOVES] for values in moves)
    vehicle = rows[start, VEHICLE].astype(int)
    is_hop = (length_m[:-2] == 0) & (length_m[1:-1] > _SLACK_M) & (length_m[2:] == 0)
    mostly_hops = length_m[1:-1][is_hop].sum() > length_m.sum() / 2
    if mostly_hops and is_hop.sum() >= _FEW_JUMPS and not samples.may_hop:
        raise LineError(
            "its vehicles rest and then hop, as in SUMO's mesoscopic runs, which know only a "
            "vehicle's road segment; run SUMO without --mesosim"
        )
    if not length_m.any():
        return True
    speed_m_s = length_m / gap_s
    usual_m_s, fast_m_s = np.quantile(speed_m_s[length_m > 0], (0.5, 0.95))
    stated_m = abs(rows[start, SPEED_M_S] + rows[end, SPEED_M_S]) / 2 * gap_s
    # A few teleports say nothing of the units, but wrong units can make teleports of all moves.
    counts = np.isfinite(stated_m) & (is_drive | (is_drive.mean() < 0.5))
    driven_m, claimed_m, span_s = (
        np.bincount(vehicle[counts], values[counts]) for values in (length_m, stated_m, gap_s)
    )
    is_moving = claimed_m > _MOVING_M_S * span_s
    trip_m = np.bincount(vehicle, length_m)
    speeds_fit = True
    doubt = None
    if is_moving.any():
        low, usual, high = np.quantile(
            driven_m[is_moving] / claimed_m[is_moving], (0.25, 0.5, 0.75)
        )
        speeds_fit = low <= _OFF_FACTOR and high >= 1 / _OFF_FACTOR
        if not (speeds_fit or (knows_length and samples.knows_time_unit)):
            doubt = f"its vehicles move {usual:.3g} times as fast as their speed says"
    elif not samples.knows_time_unit and trip_m.max() > _TRIP_M and fast_m_s < CRAWL_M_S:
        moving = np.flatnonzero(length_m)
        moving = moving[:: len(moving) // _QUEUE_MOVES + 1]
        if fast_m_s < _SLOWEST_QUEUE_M_S or not _is_queue(rows, start[moving], end[moving]):
            doubt = f"even its fast vehicles move at {fast_m_s:.2g} m/s"
    if not knows_length and usual_m_s > _FASTEST_TRAFFIC_M_S:
        doubt = f"its vehicles typically drive at {3.6 * usual_m_s:,.0f} km/h"
    if doubt:
        remedies = [] if samples.knows_time_unit else [TIME_REMEDY]
        remedies += [] if knows_length else [LENGTH_REMEDY]
        raise LineError(
            f"{doubt}, so it may not be in seconds and metres; {'; or '.join(remedies)}. "
            "A unit of 1 confirms seconds or metres"
            + ". If only the speeds are in another unit, set both units"
            * (not speeds_fit)
        )
    has_walked = (trip_m > _TRIP_M) & (np.bincount(vehicle, speed_m_s > _FASTEST_WALK_M_S) == 0)
    if samples.may_hold_persons and has_walked.mean() > _NOTABLE_SHARE:
        raise LineError(
            f"{has_walked.sum():,} of its vehicles only ever move at a walk, and SUMO's persons "
            f"cannot be told from vehicles in these columns; {PEOPLE_REMEDY}"
        )
    return speeds_fit


def _is_queue(rows: Array, start: Array, end: Array) -> bool:
    """Whether most of these moves have a vehicle close ahead or abreast, as a true crawl has."""
    places = rows[:, (X, Y, TIME_S)] * (1, 1, 1e4)  # The third axis keeps the timesteps apart.
    ahead = (places[end] - places[start]) * (1, 1, 0)
    ahead /= np.linalg.norm(ahead, axis=1, keepdims=True)
    wanted = places[start] + np.multiply.outer(_QUEUE_GAPS_M, ahead)
    tree = KDTree(places)
    follows = (tree.query(wanted)[0] < HALF_LANE_M).any(axis=0)
    is_abreast = tree.query(places[start], 2)[0][:, 1] < _CAR_LENGTH_M
    return np.mean(follows | is_abreast) > _MOST_IN_QUEUE


def check_gaps(
    rows: Array, moves: Moves, skips: Array, times_s: Array, longest_gap_s: float
) -> list[str]:
    """Raise where the replay would lose or invent traffic. Return any warnings.

    `skips` marks the moves that pass over a timestep.
    """
    total_s = moves.gap_s.sum(dtype=float)
    is_too_long = skips & (moves.gap_s > np.float32(longest_gap_s))
    jumps = ~moves.is_drive & ~is_too_long
    lost_s = moves.gap_s[jumps].sum()
    if lost_s > _NOTABLE_SHARE * total_s and jumps.sum() >= _FEW_JUMPS:
        raise LineError(
            f"its vehicles would be lost for {lost_s / total_s:.0%} of their time, as they jump "
            f"further than their speed allows between {jumps.sum():,} pairs of samples. That "
            "comes of a mesoscopic run, of wrong units, or of vehicles that share an id"
        )
    # A pause of the whole file skips no timestep, so the replay would drive straight through it.
    usual_s = np.median(np.diff(times_s)) if total_s else 0
    is_pause = moves.gap_s > np.float32(max(longest_gap_s, _OUTAGE_STEPS * usual_s))
    for move in np.flatnonzero(is_pause & moves.is_drive & ~skips)[:1]:
        raise LineError(
            f"it has no sample for {moves.gap_s[move]:g} s after "
            f"{rows[moves.start[move], TIME_S]:g} s; cut that out with trace_start_s or "
            "trace_end_s, or raise trace_gap_s to drive through it"
        )
    if not is_too_long.any():
        return []
    gaps_s = moves.gap_s[is_too_long]
    loss = (
        f"vehicles are off the road for {gaps_s.sum() / total_s:.1%} of their time, in "
        f"{len(gaps_s):,} gap(s) between samples of typically {np.median(gaps_s):g} s; "
        f"trace_gap_s={longest_gap_s:g} is the longest that is bridged"
    )
    # A vehicle with one gap after another has not left the area: it logs rarely.
    goes_on = is_too_long[:-1] & is_too_long[1:] & (moves.end[:-1] == moves.start[1:])
    if moves.gap_s[1:][goes_on].sum() > _NOTABLE_SHARE * total_s:
        raise LineError(f"{loss}, and some log more rarely, so raise it")
    return [loss]
