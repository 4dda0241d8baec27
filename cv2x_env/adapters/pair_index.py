"""Telling a parameter-shared network which pair it acts for."""

import numpy as np

from ..core.arrays import Array


def with_pair_index(observations: Array) -> Array:
    """Append a one-hot index to observations (worlds, pairs, features)."""
    worlds, pairs, _ = observations.shape
    one_hot = np.broadcast_to(np.eye(pairs, dtype=np.float32), (worlds, pairs, pairs))
    return np.concatenate([observations, one_hot], axis=2)
