"""Estimates with 95% intervals.

The aggregates follow "Deep Reinforcement Learning at the Edge of the Statistical Precipice". Its
percentile bootstrap is far too narrow for a few runs, so those get Student's t. Resampling has a
fixed seed, so the same results always give the same report.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array

Limits = tuple[float, float]  # the least and the most that a quantity can be
UNLIMITED = (-np.inf, np.inf)
_RESAMPLES = 2000
_MAX_DRAWS_AT_ONCE = 2_000_000
_MANY = 30  # samples, from which on percentiles of a bootstrap hold their coverage
_Z = 1.96


class Estimate(TypedDict):
    """A value and its 95% interval. One sample gives no interval, and none gives no value."""

    mean: float | None
    ci_low: float | None
    ci_high: float | None


def _defined(strata: Sequence[ArrayLike]) -> tuple[list[Array], int]:
    """The strata without NaN, and the size of the smallest."""
    samples = [values[~np.isnan(values)] for values in (np.asarray(s, float) for s in strata)]
    return samples, min(map(len, samples), default=0)


def _alone(value: float | None) -> Estimate:
    return Estimate(mean=value, ci_low=None, ci_high=None)


def student_quantile(freedom: ArrayLike) -> Array:
    """How many standard errors a 95% interval reaches each way, for these degrees of freedom."""
    from scipy.special import stdtrit  # SciPy is slow to import.

    return stdtrit(freedom, 0.975)


def _student(value: float, deviation: float, count: int) -> Estimate:
    """`deviation` is the value's, as resampling `count` samples would give it."""
    half = float(student_quantile(count - 1) * deviation * np.sqrt(count / (count - 1)))
    return Estimate(mean=value, ci_low=value - half, ci_high=value + half)


def as_arrays(estimates: Iterable[Estimate]) -> Array:
    """The means, the lower ends and the upper ends, as (3, estimates). What is unknown is NaN."""
    return np.array([list(one.values()) for one in estimates], float).reshape(-1, 3).T


def within(estimate: Estimate, limits: Limits) -> Estimate:
    """With its interval cut to the limits, unless its own value shows them to be wrong."""
    mean, low, high = estimate["mean"], estimate["ci_low"], estimate["ci_high"]
    if mean is None or low is None or high is None or not limits[0] <= mean <= limits[1]:
        return estimate
    low, high = map(float, np.clip([low, high], *limits))
    return Estimate(mean=mean, ci_low=low, ci_high=high)


def bootstrap(statistic: Callable[[list[Array]], Array], strata: Sequence[ArrayLike]) -> Estimate:
    """Resample within each stratum, leaving NaN out.

    `statistic` maps one array (resamples, size) per stratum to one value per resample.
    """
    samples, least = _defined(strata)
    value = float(statistic([values[None] for values in samples])[0]) if least else None
    if value is None or least == 1:  # resampling one value would show it as certain
        return _alone(value)
    rng = np.random.default_rng(0)
    rows = int(np.clip(_MAX_DRAWS_AT_ONCE // sum(map(len, samples)), 1, _RESAMPLES))
    resampled = np.concatenate(
        [
            statistic([rng.choice(values, (rows, len(values))) for values in samples])
            for _ in range(-(-_RESAMPLES // rows))
        ]
    )
    if least < _MANY:  # one stratum may hold all the noise, so the smallest sets the degrees
        return _student(value, (resampled - resampled[0]).std(), least)
    low, high = np.percentile(resampled, [2.5, 97.5])
    return Estimate(mean=value, ci_low=float(low), ci_high=float(high))


def student_estimate(values: ArrayLike, limits: Limits = UNLIMITED) -> Estimate:
    """The mean with Student's t interval, cut to `limits`. NaN is left out."""
    (sample,), count = _defined([values])
    if count < 2:
        return _alone(float(sample[0]) if count else None)
    return within(_student(float(sample.mean()), sample.std() / np.sqrt(count), count), limits)


def mean_estimate(values: ArrayLike) -> Estimate:
    """The mean of independent values, such as one metric's over episodes."""
    if _defined([values])[1] < _MANY:
        return student_estimate(values)
    return bootstrap(lambda samples: samples[0].mean(axis=1), [values])


def interquartile_mean(runs_by_task: Sequence[ArrayLike], limits: Limits = UNLIMITED) -> Estimate:
    """The mean of the middle half of all runs, resampled within each task."""

    def trimmed_mean(samples: list[Array]) -> Array:
        ranked = np.sort(np.concatenate(samples, axis=1), axis=1)
        cut = ranked.shape[1] // 4
        return ranked[:, cut : ranked.shape[1] - cut].mean(axis=1)

    return within(bootstrap(trimmed_mean, runs_by_task), limits)


def probability_of_improvement(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> Estimate:
    """The chance that a run of `first` beats one of `second` on a random task. Ties count half.

    Resampling would call a clean sweep certain. So the interval holds each chance that is within
    1.96 of its own deviations of the estimate, with Hanley and McNeil's variance.
    """
    samples, least = _defined([*first, *second])
    if not least:
        return _alone(None)
    tasks = list(zip(samples[: len(first)], samples[len(first) :], strict=True))
    value = float(np.mean([np.sign(x[:, None] - y).mean() for x, y in tasks]) + 1) / 2
    if least == 1:
        return _alone(value)
    p = np.append(np.linspace(0, 1, 2001), value)
    shared = (1 - p) / (2 - p) + p / (1 + p)  # what two comparisons with one run have in common
    spread = sum((1 + ((len(x) + len(y)) / 2 - 1) * shared) / (len(x) * len(y)) for x, y in tasks)
    half_step = 0.5 / sum(len(x) * len(y) for x, y in tasks)  # as the estimate is discrete
    inside = p[abs(p - value) - half_step <= _Z * np.sqrt(p * (1 - p) * spread) / len(tasks)]
    return Estimate(mean=value, ci_low=float(inside.min()), ci_high=float(inside.max()))


def format_estimate(estimate: Estimate, digits: int = 3) -> str:
    """As "0.512 [0.498, 0.530]"."""
    if estimate["mean"] is None:
        return "undefined"
    if estimate["ci_low"] is None:
        return f"{estimate['mean']:.{digits}f} [no interval]"
    return "{:.{n}f} [{:.{n}f}, {:.{n}f}]".format(*estimate.values(), n=digits)
