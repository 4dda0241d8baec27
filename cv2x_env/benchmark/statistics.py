"""Estimates with 95% bootstrap intervals.

The aggregates follow "Deep Reinforcement Learning at the Edge of the Statistical Precipice".
Resampling has a fixed seed, so the same results always give the same report.
"""

from collections.abc import Callable, Sequence
from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array

_RESAMPLES = 2000
_MAX_DRAWS_AT_ONCE = 2_000_000


class Estimate(TypedDict):
    """A value and its 95% interval. One sample gives no interval, and none gives no value."""

    mean: float | None
    ci_low: float | None
    ci_high: float | None


def bootstrap(statistic: Callable[[list[Array]], Array], strata: Sequence[ArrayLike]) -> Estimate:
    """Resample within each stratum, leaving NaN out.

    `statistic` maps one array (resamples, size) per stratum to one value per resample.
    """
    samples = [values[~np.isnan(values)] for values in (np.asarray(s, float) for s in strata)]
    if not samples or not all(len(values) for values in samples):
        return Estimate(mean=None, ci_low=None, ci_high=None)
    value = float(statistic([values[None] for values in samples])[0])
    if min(map(len, samples)) == 1:  # resampling one value would show it as certain
        return Estimate(mean=value, ci_low=None, ci_high=None)
    rng = np.random.default_rng(0)
    rows = int(np.clip(_MAX_DRAWS_AT_ONCE // sum(map(len, samples)), 1, _RESAMPLES))
    resampled = [
        statistic([rng.choice(values, (rows, len(values))) for values in samples])
        for _ in range(-(-_RESAMPLES // rows))
    ]
    low, high = np.percentile(np.concatenate(resampled), [2.5, 97.5])
    return Estimate(mean=value, ci_low=float(low), ci_high=float(high))


def mean_estimate(values: ArrayLike) -> Estimate:
    """The mean of independent values, such as one metric's over episodes."""
    return bootstrap(lambda samples: samples[0].mean(axis=1), [values])


def interquartile_mean(runs_by_task: Sequence[ArrayLike]) -> Estimate:
    """The mean of the middle half of all runs, resampled within each task."""

    def trimmed_mean(samples: list[Array]) -> Array:
        ranked = np.sort(np.concatenate(samples, axis=1), axis=1)
        cut = ranked.shape[1] // 4
        return ranked[:, cut : ranked.shape[1] - cut].mean(axis=1)

    return bootstrap(trimmed_mean, runs_by_task)


def probability_of_improvement(first: Sequence[ArrayLike], second: Sequence[ArrayLike]) -> Estimate:
    """The chance that a run of `first` beats one of `second` on a random task. Ties count half."""

    def wins(samples: list[Array]) -> Array:
        tasks = zip(samples[: len(first)], samples[len(first) :], strict=True)
        signs = [np.sign(x[:, :, None] - y[:, None, :]).mean(axis=(1, 2)) for x, y in tasks]
        return (np.mean(signs, axis=0) + 1) / 2

    return bootstrap(wins, [*first, *second])


def format_estimate(estimate: Estimate, digits: int = 3) -> str:
    """As "0.512 [0.498, 0.530]"."""
    if estimate["mean"] is None:
        return "undefined"
    if estimate["ci_low"] is None:
        return f"{estimate['mean']:.{digits}f} [no interval]"
    return "{:.{n}f} [{:.{n}f}, {:.{n}f}]".format(*estimate.values(), n=digits)
