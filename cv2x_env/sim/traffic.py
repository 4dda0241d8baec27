"""What the simulator asks of a source of traffic."""

from typing import Protocol

from .state import Array, Scene


class Traffic(Protocol):
    """Vehicles and buildings for a batch of worlds, in metres from the base station.

    Threads call the methods at once on separate spans `start:stop` of worlds. Draws must come from
    `draws.stream(scene.keys[world], ...)`.
    """

    vehicle_slots: int  # the most vehicles that one world holds at once
    extent_m: tuple[float, float, float, float]  # x from, x to, y from, y to

    def allocate(self, num_worlds: int) -> None:
        """Make any state of its own. Called once, after the batch's size was checked."""

    def drop(self, packed: Array, scene: Scene, start: int, stop: int) -> None:
        """Fill `scene.vehicles` for new worlds."""

    def move(self, packed: Array, scene: Scene, clock_ms: int, start: int, stop: int) -> None:
        """Bring `scene.vehicles` to `clock_ms` after the drop.

        `scene.holders` must follow a vehicle that changes slot, and be NOBODY for one that left.
        """

    def mark_clear(self, packed: Array, scene: Scene, start: int, stop: int) -> None:
        """Fill `scene.clear` from `scene.roles`."""

    def streets(self) -> Array:
        """Lane centre lines for drawing, as segments (count, 2 ends, x and y)."""

    def buildings(self) -> list[Array]:
        """Outlines for drawing, each (corners, x and y)."""
