"""Result files: one JSON for each policy, task and seed. `cv2x evaluate --json` prints one too."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..files import PathLike, read_versioned_json
from ..settings import checked_value
from .evaluation import FORMAT_VERSION

MAIN_METRICS = ("score", "sum_capacity", "satisfied_rate")


@dataclass(frozen=True)
class Result:
    """What reports need of one result file. Metrics are means, NaN where there is none."""

    policy: str
    centralized: bool
    task: str
    task_version: int
    seed: int
    episodes: int
    metrics: dict[str, float]
    settings: Any = None
    curve: dict[int, dict[str, float]] = field(default_factory=dict)  # by subframes of training

    @property
    def training_steps(self) -> int:
        """Subframes of training, over all worlds."""
        return max(self.curve, default=0)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Check and convert a file's content."""
        if stored["task"] is None:
            raise ValueError("it is of a scenario, not of a task")
        kinds = {"policy": str, "centralized": bool, "task": str}
        kinds |= dict.fromkeys(("task_version", "seed", "episodes"), int)
        return cls(
            **{name: checked_value(name, stored[name], kind) for name, kind in kinds.items()},
            metrics=_means({name: value["mean"] for name, value in stored["metrics"].items()}),
            settings=stored.get("settings"),
            curve={
                checked_value("steps", point["steps"], int): _means(point["metrics"])
                for point in stored.get("curve", ())
            },
        )


def _means(values: dict[str, Any]) -> dict[str, float]:
    return {
        name: math.nan if values[name] is None else checked_value(name, values[name], float)
        for name in (*MAIN_METRICS, *values)
    }


def load_results(paths: Iterable[PathLike]) -> list[Result]:
    """Read result files, folders of them, or folders that `cv2x benchmark` wrote."""
    results = []
    for given in map(Path, paths):
        folder = given / "results" if (given / "results").is_dir() else given
        files = sorted(folder.glob("*.json")) if folder.is_dir() else [given]
        if not files:
            raise ValueError(f"{given} holds no result files")
        for path in files:
            stored = read_versioned_json(path, FORMAT_VERSION)
            try:
                results.append(Result.from_dict(stored))
            except KeyError as error:
                raise ValueError(f"{path} is not a result file: it lacks {error}") from None
            except (AttributeError, TypeError, ValueError) as error:
                raise ValueError(f"{path} cannot go into a report: {error}") from None
    return results


def merge(results: Iterable[Result]) -> list[Result]:
    """Drop repeats, and refuse results that do not belong in one table."""
    runs: dict[tuple[str, str, int], Result] = {}
    versions: dict[str, int] = {}
    settings: dict[tuple[str, str], Any] = {}
    for result in results:
        if versions.setdefault(result.task, result.task_version) != result.task_version:
            raise ValueError(
                f"results of task {result.task!r} version {versions[result.task]} and "
                f"version {result.task_version} cannot be merged"
            )
        made_with = (result.settings, result.episodes, result.centralized)
        if settings.setdefault((result.policy, result.task), made_with) != made_with:
            raise ValueError(
                f"results named {result.policy!r} on {result.task!r} differ in their settings or "
                "episodes; leave one kind out, or run it under another name (NAME=POLICY)"
            )
        first = runs.setdefault((result.policy, result.task, result.seed), result)
        # Equal settings mark a repeat, however its machine rounded. Without any, only figures do.
        if result.settings is None and not _same_figures(first, result):
            raise ValueError(
                f"two results named {result.policy!r} on {result.task!r} with seed {result.seed} "
                'differ; leave one out, or change its "policy" entry'
            )
    return list(runs.values())


def _same_figures(*results: Result) -> bool:
    one, other = ([result.metrics[name] for name in MAIN_METRICS] for result in results)
    return np.allclose(one, other, rtol=1e-3, equal_nan=True)
