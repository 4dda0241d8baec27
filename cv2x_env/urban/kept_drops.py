"""Which of a fixed set of drops each copy plays."""

import numpy as np

from ..core import draws
from ..core.arrays import Array
from ..core.simulator import Simulator

_FIRST_SPLIT = 2  # New drops for training and for evaluation have the splits 0 and 1.


def chosen_drops(simulator: Simulator, count: int) -> Array:
    """Return each copy's drop index. Training draws it, and evaluation takes the drops in turn."""
    if not simulator.is_evaluation:
        return simulator.keys % np.uint64(count)
    return (np.asarray(simulator.seeds) + np.uint64(simulator.episode)) % np.uint64(count)


def kept_keys(indices: Array, is_held_out: bool) -> Array:
    """Return the random keys of the built-in drops with these indices. No seed changes them."""
    keys = np.empty_like(indices)
    draws.key_drops(indices, _FIRST_SPLIT + is_held_out, 0, keys)
    return keys
