"""Result files: one JSON for each policy, task and seed, or many in one bundle.

`cv2x evaluate --json` prints one too, and every report writes a bundle.
"""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from ..core.files import PathLike, read_versioned_json, write_atomically
from ..core.records import Columns
from ..core.registry import TASKS, WORLDS, Task, get_environment
from ..core.scenario import warn
from ..core.settings import checked_value
from ..interfaces.simulator import RAW
from .identity import scenario_digest
from .marks import method_marks, trained_there
from .statistics import UNLIMITED, Estimate, Limits, mean_estimate, within
from .tracks import OPEN, name_on_track

# 3 names the interface, and what an entry changed or fell short of. 4 knows a scenario by its
# content, and names the release's source, the training and the user's own metrics. 5 has the
# reward of the training, the track, and the specification of the run.
FORMAT_VERSION = 5
BUNDLE_NAME, FAILED_FOLDER = "results.json", "failed"
BYTES_KEY = "bytes_uploaded"  # beside the metrics at a point of a curve
Stored = dict[str, Any]  # a file's JSON, unchecked
_PUBLISHED = Path(__file__).parent / "published.json"
_REQUIRED = ("policy", "centralized", "task", "task_version", "seed", "episodes")
_DETAILS = ("scenario", "versions", "specification")
_PLAIN = (str, int, bool, str | None, int | None, tuple[str, ...])


def unnamed_task(digest: str | None) -> str:
    """What stands for the task of a result on any other scenario."""
    return f"scenario {digest}"


