"""Running many jobs on this machine or on a Dask cluster, and storing each as it ends.

Only the caller touches the disk, so workers need none in common with it.
"""

import functools
import hashlib
import json
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from cv2x_env.benchmark.results import FAILED_FOLDER, Result, Stored
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import read_versioned_json, write_atomically
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import whole_number

from ..runs.provenance import digest, is_unchanged, own_code_digest, own_sources, saved_since
from .isolation import RunError, stop_servers
from .terminal import progress_bar

Asked = TypeVar("Asked", bound=Mapping[str, object])
SUPERSEDED, POLICIES_FOLDER = "superseded", "policies"
_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Outcome:
    """What a run of the benchmark hands back."""

    result: Result
    files: Mapping[str, bytes]  # of a run folder, by name
    depends_on: Mapping[str, str | None]  # the digests of the user's files, by path
    warnings: Sequence[str] = ()


Work = Callable[[], Outcome | Stored]  # a study's figures are plain JSON values
_Indices = tuple[int, ...]  # of jobs that run as one
_Works = dict[_Indices, Callable[[], Sequence[Outcome | Stored]]]
_Ended = tuple[_Indices, Sequence[Outcome | Stored] | str]  # their outcomes, or why they failed


@dataclass(frozen=True)
class Job(Generic[Asked]):
    """`request` says, in JSON values, everything of ours that decides what `work()` returns."""

    name: str
    format_version: int
    request: Asked
    work: Work
    users_code: str = ""  # names any that it runs, which may rest on anything
    is_study: bool = True
    # Jobs with one key share work, and the function does all of theirs, given each one's `work`.
    together: tuple[str, Callable[..., Sequence[Outcome]]] | None = None

    @property
    def file_name(self) -> str:
        """Differs whenever the request does, so a result never stands in for another."""
        return self._named([own_code_digest(self.is_study), self.request])

    @property
    def failure_name(self) -> str:
        """The same for every attempt at this policy, task and seed."""
        return self._named(self.name)

    def _named(self, identity: object) -> str:
        code = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]
        return f"{re.sub(r'[^A-Za-z0-9]+', '-', self.name).strip('-')[-80:]}-{code}.json"

    def is_answered_by(self, path: Path, stored: Stored, resume: bool = False) -> bool:
        """Whether a stored result may stand for this job. Users' code must ask for that."""
        is_same = path.name.rpartition("-")[2] == self.file_name.rpartition("-")[2]
        if not is_same or stored.get("edited"):
            return False
        return not self.users_code or (resume and is_unchanged(stored.get("depends_on", {})))


def run_jobs(
    jobs: Sequence[Job],
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    rerun: bool = False,
    resume: bool = False,
) -> tuple[list[Stored], list[str]]:
    """Do the jobs that `folder` lacks. Return the results in order, and a line for each failure.

    Jobs of users' code run again unless `resume`; `rerun` insists on that.
    """
    count = joblib.cpu_count() if workers is None else whole_number("jobs", workers, 1, 4096)
    if workers is not None and scheduler:
        warn("--jobs has no effect with --scheduler: the cluster's workers take the runs")
    folder.mkdir(parents=True, exist_ok=True)
    resume, start_s = resume and not rerun, time.time()
    results = {i: stored for i, job in enumerate(jobs) if (stored := _stored(job, folder, resume))}
    if reused := sum(bool(jobs[index].users_code) for index in results):
        warn(f"--resume reuses {reused} stored run(s) of your code; it checks only your modules")
    missing = _grouped({index: job for index, job in enumerate(jobs) if index not in results})
    failures = []
    ended = _on_cluster(missing, scheduler) if scheduler else _locally(missing, count)
    outcomes = (
        (index, answer if isinstance(answer, str) else answer[place])
        for indices, answer in ended
        for place, index in enumerate(indices)
    )
    with progress_bar("runs", len(jobs), len(results)) as advance:
        for index, outcome in outcomes if missing else ():
            job = jobs[index]
            failure_file = folder.parent / FAILED_FOLDER / job.failure_name
            if isinstance(outcome, str):
                failures.append(f"{job.name}: {outcome}")
                _write(failure_file, job, {"error": outcome})
            else:
                results[index] = _store(job, outcome, folder, start_s)
                failure_file.unlink(missing_ok=True)
            advance()
    stop_servers()
    return [results[index] for index in sorted(results)], failures


