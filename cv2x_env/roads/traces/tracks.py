"""Joining each vehicle's samples into a track: which moves are drives, and what a log has lost."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ..base import NOBODY
from . import samples as limits
from .samples import ANGLE_DEG, SPEED_M_S, TIME_S, TOP_SPEED_M_S, VEHICLE, X, Y

# A longer move than these allow is a teleport. The slack covers lane changes and rounding.
_TOP_ACCELERATION_M_S2, _SLACK_M = 3, 15
_MOST_GROWTH, _FEW_SAMPLES = 10, 2_000_000  # bridging may make this many times the file, or so many
_FINEST_THINNED_S = 0.1
_NOTABLE_SHARE = 0.02  # of the time; SUMO itself teleports a few vehicles
_CHECKED_MOVES = 1_000_000
_MOVING_M_S, _OFF_FACTOR = 1, 1.5
_TRIP_M, _OUTAGE_STEPS = 20, 3


class Moves(NamedTuple):
    """From each sample that has one to the same vehicle's next."""

    start: Array  # these two are indices of samples
    end: Array
    gap_s: Array
    length_m: Array
    is_drive: Array  # and no teleport

    @classmethod
    def of(cls, rows: Array) -> "Moves":
        """For rows in the order of time, with positions in metres."""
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
        """Which pass over a timestep, given that of each sample."""
        return timestep[self.end] - timestep[self.start] > 1

    def successors(self, timestep: Array) -> Array:
        """Each sample's vehicle in the next timestep, unless it is gone or has teleported."""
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


def losses(moves: Moves, is_too_long: Array, longest_gap_s: float) -> list[str]:
    """What a user should hear of the moves during which a vehicle is off the road."""
    found, total_s = [], moves.gap_s.sum(dtype=float)
    gaps_s, jumps = moves.gap_s[is_too_long], ~moves.is_drive & ~is_too_long
    if len(gaps_s):
        found.append(
            f"vehicles are off the road for {gaps_s.sum() / total_s:.1%} of their time, in "
            f"{len(gaps_s):,} gap(s) between samples of typically {np.median(gaps_s):g} s; "
            f"trace_gap_s={longest_gap_s:g} is the longest that is bridged"
        )
    if (jumps_s := moves.gap_s[jumps].sum()) > _NOTABLE_SHARE * total_s:
        found.append(
            f"vehicles are off the road for {jumps_s / total_s:.0%} of their time, as they jump "
            f"further than their speed allows between {jumps.sum():,} pair(s) of samples; are the "
            "positions metres and the times seconds, and has each vehicle an id of its own?"
        )
    return found


def outage(times_s: Array, longest_gap_s: float) -> list[str]:
    """A long pause of the whole file skips no timestep, so the replay drives through it."""
    steps_s = np.diff(times_s)
    if not len(steps_s) or steps_s.max() <= max(longest_gap_s, _OUTAGE_STEPS * np.median(steps_s)):
        return []
    return [
        f"the trace has no sample for {steps_s.max():g} s after {times_s[steps_s.argmax()]:g} s, "
        "and vehicles drive straight through that: cut it out with trace_start_s or trace_end_s"
    ]


def doubt_of_time(rows: Array, moves: Moves, is_known: bool) -> str | None:
    """Whether the moves suggest that the times are no seconds. A known unit needs firmer proof."""
    start, end, gap_s, length_m, _ = (values[:_CHECKED_MOVES] for values in moves)
    vehicle = rows[start, VEHICLE].astype(int)
    stated_m = abs(rows[start, SPEED_M_S] + rows[end, SPEED_M_S]) / 2 * gap_s
    has_speed = np.isfinite(stated_m)
    driven_m, claimed_m, span_s = (
        np.bincount(vehicle[has_speed], values[has_speed]) for values in (length_m, stated_m, gap_s)
    )
    is_moving = claimed_m > _MOVING_M_S * span_s
    if is_moving.any():
        low, usual, high = np.quantile(
            driven_m[is_moving] / claimed_m[is_moving], (0.25, 0.5, 0.75)
        )
        if low > _OFF_FACTOR or high < 1 / _OFF_FACTOR:
            return (
                f"the trace's vehicles move {usual:.3g} times as fast as their speed says: unless "
                "the speeds are not m/s or the positions not metres, the times are not seconds; "
                f"{limits.TIME_REMEDY}"
            )
    elif not is_known and np.bincount(vehicle, length_m).max(initial=0) > _TRIP_M:
        fast_m_s = np.quantile((length_m / gap_s)[length_m > 0], 0.95)
        if fast_m_s < limits.CRAWL_M_S:
            return (
                f"even the trace's fast vehicles move at {fast_m_s:.2g} m/s, so its times may not "
                f"be seconds; {limits.TIME_REMEDY}, or 1 if they are seconds"
            )
    return None
