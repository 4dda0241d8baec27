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
from .marks import changes_text, method_marks, trained_there
from .statistics import UNLIMITED, Estimate, Limits, mean_estimate, within
from .tracks import OPEN, name_on_track

# Format 3 added the interface, and what a method changed or fell short of. Format 4 identifies a
# scenario by its content, and added the release's source, the training and the user's own metrics.
# Format 5 added the reward of the training, the track, and the specification of the run.
FORMAT_VERSION = 5
BUNDLE_NAME = "results.json"
FAILED_FOLDER = "failed"
BYTES_KEY = "bytes_uploaded"  # A point of a curve may have this key beside its metrics.
Stored = dict[str, Any]  # This is a file's JSON, which has not been checked.
_PUBLISHED = Path(__file__).parent / "published.json"
_REQUIRED = ("policy", "centralized", "task", "task_version", "seed", "episodes")
_DETAILS = ("scenario", "versions", "specification")
_PLAIN = (str, int, bool, str | None, int | None, tuple[str, ...])


def unnamed_task(digest: str | None) -> str:
    """Return the name that stands in for the task, where a result's scenario is not a task."""
    return f"scenario {digest}"


@dataclass(frozen=True)
class Result:
    """One policy's run on one task and seed. Metrics are means, NaN where there is none.

    Format 1 names no environment, so the fields' defaults are those of the default environment.
    """

    policy: str
    centralized: bool
    task: str
    task_version: int
    seed: int
    episodes: int
    metrics: dict[str, float]
    settings: object = None  # These JSON values tell the policy from others of its name.
    # The keys are steps of training.
    curve: dict[int, dict[str, float]] = field(default_factory=dict)
    environment: str = field(default_factory=lambda: get_environment().id)
    suite: str = Task.suite
    # This is the metric that ranks the task's rows.
    metric: str = field(default_factory=lambda: next(iter(get_environment().metrics)))
    labels: dict[str, str] = field(default_factory=lambda: dict(get_environment().metrics))
    step_name: str = field(default_factory=lambda: get_environment().step_name)
    anonymous: bool = False
    wrappers: tuple[str, ...] = ()
    stated_steps: int | None = None  # A policy may state its steps of training.
    scenario_digest: str | None = None  # It is None if the task and its version fix the scenario.
    published: bool = False
    interface: str = RAW
    changes: tuple[str, ...] = ()  # `Played.changes` names what the method changed.
    task_episodes: int | None = None  # The task asks for this many episodes.
    failures: tuple[str, ...] = ()  # These runs of the policy failed, on any task.
    edited: tuple[str, ...] = ()  # These source files of the policy were saved while it ran.
    communicates: bool = False
    lower_is_better: bool = False  # This says whether a lower value of `metric` is better.
    bytes_uploaded: int | None = None  # The agents uploaded this many bytes in training.
    reward: str | None = None  # The policy trained on this reward, if that is known.
    trained_on: str | None = None
    training_id: str | None = None  # Runs with the same weights have the same id.
    release: str | None = None  # This release of the package made the result.
    asked_task: str | None = None  # This is the original task, if the method changed it.
    # Each of a user's metrics has its digest here, if that is known.
    own_metrics: dict[str, str] = field(default_factory=dict)
    wrapper_digests: dict[str, str] = field(default_factory=dict)
    return_settings: str | None = None  # The metric `return` adds up this reward.
    track: str = OPEN  # The run kept to this track.
    asked_track: str | None = None  # The run named this track.
    off_track: tuple[str, ...] = ()  # These say why the run is open, although it named a track.
    # A bundle leaves the next four out, except that it keeps a user's own scenario.
    intervals: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    scenario: Mapping[str, object] | None = None
    versions: Mapping[str, str] | None = None
    specification: Mapping[str, Any] | None = None  # Only a run of `compare` has one.

    @property
    def row(self) -> str:
        """The name of the run's row. A policy has a row for each track that it named."""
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
        """The mean of the metric that ranks the task."""
        return self.metrics.get(self.metric, math.nan)

    @property
    def wanted_episodes(self) -> int:
        """The number of episodes that the task asks for, or 0 if the scenario is not a task."""
        return TASKS[self.task].episodes if self.task in TASKS else self.task_episodes or 0

    @property
    def shortfalls(self) -> tuple[str, ...]:
        """The reasons why this run is incomplete, such as too few episodes or a failed seed."""
        wanted = self.wanted_episodes
        return (
            *[f"{self.episodes:,} of {wanted:,} episodes"] * (self.episodes < wanted),
            *(f"{run} failed" for run in self.failures),
            *(f"{name} was saved during the run" for name in self.edited),
        )

    @property
    def training_steps(self) -> int:
        """The steps of training, summed over all copies. It is also 0 if they are not known."""
        return max([*self.curve, self.stated_steps or 0])

    @property
    def made_with(self) -> tuple[object, ...]:
        """The values that must be equal for all the seeds of one row."""
        return self.settings, self.episodes, self.wrappers, self.interface

    def limits(self, metric: str) -> Limits:
        """Return the lowest and the highest value that a metric can have."""
        if metric in self.own_metrics or self.environment not in WORLDS:
            return UNLIMITED
        if (self.scenario or {}).get("link_model") and metric.endswith("score"):
            return 0, math.inf  # A link model's controls can give the uplinks more than silence.
        return WORLDS[self.environment].metric_range(metric)

    def estimate(self, metric: str) -> Estimate:
        """Return a metric's mean, with its interval over this run's episodes."""
        low, high = self.intervals.get(metric, (None, None))
        return Estimate(mean=_or_none(self.metrics[metric]), ci_low=low, ci_high=high)

    def with_estimates(self, estimates: Mapping[str, Estimate]) -> Self:
        """Return a copy whose metrics and intervals are these estimates."""
        means = _means({name: one["mean"] for name, one in estimates.items()}, self.metric)
        ends = {k: (x["ci_low"], x["ci_high"]) for k, x in estimates.items() if "ci_low" in x}
        return dataclasses.replace(self, metrics=means, intervals=ends)

    def measured(self, per_episode: Columns) -> Self:
        """Return a copy whose metrics and intervals are estimated from these arrays (episodes,)."""
        columns = per_episode.items()
        return self.with_estimates(
            {k: within(mean_estimate(x), self.limits(k)) for k, x in columns}
        )

    def changed(self, changes: tuple[str, ...]) -> Self:
        """If the method changed the evaluation, warn and return a copy under another task's name.

        The result then gets a table of its own.
        """
        if not changes:
            return self
        warn(f"{self.policy} {changes_text(changes)}, so this is not {self.task}")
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
        """Return the JSON values that `from_dict` reads. A bundle stores the `brief` form."""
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
    """Return a copy with the fields of format 4, as far as an older result allows."""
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
    """Return the results of the project's own leaderboard, for every version of its tasks."""
    return read_results(_PUBLISHED)


def read_results(path: Path) -> list[Result]:
    """Read the one result of a file, or all the results of a bundle."""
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
    """Read a benchmark's results. Of a row run with several settings, keep only the newest."""
    newest: dict[tuple[str, str], object] = {}
    results = []
    superseded = set()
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