@dataclass(frozen=True)
class Result:
    """One policy's run on one task and seed. Metrics are means, NaN where there is none.

    Format 1 names no world, so the defaults are those of the default one.
    """

    policy: str
    centralized: bool
    task: str
    task_version: int
    seed: int
    episodes: int
    metrics: dict[str, float]
    settings: object = None  # JSON values that tell the policy from others of its name
    curve: dict[int, dict[str, float]] = field(default_factory=dict)  # by steps of training
    environment: str = field(default_factory=lambda: get_environment().id)
    suite: str = Task.suite
    metric: str = field(
        default_factory=lambda: next(iter(get_environment().metrics))
    )  # ranks the task
    labels: dict[str, str] = field(default_factory=lambda: dict(get_environment().metrics))
    step_name: str = field(default_factory=lambda: get_environment().step_name)
    anonymous: bool = False
    wrappers: tuple[str, ...] = ()
    stated_steps: int | None = None  # of training, where the policy says
    scenario_digest: str | None = None  # of its content; None where the task's version tells
    published: bool = False
    interface: str = RAW
    changes: tuple[str, ...] = ()  # what the entry changed of its worlds
    task_episodes: int | None = None  # that the task asks for
    failures: tuple[str, ...] = ()  # the runs of this policy that failed, on any task
    edited: tuple[str, ...] = ()  # its source files that were saved while it ran
    communicates: bool = False
    lower_is_better: bool = False  # of `metric`
    bytes_uploaded: int | None = None  # in training
    reward: str | None = None  # that it trained on, if that is known
    trained_on: str | None = None
    training_id: str | None = None  # equal for the same weights
    release: str | None = None  # of this package
    asked_task: str | None = None  # where the entry changed it, and `task` says so
    own_metrics: dict[str, str] = field(default_factory=dict)  # each one's digest, if it is known
    wrapper_digests: dict[str, str] = field(default_factory=dict)
    return_settings: str | None = None  # the reward that its metric `return` adds up
    track: str = OPEN  # that it kept to
    asked_track: str | None = None  # that it named
    off_track: tuple[str, ...] = ()  # why it is open, although it named a track
    # A bundle leaves these out, but for a user's scenario.
    intervals: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    scenario: Mapping[str, object] | None = None
    versions: Mapping[str, str] | None = None
    specification: Mapping[str, Any] | None = None  # of a run of `compare`

    @property
    def row(self) -> str:
        """The name of its row. A policy has a row for each track that it named."""
        return name_on_track(self.policy, self.asked_track)

    @property
    def marks(self) -> tuple[str, ...]:
        """What a table says beside the policy's name."""
        there = trained_there(self.task, self.trained_on)
        interface = self.interface if self.track == OPEN else RAW  # A track names its own.
        return method_marks(
            self.centralized, interface, self.wrappers, self.changes, self.communicates, there
        )

    @property
    def score(self) -> float:
        """The mean of the metric that ranks it."""
        return self.metrics.get(self.metric, math.nan)

    @property
    def wanted_episodes(self) -> int:
        """As many as its task asks for, or 0 on a scenario that is no task."""
        return TASKS[self.task].episodes if self.task in TASKS else self.task_episodes or 0

    @property
    def shortfalls(self) -> tuple[str, ...]:
        """Why this run is not the equal of one that kept to the protocol."""
        wanted = self.wanted_episodes
        return (
            *[f"{self.episodes:,} of {wanted:,} episodes"] * (self.episodes < wanted),
            *(f"{run} failed" for run in self.failures),
            *(f"{name} was saved during the run" for name in self.edited),
        )

    @property
    def training_steps(self) -> int:
        """Steps of training, over all worlds; 0 also where nothing says."""
        return max(self.curve, default=self.stated_steps or 0)

    @property
    def made_with(self) -> tuple[object, ...]:
        """What the seeds of one row have in common."""
        return self.settings, self.episodes, self.wrappers, self.interface

    def limits(self, metric: str) -> Limits:
        """The least and the most that a metric can be."""
        if metric in self.own_metrics or self.environment not in WORLDS:
            return UNLIMITED
        if (self.scenario or {}).get("link_model") and metric.endswith("score"):
            return 0, math.inf  # Its controls can give the uplinks more than silence does.
        return WORLDS[self.environment].metric_range(metric)

    def estimate(self, metric: str) -> Estimate:
        """A metric's mean, with its interval over this run's episodes."""
        low, high = self.intervals.get(metric, (None, None))
        return Estimate(mean=_or_none(self.metrics[metric]), ci_low=low, ci_high=high)

    def with_estimates(self, estimates: Mapping[str, Estimate]) -> Self:
        """With these for its metrics."""
        means = _means({name: one["mean"] for name, one in estimates.items()}, self.metric)
        ends = {k: (x["ci_low"], x["ci_high"]) for k, x in estimates.items() if "ci_low" in x}
        return dataclasses.replace(self, metrics=means, intervals=ends)

    def measured(self, per_episode: Columns) -> Self:
        """With the means of these arrays (episodes,) for its metrics, and their intervals."""
        columns = per_episode.items()
        return self.with_estimates(
            {k: within(mean_estimate(x), self.limits(k)) for k, x in columns}
        )

    def changed(self, changes: tuple[str, ...]) -> Self:
        """If the entry changed its drops, it gets a table of its own, whose name says so."""
        if not changes:
            return self
        warn(f"{self.policy} changed the {' and the '.join(changes)}, so this is not {self.task}")
        return dataclasses.replace(
            self,
            task=f"{self.task} (changed)",
            asked_task=self.task,
            suite="changed",
            changes=changes,
            scenario_digest=f"changed {self.scenario_digest}",
        )

    @classmethod
    def from_dict(cls, stored: Stored) -> Self:
        """Check and convert a file's content, of any format."""
        stored = _migrated(stored)
        if stored["task"] is None:
            stored["task"] = unnamed_task(stored["scenario_digest"])
            stored["task_version"] = stored["task_version"] or 1
        known = TASKS.get(checked_value("task", stored["task"], str), Task)
        stored |= {"suite": stored.get("suite") or known.suite}
        values = {
            one.name: checked_value(one.name, stored[one.name], one.type)
            for one in dataclasses.fields(cls)
            if one.name in _REQUIRED or (one.type in _PLAIN and one.name in stored)
        }
        values |= {name: stored.get(name) for name in ("settings", *_DETAILS)}
        for name in stored.keys() & {"labels", "own_metrics", "wrapper_digests"}:
            values[name] = {k: checked_value(name, x, str) for k, x in stored[name].items()}
        steps = checked_value("training_steps", stored.get("training_steps"), int | None)
        result = cls(metrics={}, stated_steps=steps, **values).with_estimates(stored["metrics"])
        curve = {
            checked_value("steps", point["steps"], int): _means(point["metrics"], result.metric)
            for point in stored.get("curve", ())
        }
        return dataclasses.replace(result, curve=curve)

    def to_dict(self, brief: bool = False) -> Stored:
        """What `from_dict` reads; if `brief`, for a bundle."""
        stored: Stored = {"format_version": FORMAT_VERSION, **vars(self)}
        stored["training_steps"] = stored.pop("stated_steps")
        stored["metrics"] = {
            name: {"mean": _or_none(mean)} if brief else self.estimate(name)
            for name, mean in self.metrics.items()
        }
        stored["curve"] = [
            {"steps": steps, "metrics": {name: _or_none(x) for name, x in means.items()}}
            for steps, means in self.curve.items()
        ]
        if self.task == unnamed_task(self.scenario_digest):
            stored |= dict.fromkeys(("task", "suite"))
        left_out = {"intervals", *("format_version", *_DETAILS) * brief}
        if self.scenario_digest:  # Marks and limits depend on the settings of a user's scenario.
            left_out.discard("scenario")
        return {
            k: list(x) if type(x) is tuple else x for k, x in stored.items() if k not in left_out
        }


