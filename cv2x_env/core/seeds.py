"""Seeds that keep independent runs in separate drops."""

from collections.abc import Sequence, Sized

import numpy as np

from .arrays import Array
from .settings import whole_number

MAX_RUN_SEED = 2**32 - 1
MAX_SEED = 2**64 - 1
CONSECUTIVE = "consecutive_seeds"
# The stride is 2^64 divided by the golden ratio. Its first billion multiples stay more than 2^32
# apart. It is odd, so none of them is a multiple of 2^32, whereas the difference of two training
# seeds always is.
_SEED_STRIDE = 0x9E3779B97F4A7C15


def training_seed(run: int) -> int:
    """Give a training run a seed that is 2^32 away from that of any other run.

    Use it where a library seeds its copies s, s + 1, and so on, as Gymnasium's vector API does.
    Runs seeded 0 and 1 would share nearly all their drops there.

    Args:
        run: The run's number, from 0 to 2^32 - 1.

    Returns:
        A seed for `reset`.

    Examples:
        >>> cv2x_env.training_seed(1)
        4294967296
    """
    return whole_number("seed", run, 0, MAX_RUN_SEED) << 32


def consecutive(**options: object) -> dict[str, object]:
    """Add to the options of a `reset` the one that gives copy i the seed plus i."""
    return {**options, CONSECUTIVE: True}


def copy_seeds(seed: int | Sequence[int], count: int, are_consecutive: bool) -> Array:
    """Return a uint64 seed for each of `count` copies, from one seed for all or one for each."""
    if isinstance(seed, np.ndarray):
        seed = seed.tolist()
    if not isinstance(seed, Sized) or isinstance(seed, str):
        stride = np.uint64(1 if are_consecutive else _SEED_STRIDE)
        first = np.uint64(whole_number("seed", seed, 0, MAX_SEED))
        return first + stride * np.arange(count, dtype=np.uint64)
    if len(seed) != count:
        raise ValueError(f"seed must be one number or {count}, not {len(seed)}")
    if None in seed:
        raise ValueError("seed every copy or none: they all share one clock")
    return np.array([whole_number("seed", one, 0, MAX_SEED) for one in seed], np.uint64)
