"""Which way vehicles face: from SUMO's angles, or else from where they drive and stand."""

import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Array
from ...core.jit import inline, kernel
from ..base import NOBODY
from .samples import HALF_LANE_M
from .text import LineError

# A heading is measured over a distance, so neither the speed nor the step matters. This is the
# length of SUMO's car, whose angle runs from its back to its front.
_BASELINE_M = 5.0
# A drive shorter than the baseline still counts if it is too long and straight to be jitter.
_LEAST_CREEP_M, _STRAIGHT = 1.0, 0.9
_SAME_STREET_M, _MOST_PLACES = 30, 1_000_000
_ROW_VEHICLES = 128
_MANY_IN_ROWS = 0.1
_USUALLY_OFF_DEG = 10
_FAR_OFF_DEG = 30
_MANY_FAR_OFF = 0.25
_SOME_FAR_OFF = 0.02


def set_headings(pose: Array, successor: Array, angle_deg: Array, knows_unit: bool) -> list[str]:
    """Fill the last two columns of `pose` (S, 4), and return any warnings for the user.

    `successor` is as in `Timesteps`. `angle_deg` (S,) is clockwise from north, or NaN.
    """
    is_first = np.ones(len(pose), bool)
    is_first[successor[successor != NOBODY]] = False
    firsts, heading = np.flatnonzero(is_first), pose[:, 2:]
    heading[:] = np.nan
    _face_along_drives(pose, successor, firsts)
    _check_angles(heading, angle_deg, knows_unit)
    given = np.isfinite(angle_deg)
    angle = np.radians(angle_deg)
    np.sin(angle, out=heading[:, 0], where=given)
    np.cos(angle, out=heading[:, 1], where=given)

    unknown = np.isnan(heading[:, 0])
    if not unknown.any():
        return []
    _face_as_the_traffic(pose, unknown)
    standing = firsts[np.isnan(heading[firsts, 0])]
    if len(standing):
        heading[standing] = _row_directions(pose[standing, :2].astype(float))
    _keep_last_known(pose, successor, firsts)
    if len(standing) <= _MANY_IN_ROWS * len(firsts):
        return []
    return [
        f"{len(standing):,} of the {len(firsts):,} vehicles have no angle, never move and see "
        "no traffic pass, so their streets are estimated from the rows in which they stand"
    ]


def _check_angles(driven: Array, angle_deg: Array, knows_unit: bool) -> None:
    stride = len(driven) // _MOST_PLACES + 1
    off_deg = np.degrees(np.arctan2(*driven[::stride].T)) - angle_deg[::stride]
    off_deg = abs((off_deg[np.isfinite(off_deg)] + 90) % 180 - 90)  # A street runs both ways.
    if not len(off_deg):
        return
    # Radians read as degrees all point north, so they are right on some streets.
    may_be_radians = not knows_unit and np.nanmax(abs(angle_deg)) < 2 * np.pi + 0.01
    is_mostly_off = not knows_unit and np.median(off_deg) > _USUALLY_OFF_DEG
    if is_mostly_off or np.mean(off_deg > _FAR_OFF_DEG) > (
        _SOME_FAR_OFF if may_be_radians else _MANY_FAR_OFF
    ):
        raise LineError(
            f"its angles are on average {off_deg.mean():.0f} degrees off the way that its vehicles "
            'drive. Set trace_angle_unit to "degrees" or "radians" if they run clockwise from '
            'north, and otherwise to "none"'
        )


def _face_as_the_traffic(pose: Array, unknown: Array) -> None:
    known = np.flatnonzero(~unknown)
    known = known[:: len(known) // _MOST_PLACES + 1]
    if len(known):
        distance_m, nearest = KDTree(pose[known, :2]).query(
            pose[unknown, :2], distance_upper_bound=_SAME_STREET_M
        )
        found = np.isfinite(distance_m)
        pose[np.flatnonzero(unknown)[found], 2:] = pose[known[nearest[found]], 2:]


def _row_directions(places_m: Array) -> Array:
    """Return for each of `places_m` (count, 2) the unit vector along which most others stand."""
    tree, directions = KDTree(places_m), np.tile([1.0, 0.0], (len(places_m), 1))
    for index, place_m in enumerate(places_m):
        distance_m, near = tree.query(place_m, _ROW_VEHICLES)
        apart = (distance_m > 0) & np.isfinite(distance_m)
        if apart.any():
            offsets_m = places_m[near[apart]] - place_m
            towards = offsets_m / distance_m[apart, None]
            aside_m = towards @ (offsets_m[:, ::-1] * (1, -1)).T
            directions[index] = towards[np.exp(-((aside_m / HALF_LANE_M) ** 2)).sum(1).argmax()]
    return directions


@inline
def _offset_m(pose: Array, origin: int, sample: int) -> complex:
    return complex(pose[sample, 0] - pose[origin, 0], pose[sample, 1] - pose[origin, 1])


@inline
def _towards_crossing(pose: Array, centre: int, inside: int, outside: int) -> complex:
    """Return the unit vector from a sample to where a move is `_BASELINE_M` away from it."""
    from_m, move_m = _offset_m(pose, centre, inside), _offset_m(pose, inside, outside)
    unit = move_m / abs(move_m)
    local_m = from_m * unit.conjugate()
    along_m = np.sqrt(max(_BASELINE_M**2 - local_m.imag**2, 0.0))
    return complex(along_m, local_m.imag) * unit / _BASELINE_M


@inline
def _first_heading(pose: Array, successor: Array, first: int) -> complex:
    """Return the direction in which a vehicle sets off, or NaN if it never does."""
    now, path_m = first, 0.0
    while successor[now] != NOBODY:
        if abs(_offset_m(pose, first, successor[now])) >= _BASELINE_M:
            return _towards_crossing(pose, first, now, successor[now])
        path_m += abs(_offset_m(pose, now, successor[now]))
        now = successor[now]
    whole_m = _offset_m(pose, first, now)
    if abs(whole_m) >= max(_LEAST_CREEP_M, _STRAIGHT * path_m):
        return whole_m / abs(whole_m)
    return complex(np.nan, np.nan)


@kernel
def _face_along_drives(pose: Array, successor: Array, firsts: Array) -> None:
    """Set each sample's heading to point away from where the vehicle was `_BASELINE_M` back."""
    for first in firsts:
        heading, now, back = _first_heading(pose, successor, first), first, first
        while now != NOBODY:
            while back != now and abs(_offset_m(pose, now, successor[back])) >= _BASELINE_M:
                back = successor[back]
            if abs(_offset_m(pose, now, back)) >= _BASELINE_M:
                heading = -_towards_crossing(pose, now, successor[back], back)
            pose[now, 2], pose[now, 3] = heading.real, heading.imag
            now = successor[now]


@kernel
def _keep_last_known(pose: Array, successor: Array, firsts: Array) -> None:
    for first in firsts:
        now, later = first, successor[first]
        while later != NOBODY:
            if np.isnan(pose[later, 2]):
                pose[later, 2], pose[later, 3] = pose[now, 2], pose[now, 3]
            now, later = later, successor[later]