def _migrated(stored: Stored) -> Stored:
    """A copy, with what format 4 adds filled in as far as an older result tells."""
    stored = dict(stored)
    if stored.get("format_version", 3 + ("release" in stored)) >= 4:
        return stored
    environment = stored.get("environment", get_environment().id)
    fixed = [task.name for task in WORLDS[environment].tasks] if environment in WORLDS else ()
    if stored["task"] not in fixed and "scenario" in stored:
        settings = stored["scenario"] | stored.get("input_files", {})
        settings |= {"changed": True} if stored.get("changes") else {}
        digest = scenario_digest(settings, stored.get("anonymous", False), environment)
        stored["scenario_digest"] = digest
    if version := stored.get("versions", {}).get("cv2x-env"):
        stored["release"] = f"{version} with format {stored.get('format_version')}"
    if environment in WORLDS:
        own = stored.get("labels", {}).keys() - WORLDS[environment].metrics.keys()
        stored["own_metrics"] = {name: "" for name in own if stored["labels"][name] == name}
    if isinstance(made := stored.get("settings"), dict):
        is_shipped = stored.get("training_steps") and "policy" in made
        stored["training_id"] = made.get("weights_digest", "shipped" if is_shipped else None)
    return stored


def _or_none(mean: float) -> float | None:
    return None if math.isnan(mean) else mean


def _means(values: Mapping[str, float | None], ranking: str) -> dict[str, float]:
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
    """Those of the project's own leaderboard, for every version of its tasks."""
    return read_results(_PUBLISHED)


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
    lines = ",\n".join(json.dumps(result.to_dict(brief=True)) for result in results)
    write_atomically(path, f'{{"format_version": {FORMAT_VERSION}, "results": [\n{lines}\n]}}\n')


def _with_failures(results: list[Result], folder: Path) -> list[Result]:
    failures: dict[str, tuple[str, ...]] = {}
    for path in sorted(folder.glob("*.json")):
        stored = read_versioned_json(path, FORMAT_VERSION)
        run = f"{stored.get('task')} seed {stored.get('seed')}"
        row = name_on_track(str(stored.get("policy")), stored.get("asked_track"))
        failures[row] = (*failures.get(row, ()), run)
    return [dataclasses.replace(r, failures=failures.get(r.row, ())) for r in results]


def _newest_of_each_policy(folder: Path) -> list[Result]:
    """In one benchmark's folder, a later run of a policy with other settings stands for it."""
    newest: dict[tuple[str, str], object] = {}
    results, superseded = [], set()
    for path in sorted(folder.glob("*.json"), key=lambda path: -path.stat().st_mtime_ns):
        for result in read_results(path):
            kind = (result.made_with, result.task_version, result.scenario_digest)
            if newest.setdefault((result.row, result.task), kind) == kind:
                results.append(result)
            else:
                superseded.add(result.row)
    if superseded:
        names = ", ".join(map(repr, sorted(superseded)))
        warn(f"{folder}: older results of {names} are left out")
    return results