def _grouped(jobs: Mapping[int, Job]) -> _Works:
    groups: dict[object, list[int]] = {}
    for index, job in sorted(jobs.items(), key=lambda x: x[1].users_code):  # for its fork server
        groups.setdefault(job.together or index, []).append(index)
    works: _Works = {}
    for indices in groups.values():
        _, run = jobs[indices[0]].together or ("", _each)
        works[tuple(indices)] = functools.partial(run, *(jobs[index].work for index in indices))
    return works


def _each(*works: Work) -> list[Outcome | Stored]:
    return [work() for work in works]


def _store(job: Job, outcome: Outcome | Stored, folder: Path, start_s: float) -> Stored:
    stored = _unpacked(job, outcome, folder) if isinstance(outcome, Outcome) else outcome
    sources = [*own_sources(job.is_study), *map(Path, stored.get("depends_on", ()))]
    if edited := saved_since(sources, start_s, time.time()):
        warn(f"{', '.join(edited)} was saved during the runs, so they may be of different code")
        stored["edited"] = edited
    set_aside(folder / job.file_name)
    return _write(folder / job.file_name, job, stored)


def _unpacked(job: Job, outcome: Outcome, folder: Path) -> Stored:
    for message in outcome.warnings:
        warn(message)
    run_folder = Path(POLICIES_FOLDER, Path(job.file_name).stem)
    for name, content in outcome.files.items():
        write_atomically(folder.parent / run_folder / Path(name).name, content)
    stored = outcome.result.to_dict() | {"depends_on": outcome.depends_on}
    return stored | {"run_folder": run_folder.as_posix()} if outcome.files else stored


def _write(path: Path, job: Job, outcome: Stored) -> Stored:
    text = json.dumps({"format_version": job.format_version, **job.request, **outcome})
    write_atomically(path, text + "\n")
    return json.loads(text)


def raise_failures(failures: list[str]) -> None:
    """End a command with one line about the runs that failed, if any did."""
    if failures:
        raise ValueError(
            f"{len(failures)} run(s) failed and the rest are stored; the first was {failures[0]}"
        )


def set_aside(path: Path) -> None:
    """Move a result that another has superseded to where no report reads it."""
    if path.exists():
        (path.parent.parent / SUPERSEDED).mkdir(exist_ok=True)
        path.replace(path.parent.parent / SUPERSEDED / f"{path.stem}-{digest(path)}.json")


def _stored(job: Job, folder: Path, resume: bool) -> Stored | None:
    """The job's result. One of our own code alone may come back from where it was set aside."""
    path = folder / job.file_name
    older = () if job.users_code else (folder.parent / SUPERSEDED).glob(f"{path.stem}-*.json")
    for found in (path, *older):
        try:
            stored = read_versioned_json(found, job.format_version)
        except (FileNotFoundError, ValueError):  # a damaged result is made again
            continue
        if job.is_answered_by(path, stored, resume):
            if found != path:
                set_aside(path)
                found.replace(path)
            return stored
    return None


def _attempt(index: _Indices, work: Callable[[], Sequence[Outcome | Stored]]) -> _Ended:
    try:
        return index, work()
    except RunError as error:
        return index, str(error)
    except (Exception, SystemExit) as error:
        return index, f"{type(error).__name__}: {error}"


def _locally(works: _Works, workers: int) -> Iterator[_Ended]:
    waiting, suspects = dict(works), 0
    while waiting:
        # A dying process takes the whole pool down, so the jobs that were under way go one by one.
        indices = list(waiting)[: 1 if suspects else None]
        pool = joblib.Parallel(workers, return_as="generator_unordered", batch_size=1)
        try:
            for index, outcome in pool(joblib.delayed(_attempt)(i, waiting[i]) for i in indices):
                del waiting[index]
                yield index, outcome
        except TerminatedWorkerError:
            if not suspects:
                suspects = workers + 1
            elif waiting.pop(indices[0], None):
                yield indices[0], "its process was killed"
        suspects = max(suspects - 1, 0)


def _on_cluster(works: _Works, scheduler: str) -> Iterator[_Ended]:
    with needs_extra("dask"):
        from distributed import Client, as_completed
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:  # the scheduler itself gives a dead worker's jobs to another
        futures = {client.submit(_attempt, *item, pure=False): item[0] for item in works.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield futures[future], f"{type(error).__name__}: {error}"
