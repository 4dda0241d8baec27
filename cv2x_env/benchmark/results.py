"""Result files: one JSON for each policy, task and seed, or many in one bundle.

`cv2x evaluate --json` prints one too, and every report writes a bundle.
"""

import dataclasses
import hashlib
import json
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..core.files import PathLike, read_versioned_json, write_atomically
from ..core.registry import TASKS, WORLDS, Task, get_world
from ..core.settings import checked_value
from ..interfaces.simulator import RAW
from ..moved import old_names
from .evaluation import FORMAT_VERSION
from .marks import entry_marks

BUNDLE_NAME, FAILED_FOLDER = "results.json", "failed"
_PUBLISHED = Path(__file__).parent / "published.json"
__getattr__ = old_names(__name__)
_DESCRIPTION = {"policy": str, "centralized": bool, "seed": int, "episodes": int}
_SINCE_FORMAT_1 = {
    **dict.fromkeys(("environment", "metric", "step_name"), str),
    **{"anonymous": bool, "wrappers": tuple[str, ...], "published": bool},
    **{"interface": str, "task_episodes": int | None, "bytes_uploaded": int | None},
    **{"communicates": bool, "lower_is_better": bool},
    **dict.fromkeys(("changes", "failures", "edited"), tuple[str, ...]),
}


@dataclass(frozen=True)
class Result:
    """What reports need of one result file. Metrics are means, NaN where there is none.

    Format 1 names no world, so the defaults are those of the default one.
    """

    policy: str
    centralized: bool
    task: str
    task_version: int
    seed: int
    episodes: int
    metrics: dict[str, float]
    settings: Any = None
    curve: dict[int, dict[str, float]] = field(default_factory=dict)  # by steps of training
    environment: str = field(default_factory=lambda: get_world().id)
    suite: str = Task.suite
    metric: str = field(default_factory=lambda: next(iter(get_world().metrics)))  # ranks the task
    labels: dict[str, str] = field(default_factory=lambda: dict(get_world().metrics))
    step_name: str = field(default_factory=lambda: get_world().step_name)
    anonymous: bool = False
    wrappers: tuple[str, ...] = ()
    stated_steps: int | None = None  # of training, where the policy says
    scenario_digest: str | None = None  # tells users' own scenarios apart
    published: bool = False
    interface: str = RAW
    changes: tuple[str, ...] = ()  # what the entry changed of its worlds
    task_episodes: int | None = None  # that the task asks for
    failures: tuple[str, ...] = ()  # the runs of this policy that failed, on any task
    edited: tuple[str, ...] = ()  # its source files that were saved while it ran
    communicates: bool = False
    lower_is_better: bool = False  # of `metric`
    bytes_uploaded: int | None = None  # in training

    @property
    def marks(self) -> tuple[str, ...]:
        """What a table says beside the policy's name."""
        return entry_marks(
            self.centralized, self.interface, self.wrappers, self.changes, self.communicates
        )

    @property
    def shortfalls(self) -> tuple[str, ...]:
        """Why this run is not the equal of one that kept to the protocol."""
        wanted = TASKS[self.task].episodes if self.task in TASKS else self.task_episodes or 0
        return (
            *[f"{self.episodes:,} of {wanted:,} episodes"] * (self.episodes < wanted),
            *(f"{run} failed" for run in self.failures),
            *(f"{name} was saved during the run" for name in self.edited),
        )

    @property
    def training_steps(self) -> int:
        """Steps of training, over all worlds; 0 also where nothing says."""
        return max(self.curve, default=self.stated_steps or 0)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        """Check and convert a file's content."""
        kinds = _DESCRIPTION | {k: kind for k, kind in _SINCE_FORMAT_1.items() if k in stored}
        values = {name: checked_value(name, stored[name], kind) for name, kind in kinds.items()}
        task = checked_value("task", stored["task"], str | None)
        suite = stored.get("suite") or (TASKS[task].suite if task in TASKS else Task.suite)
        digest = stored.get("scenario_digest")
        if task not in TASKS and "scenario" in stored:
            settings = _as_first_released(stored["scenario"], values.get("environment", ""))
            if values.get("changes"):  # so that it is never taken for the plain scenario
                settings |= {"changed": True}
            digest = scenario_digest(settings, values.get("anonymous", False))
        if "labels" in stored:
            values["labels"] = {
                k: checked_value("labels", v, str) for k, v in stored["labels"].items()
            }
        ranking = values.get("metric", next(iter(get_world().metrics)))
        return cls(
            **values,
            task=f"scenario {digest}" if task is None else task,
            task_version=1
            if task is None
            else checked_value("task_version", stored["task_version"], int),
            suite=checked_value("suite", suite, str),
            metrics=_means({name: one["mean"] for name, one in stored["metrics"].items()}, ranking),
            settings=stored.get("settings"),
            curve={
                checked_value("steps", point["steps"], int): _means(point["metrics"], ranking)
                for point in stored.get("curve", ())
            },
            stated_steps=checked_value("training_steps", stored.get("training_steps"), int | None),
            scenario_digest=checked_value("scenario_digest", digest, str | None),
        )

    def to_dict(self) -> dict[str, Any]:
        """What `from_dict` reads."""

        def plain(means: dict[str, float]) -> dict[str, float | None]:
            return {name: None if math.isnan(mean) else mean for name, mean in means.items()}

        stored = dataclasses.asdict(self)
        stored["training_steps"] = stored.pop("stated_steps")
        stored["metrics"] = {name: {"mean": mean} for name, mean in plain(self.metrics).items()}
        stored["curve"] = [{"steps": steps, "metrics": plain(x)} for steps, x in self.curve.items()]
        return stored


