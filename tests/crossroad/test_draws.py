"""Keyed draws: their distributions, their independence, and the arithmetic under them."""

import numba
import numpy as np
import pytest
from scipy import stats

from cv2x_env.core import draws, vector_math

COUNT = 200_000


@numba.njit
def _draw(keys, purposes, clocks, counters):
    out = np.empty((3, len(keys)))
    for i in range(len(keys)):
        key = draws.stream(keys[i], purposes[i], clocks[i])
        other = draws.stream(keys[i], purposes[i] + 1, clocks[i])
        out[0, i] = draws.uniform(key, counters[i])
        out[1, i] = draws.exponential(key, counters[i])
        out[2, i] = draws.normal(key, other, counters[i])
    return out


def along(axis):
    """Draws that differ only in one coordinate, which counts up."""
    at = {name: np.zeros(COUNT, np.int64) for name in ("seed", "purpose", "clock", "counter")}
    at[axis] = np.arange(COUNT) * (2 if axis == "purpose" else 1)
    keys = np.zeros(COUNT, np.uint64)
    draws.key_drops(at["seed"].astype(np.uint64), 0, 0, keys)
    return _draw(keys, at["purpose"], at["clock"], at["counter"])


@pytest.mark.parametrize("axis", ["seed", "purpose", "clock", "counter"])
def test_draws_have_their_distribution_and_are_independent(axis):
    uniform, exponential, normal = along(axis)
    for values, law in ((uniform, "uniform"), (exponential, "expon"), (normal, "norm")):
        assert stats.kstest(values, law).pvalue > 1e-3
    for lag in (1, 2, 3, 16, 21, 256, 525):
        cells = np.histogram2d(uniform[:-lag], uniform[lag:], bins=16)[0]
        assert stats.chi2_contingency(cells).pvalue > 1e-4


def test_no_two_seeds_episodes_or_splits_share_a_drop():
    seeds, keys = np.arange(5000, dtype=np.uint64), np.zeros((2, 50, 5000), np.uint64)
    for split, episode in np.ndindex(2, 50):
        draws.key_drops(seeds, split, episode, keys[split, episode])
    assert len(np.unique(keys)) == keys.size


@pytest.mark.parametrize(
    ("ours", "exact", "points", "tolerance"),
    [
        (vector_math.log2, np.log2, np.geomspace(1e-30, 1e30, 9999), {"rtol": 4e-7}),
        (vector_math.log2, np.log2, np.linspace(0.5, 2, 9999), {"rtol": 4e-7}),
        (vector_math.exp2, np.exp2, np.linspace(-100, 100, 9999), {"rtol": 4e-7}),
        (vector_math.sine, np.sin, np.linspace(-np.pi / 2, np.pi / 2, 9999), {"atol": 3e-7}),
    ],
)
def test_vector_maths_is_as_exact_as_float32(ours, exact, points, tolerance):
    points = points.astype(np.float32)
    apply = numba.njit(lambda values: np.array([ours(x) for x in values]))
    np.testing.assert_allclose(apply(points), exact(points.astype(float)), **tolerance)
