"""What the studies share: their jobs, looking up their results, and their tables' cells."""

import functools
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.statistics import as_arrays, format_estimate, student_estimate
from cv2x_env.benchmark.tables import Table
from cv2x_env.core.arrays import Array
from cv2x_env.core.versions import versions

from ..experiments.jobs import Job

_FORMAT_VERSION = 3
_QUICK_SHARE = 0.002


class Request(NamedTuple):
    """The options of `cv2x reproduce`."""

    seeds: int
    quick: bool = False
    epochs: int | None = None
    figure: str | None = None

    def budget(self, usual: int) -> int:
        """Return the usual number of steps or epochs, or a small share of it for a quick check."""
        return max(round(usual * _QUICK_SHARE), 1) if self.quick else usual


class Study(NamedTuple):
    """What `cv2x reproduce` needs of a study. Its module holds one as `STUDY`."""

    page: str  # This names the files of its tables.
    plan: Callable[[Request], list[Job]]
    tables: Callable[[list[Stored]], list[Table]]
    usual_seeds: int = 3
    least_seeds: int = 1
    figures: Collection[str] = ()  # These name the files that `draw` writes into a folder.
    draw: Callable[[list[Stored], Path, Request], None] = lambda *_: None
    note: Callable[[Request], str] = lambda _: ""  # Its text stands above the tables.


def job(work: Callable[..., Stored], labels: Mapping[str, Any] = {}, /, **arguments: Any) -> Job:
    """Make a job that calls `work`. Its stored result also holds the arguments and `labels`."""
    request = {**labels, **arguments}
    name = " ".join(
        str(value) for value in request.values() if isinstance(value, str | int | float)
    )
    return Job(name, _FORMAT_VERSION, request, functools.partial(_with_versions, work, arguments))


def _with_versions(work: Callable[..., Stored], arguments: Mapping[str, Any]) -> Stored:
    return work(**arguments) | {"versions": versions()}


def matching(results: Iterable[Stored], **wanted: object) -> list[Stored]:
    """Return the results that have these values, sorted by seed so that differences are paired."""
    found = (result for result in results if wanted.items() <= result.items())
    return sorted(found, key=lambda result: result["seed"])


def per_seed(results: Iterable[Stored], measure: str, **wanted: object) -> Array:
    """Return one measure of all the `matching` results that have it, as (seeds, ...)."""
    return np.array([run[measure] for run in matching(results, **wanted) if measure in run], float)


def interval(values: Array) -> Array:
    """Return the mean over the seeds, and the ends of its 95% interval."""
    return as_arrays([student_estimate(values)])[:, 0]


def worded(values: Array) -> str:
    """Format the mean over the seeds and its interval as a table's cell."""
    largest = np.abs(np.nan_to_num(interval(values))).max()
    digits = 3 if largest < 1.5 else 1 if largest < 100 else 0
    return format_estimate(student_estimate(values), digits)


def ranged(values: Array) -> str:
    """Format the mean, minimum and maximum as a table's cell, which is empty without values."""
    if not len(values):
        return ""
    digits = 3 if abs(values).max() < 10 else 0
    return f"{values.mean():.{digits}f} ({values.min():.{digits}f} to {values.max():.{digits}f})"
