"""The arrays that a reset or a step hands to the caller, who then owns them."""

import sys
from collections.abc import Sequence
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, Layout, layout_bytes

# From about this size on, allocators take fresh pages from the system.
_RECYCLE_FROM_BYTES = 1 << 17
KEPT_FRAMES = 3  # These are the caller's last frame, and the two of a step that ends an episode.
# An info holds arrays by name. A wrapper may add anything, and an episode's last step adds a dict
# of metrics.
Info = dict[str, Any]


class Frame(NamedTuple):
    """The arrays that a simulator fills in one reset or step.

    Attributes:
        observations: float32 (copies, agents, observation size).
        masks: int8 (copies, agents, actions), with 1 for an allowed action.
        table: float32 (copies, info keys, agents).
        rewards: float32 (copies, agents).
    """

    observations: Array
    masks: Array
    table: Array
    rewards: Array

    def info(self, keys: tuple[str, ...]) -> dict[str, Array]:
        """Name the rows of `table`.

        Args:
            keys: The simulator's `info_keys`.

        Returns:
            The masks, and a (copies, agents) array under each key.
        """
        # A strict zip would ask for one row too many, and NumPy's error takes a microsecond.
        info = dict(zip(keys, self.table.swapaxes(0, 1)))  # noqa: B905
        info["action_mask"] = self.masks
        return info


def frame_layout(agents: int, observation_size: int, num_actions: int, info_keys: int) -> Layout:
    """Return the shape and type of each array of one copy's `Frame`."""
    return {
        "observations": ((agents, observation_size), np.float32),
        "masks": ((agents, num_actions), np.int8),
        "table": ((info_keys, agents), np.float32),
        "rewards": ((agents,), np.float32),
    }


class FrameSource:
    """Hands out unfilled frames.

    Touching fresh pages can cost more than the simulation, so a large array is used again once
    nothing else refers to it. Every view and tensor of an array holds a reference to it.
    """

    def __init__(self, layout: Layout, num_copies: int) -> None:
        self._specs = [((num_copies, *shape), np.dtype(kind)) for shape, kind in layout.values()]
        self._recycles = num_copies * layout_bytes(layout) >= _RECYCLE_FROM_BYTES
        self._kept: list[list[Array]] = [[] for _ in self._specs]

    def new(self) -> Frame:
        """Return a frame of arrays that nobody else holds."""
        if self._recycles:
            return Frame(*map(_recycled, self._kept, self._specs))
        # This is twice as fast as calling Frame().
        return tuple.__new__(Frame, starmap(np.empty, self._specs))

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_kept": [[] for _ in self._specs]}


def _references(arrays: Sequence[object], index: int) -> int:
    return sys.getrefcount(arrays[index])


# The count of an unshared object is measured, because it differs between Python versions.
_UNSHARED = _references([object()], 0)


def _recycled(kept: list[Array], spec: tuple[tuple[int, ...], np.dtype]) -> Array:
    # The caller gets a view, so that changing its shape or flags cannot reach a kernel.
    for index in range(len(kept)):
        if _references(kept, index) == _UNSHARED:
            return kept[index].view()
    kept.append(np.empty(*spec))
    del kept[:-KEPT_FRAMES]
    return kept[-1].view()
