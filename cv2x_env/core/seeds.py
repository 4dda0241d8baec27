"""Seeds that keep independent runs in separate worlds."""

from .settings import whole_number

MAX_RUN_SEED = 2**32 - 1


def training_seed(run: int) -> int:
    """The seed for training run number `run`.

    A batch seeded s takes s, s + 1, ..., so batches seeded 0 and 1 would share nearly all their
    worlds. These seeds lie further apart than any batch is large.
    """
    return whole_number("seed", run, 0, MAX_RUN_SEED) << 32