def scenario_digest(settings: dict[str, Any], anonymous: bool) -> str:
    """A short name for a scenario under a protocol."""
    return hashlib.sha256(json.dumps([settings, anonymous], sort_keys=True).encode()).hexdigest()[
        :8
    ]


def _as_first_released(settings: dict[str, Any], environment: str) -> dict[str, Any]:
    """Without the later settings at their defaults, so that old and new digests agree."""
    kind = WORLDS[environment].settings if environment in WORLDS else None
    defaults = {name: getattr(kind, name) for name in kind.later_fields} if kind else {}
    return {name: x for name, x in settings.items() if defaults.get(name, ...) != x}


def _means(values: dict[str, Any], ranking: str) -> dict[str, float]:
    return {
        name: math.nan if values[name] is None else checked_value(name, values[name], float)
        for name in (ranking, *values)
    }


def load_results(paths: Iterable[PathLike]) -> list[Result]:
    """Read result files, folders of them, or folders that `cv2x benchmark` or `report` wrote."""
    results = []
    for given in map(Path, paths):
        if (given / "results").is_dir():
            found = _with_failures(_newest_of_each_policy(given / "results"), given / FAILED_FOLDER)
        elif (given / BUNDLE_NAME).is_file():
            found = read_results(given / BUNDLE_NAME)
        else:
            files = sorted(given.glob("*.json")) if given.is_dir() else [given]
            found = [result for path in files for result in read_results(path)]
        if not found:
            raise ValueError(f"{given} holds no result files")
        results += found
    return results


def published_results() -> list[Result]:
    """Those of the project's own leaderboard, for the tasks' present versions."""
    results = read_results(_PUBLISHED)
    return [r for r in results if r.task in TASKS and TASKS[r.task].version == r.task_version]


def read_results(path: Path) -> list[Result]:
    """The one result of a file, or all those of a bundle."""
    stored = read_versioned_json(path, FORMAT_VERSION)
    try:
        return [Result.from_dict(one) for one in stored.get("results", [stored])]
    except KeyError as error:
        raise ValueError(f"{path} is not a result file: it lacks {error}") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot go into a report: {error}") from None


def write_bundle(results: Iterable[Result], path: PathLike) -> None:
    """Write results into one file, a line each."""
    lines = ",\n".join(json.dumps(result.to_dict()) for result in results)
    write_atomically(path, f'{{"format_version": {FORMAT_VERSION}, "results": [\n{lines}\n]}}\n')


def _made_with(result: Result) -> Any:
    return result.settings, result.episodes, result.wrappers, result.interface


def _with_failures(results: list[Result], folder: Path) -> list[Result]:
    failures: dict[str, tuple[str, ...]] = {}
    for path in sorted(folder.glob("*.json")):
        stored = read_versioned_json(path, FORMAT_VERSION)
        run, policy = f"{stored.get('task')} seed {stored.get('seed')}", str(stored.get("policy"))
        failures[policy] = (*failures.get(policy, ()), run)
    return [dataclasses.replace(r, failures=failures.get(r.policy, ())) for r in results]


def _newest_of_each_policy(folder: Path) -> list[Result]:
    """In one benchmark's folder, a later run of a policy with other settings stands for it."""
    newest: dict[tuple[str, str], Any] = {}
    results, superseded = [], set()
    for path in sorted(folder.glob("*.json"), key=lambda path: -path.stat().st_mtime_ns):
        for result in read_results(path):
            kind = (_made_with(result), result.task_version, result.scenario_digest)
            if newest.setdefault((result.policy, result.task), kind) == kind:
                results.append(result)
            else:
                superseded.add(result.policy)
    if superseded:
        names = ", ".join(map(repr, sorted(superseded)))
        warnings.warn(f"{folder}: older results of {names} are left out", stacklevel=1)
    return results


def merge(results: Iterable[Result]) -> list[Result]:
    """Drop repeats, and refuse results that do not belong in one table.

    A published row gives way to a user's own of the same name.
    """
    results = list(results)
    own = {(result.policy, result.task) for result in results if not result.published}
    named = {
        r.scenario_digest: r.task for r in results if r.task != f"scenario {r.scenario_digest}"
    }
    runs: dict[tuple[str, str, int], Result] = {}
    tasks: dict[str, Result] = {}
    settings: dict[tuple[str, str], Any] = {}
    for result in results:
        if result.published and (result.policy, result.task) in own:
            continue
        if result.task == f"scenario {result.scenario_digest}":
            result = dataclasses.replace(
                result, task=named.get(result.scenario_digest, result.task)
            )
        _check_same_task(tasks.setdefault(result.task, result), result)
        if settings.setdefault((result.policy, result.task), _made_with(result)) != _made_with(
            result
        ):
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


def _check_same_task(first: Result, other: Result) -> None:
    if first.task_version != other.task_version:
        raise ValueError(
            f"results of task {first.task!r} version {first.task_version} and "
            f"version {other.task_version} cannot be merged"
        )
    for what in ("environment", "scenario_digest", "anonymous", "metric", "lower_is_better"):
        if getattr(first, what) != getattr(other, what):
            raise ValueError(
                f"results of {first.task!r} differ in their {what.removesuffix('_digest')}"
            )


def _same_figures(one: Result, other: Result) -> bool:
    shared = [
        name for name in (one.metric, *one.labels) if name in one.metrics.keys() & other.metrics
    ]
    ours, theirs = ([result.metrics[name] for name in shared] for result in (one, other))
    return np.allclose(ours, theirs, rtol=1e-3, equal_nan=True)
