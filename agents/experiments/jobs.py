"""Running many jobs on this machine or on a Dask cluster, and storing each as it ends.

Only the calling process writes results, so the workers need not share a disk with it.
"""

import functools
import hashlib
import itertools
import json
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from cv2x_env.benchmark.identity import content_digest
from cv2x_env.benchmark.results import FAILED_FOLDER, FORMAT_VERSION, Stored
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import read_versioned_json, write_atomically
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import whole_number

from .isolation import RunError, stop_processes
from .provenance import digest, is_unchanged, own_code_digest, own_sources, saved_since
from .terminal import progress_bar

SUPERSEDED = "superseded"
POLICIES_FOLDER = "policies"
_CONNECT_TIMEOUT_S = 10


_Indices = tuple[int, ...]  # These are the indices of jobs that run together.
_Works = dict[_Indices, Callable[[], Sequence[Stored]]]
_Ended = tuple[_Indices, Sequence[Stored] | str]  # It has the outcomes, or why the jobs failed.


@dataclass(frozen=True)
class Job:
    """One piece of work, whose result is stored in a file of its own.

    `request` holds, as JSON values, all the inputs that decide what `work()` returns. The work
    returns JSON values too. Under the key "files" it may add the files of a run folder, by name.
    """

    name: str
    format_version: int
    request: Mapping[str, Any]
    work: Callable[[], Stored]
    users_code: bool = False  # A user's code may depend on anything, and runs in its own process.
    is_study: bool = True
    # This is a key and a function. Jobs with the same key run in one call of that function, which
    # gets each job's `work`, so that they can share a training.
    together: tuple[str, Callable[..., Sequence[Stored]]] | None = None

    @property
    def file_name(self) -> str:
        """The result's file name, which changes with the request and with our source code."""
        return self._named([own_code_digest(self.is_study), self.request])

    @property
    def failure_name(self) -> str:
        """The name of a failure's file, which is the same for every attempt at this job."""
        return self._named(self.name)

    def _named(self, identity: object) -> str:
        code = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]
        words = re.sub(r"[^A-Za-z0-9]+", "-", self.name).strip("-")
        # A long name keeps its start, which is the method, and its end, which is the seed.
        return f"{words[:40]}{words[40:][-40:]}-{code}.json"

    def is_answered_by(self, path: Path, stored: Stored, resume: bool = False) -> bool:
        """Whether a stored result can be reused for this job. A user's code needs `resume`."""
        is_same = path.name.rpartition("-")[2] == self.file_name.rpartition("-")[2]
        if not is_same or stored.get("edited"):
            return False
        return not self.users_code or (resume and is_unchanged(stored.get("depends_on", {})))


def run_jobs(
    jobs: Sequence[Job],
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
) -> tuple[list[Stored], list[str]]:
    """Do the jobs that `folder` lacks. Return the results in order, and a line for each failure.

    Jobs that run a user's code are done again, unless `resume` is set.
    """
    count = joblib.cpu_count() if workers is None else whole_number("jobs", workers, 1, 4096)
    if workers is not None and scheduler:
        warn("--jobs has no effect with --scheduler: the cluster's workers take the runs")
    folder.mkdir(parents=True, exist_ok=True)
    start_s = time.time()
    results = {i: stored for i, job in enumerate(jobs) if (stored := _stored(job, folder, resume))}
    if reused := sum(jobs[index].users_code for index in results):
        warn(f"resume reuses {reused} stored run(s) with your code; it checks only your modules")
    missing = {index: job for index, job in enumerate(jobs) if index not in results}
    ours, theirs = (
        _grouped({index: job for index, job in missing.items() if job.users_code == is_users})
        for is_users in (False, True)
    )
    # A run of the user's code has a process already, so a thread is enough to wait for it.
    ended = itertools.chain(_locally(theirs, count, "threading"), _locally(ours, count, "loky"))
    failures = []
    with progress_bar("runs", len(jobs), len(results)) as advance:
        for indices, answer in _on_cluster(theirs | ours, scheduler) if scheduler else ended:
            for place, index in enumerate(indices):
                job = jobs[index]
                failure_file = folder.parent / FAILED_FOLDER / job.failure_name
                if isinstance(answer, str):
                    failures.append(f"{job.name}: {answer}")
                    _write(failure_file, job, {"error": answer})
                else:
                    results[index] = _store(job, answer[place], folder, start_s)
                    failure_file.unlink(missing_ok=True)
                advance()
    return [results[index] for index in sorted(results)], failures


