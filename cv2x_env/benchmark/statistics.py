"""Estimates with 95% intervals.

A percentile bootstrap is far too narrow for a few samples, so those get Student's t. Resampling has
a fixed seed, so the same results always give the same report.
"""

from collections.abc import Iterable, Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array

Limits = tuple[float, float]  # These are the least and the most that a quantity can be.
UNLIMITED = (-np.inf, np.inf)
_RESAMPLES = 2000
_MAX_DRAWS_AT_ONCE = 2_000_000
_MANY = 30  # From this many samples on, a percentile bootstrap holds its coverage.
_Z = 1.96


class Estimate(TypedDict):
    """A value and its 95% interval. One sample gives no interval, and none gives no value."""

    mean: float | None
    ci_low: float | None
    ci_high: float | None


def _defined(strata: Sequence[ArrayLike]) -> tuple[list[Array], int]:
    """Return the strata without their NaNs, and the size of the smallest."""
    samples = [values[~np.isnan(values)] for values in (np.asarray(s, float) for s in strata)]
    return samples, min(map(len, samples), default=0)


def _alone(value: float | None) -> Estimate:
    return Estimate(mean=value, ci_low=None, ci_high=None)


def student_quantile(freedom: ArrayLike) -> Array:
    """Return the half-width of a 95% interval in standard errors, by Student's t."""
    from scipy.special import stdtrit  # SciPy is slow to import.

    return stdtrit(freedom, 0.975)


def as_arrays(estimates: Iterable[Estimate]) -> Array:
    """Return the means, lower ends and upper ends as (3, estimates), with NaN where unknown."""
    return np.array([list(one.values()) for one in estimates], float).reshape(-1, 3).T


def within(estimate: Estimate, limits: Limits) -> Estimate:
    """Cut an estimate's interval to the limits, unless its mean itself lies outside them."""
    mean, low, high = estimate["mean"], estimate["ci_low"], estimate["ci_high"]
    if mean is None or low is None or high is None or not limits[0] <= mean <= limits[1]:
        return estimate
    low, high = map(float, np.clip([low, high], *limits))
    return Estimate(mean=mean, ci_low=low, ci_high=high)


def student_estimate(values: ArrayLike, limits: Limits = UNLIMITED) -> Estimate:
    """Return the mean with Student's t interval, cut to `limits`. NaN is left out."""
    (sample,), count = _defined([values])
    if count < 2:
        return _alone(float(sample[0]) if count else None)
    mean = float(sample.mean())
    half = float(student_quantile(count - 1) * (sample - sample[0]).std(ddof=1) / np.sqrt(count))
    return within(Estimate(mean=mean, ci_low=mean - half, ci_high=mean + half), limits)


def mean_estimate(values: ArrayLike) -> Estimate:
    """Return the mean and interval of independent values, such as a metric's over episodes."""
    (sample,), count = _defined([values])
    if count < _MANY:
        return student_estimate(sample)
    rng = np.random.default_rng(0)
    rows = int(np.clip(_MAX_DRAWS_AT_ONCE // count, 1, _RESAMPLES))
    batches = range(-(-_RESAMPLES // rows))
    means = [rng.choice(sample, (rows, count)).mean(axis=1) for _ in batches]
    low, high = np.percentile(means, [2.5, 97.5])
    return Estimate(mean=float(sample.mean()), ci_low=float(low), ci_high=float(high))


def interquartile_mean(values: ArrayLike) -> float | None:
    """Return the mean of the middle half of the values. NaN is left out."""
    (sample,), count = _defined([values])
    return float(np.sort(sample)[count // 4 : count - count // 4].mean()) if count else None


def probability_of_improvement(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> Estimate:
    """Estimate the chance that a run of `first` beats one of `second` on a random task.

    Ties count half. If `first` won every comparison, a bootstrap would report no uncertainty. The
    interval therefore holds each chance that lies within 1.96 standard deviations of the estimate,
    where the deviation is Hanley and McNeil's at that chance.
    """
    samples, least = _defined([*first, *second])
    if not least:
        return _alone(None)
    tasks = list(zip(samples[: len(first)], samples[len(first) :], strict=True))
    value = float(np.mean([np.sign(x[:, None] - y).mean() for x, y in tasks]) + 1) / 2
    if least == 1:
        return _alone(value)
    p = np.append(np.linspace(0, 1, 2001), value)
    # This term is what two comparisons with the same run have in common.
    shared = (1 - p) / (2 - p) + p / (1 + p)
    spread = sum((1 + ((len(x) + len(y)) / 2 - 1) * shared) / (len(x) * len(y)) for x, y in tasks)
    half_step = 0.5 / sum(len(x) * len(y) for x, y in tasks)  # The estimate is discrete.
    inside = p[abs(p - value) - half_step <= _Z * np.sqrt(p * (1 - p) * spread) / len(tasks)]
    return Estimate(mean=value, ci_low=float(inside.min()), ci_high=float(inside.max()))


def format_estimate(estimate: Estimate, digits: int = 3) -> str:
    """Format an estimate as in "0.512 [0.498, 0.530]"."""
    if estimate["mean"] is None:
        return "undefined"
    if estimate["ci_low"] is None:
        return f"{estimate['mean']:z.{digits}f} [no interval]"
    return "{:z.{n}f} [{:z.{n}f}, {:z.{n}f}]".format(*estimate.values(), n=digits)
