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

# These are the rows of `Fleet.vehicles`. Positions are in metres from the base station.
X_M, Y_M, HEADING_X, HEADING_Y = 0, 1, 2, 3
NOBODY = -1
# A street's corridor widens by this much per metre, for headings that are a little off.
_SPREAD = f32(math.tan(math.radians(3)))


class Fleet(NamedTuple):
    """The vehicles of a batch of W copies.

    Each copy has V slots for vehicles. R of its vehicles hold a role, such as that of a sender, and
    the simulator follows those.
    """

    keys: Array  # (W,) This is the key of each copy's random draws.
    vehicles: Array  # (W, 4, V) X_M is NaN in an empty slot.
    holders: Array  # (W, R) This is the slot of the vehicle in each role, or NOBODY.


class Roads(ABC):
    """A source of traffic, which places the vehicles and moves them.

    Several threads may call its methods at once, each for its own span `start:stop` of the copies.
    """

    vehicle_slots: int  # One copy holds at most this many vehicles at once.
    extent_m: tuple[float, float, float, float]  # x from, x to, y from, y to
    ring_m = 0.0  # If this is not 0, x wraps round after this length.
    settling_ms = 0  # After this time, the traffic no longer shows how it was dropped.
    longest_move_ms = 1000  # One call of `move` follows at most this much time faithfully.
    # The simulator sets this before a drop. A trace keeps one part for training and one for
    # evaluation.
    is_evaluation = False

    def allocate(self, num_worlds: int) -> None:  # noqa: B027
        """Allocate any state of its own. It is called once, after the batch's size is checked."""

    @abstractmethod
    def drop(self, fleet: Fleet, start: int, stop: int) -> None:
        """Fill `fleet.vehicles` with new drops."""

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
        """Return the lanes' centre lines for drawing, as segments (count, 2 ends, x and y)."""
        return None

    def buildings(self) -> list[Array]:
        """Return the buildings' outlines for drawing, each as an array (corners, x and y)."""
        return []


@inline
def in_corridor(
    dx_m: float, dy_m: float, heading_x: float, heading_y: float, half_width_m: Real
) -> bool:
    """Whether an offset from a vehicle lies on the street along which it drives."""
    along_m, aside_m = dx_m * heading_x + dy_m * heading_y, dx_m * heading_y - dy_m * heading_x
    return abs(aside_m) <= half_width_m + _SPREAD * abs(along_m)


def in_corridors(offsets_m: Array, headings: Array, half_width_m: float) -> Array:
    """Apply `in_corridor` to arrays (count, 2) of offsets and headings, in plain NumPy."""
    return np.asarray(inspect.unwrap(in_corridor)(*offsets_m.T, *headings.T, half_width_m))