def _grouped(jobs: Mapping[int, Job]) -> _Works:
    groups: dict[object, list[int]] = {}
    for index, job in jobs.items():
        groups.setdefault(job.together or index, []).append(index)
    works: _Works = {}
    for indices in groups.values():
        _, run = jobs[indices[0]].together or ("", _alone)
        works[tuple(indices)] = functools.partial(run, *(jobs[index].work for index in indices))
    return works


def _alone(work: Callable[[], Stored]) -> list[Stored]:
    return [work()]


def _store(job: Job, stored: Stored, folder: Path, start_s: float) -> Stored:
    if files := stored.pop("files", None):
        # The name follows the content, so that a later training never replaces these weights.
        name = f"{Path(job.file_name).stem}-{content_digest(sorted(files.items()))[:6]}"
        stored["run_folder"] = f"{POLICIES_FOLDER}/{name}"
        for file, content in files.items():
            write_atomically(folder.parent / stored["run_folder"] / Path(file).name, content)
    sources = [*own_sources(job.is_study), *map(Path, stored.get("depends_on", ()))]
    if edited := saved_since(sources, start_s, time.time()):
        warn(f"{', '.join(edited)} was saved during the runs, so they may be of different code")
        stored["edited"] = edited
    set_aside(folder / job.file_name)
    return _write(folder / job.file_name, job, stored)


def retire_superseded(jobs: Sequence[Job], folder: Path, resume: bool = False) -> None:
    """Set aside the stored results of these policies and tasks that cannot be reused."""

    def row_of(run: Mapping[str, Any]) -> tuple[object, ...]:
        return run["policy"], run.get("asked_track"), run.get("asked_task") or run["task"]

    wanted = {row_of(job.request): job for job in jobs}
    planned = {(*row_of(job.request), job.request["seed"]) for job in jobs}
    reusable = 0
    for path in (*folder.glob("*.json"), *(folder.parent / FAILED_FOLDER).glob("*.json")):
        try:
            stored = read_versioned_json(path, FORMAT_VERSION)
            row = row_of(stored)
            job = replace(wanted[row], request={**wanted[row].request, "seed": stored["seed"]})
        except (KeyError, TypeError, ValueError):
            continue
        if "error" in stored:  # A failure is kept for as long as the other seeds' results are.
            stands = (*row, stored["seed"]) not in planned and (resume or not job.users_code)
        else:
            stands = job.is_answered_by(path, stored, resume)
            reusable += not stands and job.is_answered_by(path, stored, resume=True)
        if not stands:
            set_aside(path)
    if reusable:
        warn(
            f"{reusable} stored run(s) with your code or metrics are set aside; --resume, or "
            "resume=True in Python, would have kept them"
        )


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
    """Return the job's stored result, or None.

    If the job runs no user's code, a result that was set aside earlier is moved back and reused.
    """
    path = folder / job.file_name
    older = () if job.users_code else (folder.parent / SUPERSEDED).glob(f"{path.stem}-*.json")
    for found in (path, *older):
        try:
            stored = read_versioned_json(found, job.format_version)
        except (FileNotFoundError, ValueError):  # A damaged result is made again.
            continue
        if job.is_answered_by(path, stored, resume):
            if found != path:
                set_aside(path)
                found.replace(path)
            return stored
    return None


def _attempt(index: _Indices, work: Callable[[], Sequence[Stored]]) -> _Ended:
    try:
        return index, work()
    except RunError as error:
        return index, str(error)
    except (Exception, SystemExit) as error:
        return index, f"{type(error).__name__}: {error}"


def _locally(works: _Works, workers: int, backend: str) -> Iterator[_Ended]:
    waiting = dict(works)
    suspects = 0
    while waiting:
        # A dying process takes the whole pool down, so the jobs that were under way go one by one.
        indices = list(waiting)[: 1 if suspects else None]
        pool = joblib.Parallel(workers, backend, return_as="generator_unordered", batch_size=1)
        try:
            for index, outcome in pool(joblib.delayed(_attempt)(i, waiting[i]) for i in indices):
                del waiting[index]
                yield index, outcome
        except TerminatedWorkerError:
            if not suspects:
                suspects = workers + 1
            elif waiting.pop(indices[0], None):
                yield indices[0], "its process was killed"
        finally:
            stop_processes()
        suspects = max(suspects - 1, 0)


def _on_cluster(works: _Works, scheduler: str) -> Iterator[_Ended]:
    with needs_extra("dask"):
        from distributed import Client, as_completed
    try:
        client = Client(scheduler, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
    with client:  # The scheduler itself gives a dead worker's jobs to another worker.
        futures = {client.submit(_attempt, *item, pure=False): item[0] for item in works.items()}
        for future in as_completed(futures, loop=client.loop):
            try:
                yield future.result()
            except Exception as error:
                yield futures[future], f"{type(error).__name__}: {error}"
