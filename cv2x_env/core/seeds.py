"""Seeds that keep independent runs in separate worlds."""

from .settings import whole_number

MAX_RUN_SEED = 2**32 - 1


def training_seed(run: int) -> int:
    """Give a training run a seed that shares no episode with any other run.

    A batch seeded s takes s, s + 1, ..., so batches seeded 0 and 1 would be nearly the same. These
    seeds lie further apart than any batch is large.

    Args:
        run: The run's number, from 0 to 2^32 - 1.

    Returns:
        A seed for `reset`.

    Examples:
        >>> cv2x_env.training_seed(1)
        4294967296
    """
    return whole_number("seed", run, 0, MAX_RUN_SEED) << 32
