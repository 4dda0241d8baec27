"""What a simulator asks of a source of traffic."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Array, Real
from ..core.jit import inline
from ..core.vector_math import f32

# Rows of `Fleet.vehicles`. Positions are in metres from the base station.
X_M, Y_M, HEADING_X, HEADING_Y = 0, 1, 2, 3
NOBODY = -1
# A street's corridor widens by this much per metre, for headings that are a little off.
_SPREAD = f32(math.tan(math.radians(3)))


class Fleet(NamedTuple):
    """The vehicles of W worlds, in V slots each, and the R of them that a world follows."""

    keys: Array  # (W,) of the worlds' random draws
    vehicles: Array  # (W, 4, V); X_M is NaN in an empty slot
    holders: Array  # (W, R) the slot of the vehicle in each role, or NOBODY


class Roads(ABC):
    """Threads call the methods at once, on separate spans `start:stop` of worlds."""

    vehicle_slots: int  # the most vehicles that one world holds at once
    extent_m: tuple[float, float, float, float]  # x from, x to, y from, y to
    ring_m = 0.0  # if not 0, x wraps round after this length
    settling_ms = 0  # after which the start of a world no longer shows
    longest_move_ms = 1000  # that `move` follows faithfully
    is_evaluation = False  # The simulator sets it before a drop. A trace keeps a part for each.

    def allocate(self, num_worlds: int) -> None:  # noqa: B027
        """Make any state of its own. Called once, after the batch's size was checked."""

    @abstractmethod
    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        """Fill `fleet.vehicles` for new worlds."""

    @abstractmethod
    def move(self, fleet: Fleet, time_ms: int, elapsed_ms: int, start: int, stop: int) -> None:
        """Bring `fleet.vehicles` to `time_ms` after the drop.

        `fleet.holders` must follow a vehicle that changes slot, and be NOBODY for one that left.
        """

    def restarted(self, time_ms: int, head_start_ms: int, start: int, stop: int) -> Iterable[int]:
        """The copies whose traffic ran out and began anew at `time_ms`, and must settle again.

        From now on they count as having begun `head_start_ms` earlier.
        """
        return ()

    @abstractmethod
    def mark_clear(self, roles: Array, senders: int, clear: Array, start: int, stop: int) -> None:
        """Note which links no building blocks.

        `roles` (W, 4, R) holds the senders, then the receivers. A row of `clear` holds each
        sender's links to the receivers, then each sender's link to the base station.
        """

    def streets(self) -> Array | None:
        """Lane centre lines for drawing, as segments (count, 2 ends, x and y)."""
        return None

    def buildings(self) -> list[Array]:
        """Outlines for drawing, each (corners, x and y)."""
        return []


@inline
def in_corridor(
    dx_m: float, dy_m: float, heading_x: float, heading_y: float, half_width_m: Real
) -> bool:
    """Whether an offset from a vehicle lies on the street along which it drives."""
    along_m, aside_m = dx_m * heading_x + dy_m * heading_y, dx_m * heading_y - dy_m * heading_x
    return abs(aside_m) <= half_width_m + _SPREAD * abs(along_m)


def in_corridors(offsets_m: Array, headings: Array, half_width_m: float) -> Array:
    """`in_corridor` for arrays (count, 2), which it takes when it is not compiled."""
    return np.asarray(inspect.unwrap(in_corridor)(*offsets_m.T, *headings.T, half_width_m))
