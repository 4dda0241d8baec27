"""Student's t intervals over a few seeds, for which a bootstrap would be too narrow."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from cv2x_env.benchmark.statistics import (
    UNLIMITED,
    Estimate,
    Limits,
    format_estimate,
    student_estimate,
    within,
)

from ..baselines.arrays import Array


def interval(per_seed: Array) -> tuple[Array, Array, Array]:
    """The mean over the first axis, and the ends of its 95% interval."""
    seeds, mean = len(per_seed), per_seed.mean(axis=0)
    half = stdtrit(seeds - 1, 0.975) * per_seed.std(axis=0, ddof=1) / np.sqrt(seeds)
    return mean, mean - half, mean + half


def seed_estimate(per_seed: ArrayLike, limits: Limits = UNLIMITED) -> Estimate:
    """The same for one quantity, leaving NaN out. The interval is cut to `limits`."""
    return within(student_estimate(per_seed), limits)


def worded(per_seed: Array) -> str:
    """The mean and its interval, as a table's cell."""
    estimate = seed_estimate(per_seed)
    largest = np.abs(np.nan_to_num(np.array(list(estimate.values()), float))).max()
    return format_estimate(estimate, 3 if largest < 1.5 else 1 if largest < 100 else 0)


def ranged(per_seed: Sequence[float]) -> str:
    """The mean with the least and the most, as a table's cell; empty if there are none."""
    if not per_seed:
        return ""
    digits = 3 if max(map(abs, per_seed)) < 10 else 0
    return "{:.{n}f} ({:.{n}f} to {:.{n}f})".format(
        np.mean(per_seed), min(per_seed), max(per_seed), n=digits
    )
