"""Running many jobs on this machine or on a Dask cluster, and storing each as it ends.

Only the caller touches the disk, so workers need none in common with it.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from cv2x_env.extras import needs_extra
from cv2x_env.files import read_versioned_json, write_atomically
from cv2x_env.settings import whole_number
from cv2x_env.versions import __version__

from ..terminal import progress_bar

Result = dict[str, Any]
_Outcome = tuple[int, Result | str]  # a job's index, and its result or why it failed
_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Job:
    """`request` says, in JSON values, everything that decides what `work()` returns."""

    name: str
    format_version: int
    request: dict[str, Any]
    work: Callable[[], Result]

    @property
    def file_name(self) -> str:
        """Differs whenever the request does, so a result never stands in for another."""
        identity = json.dumps([__version__, self.request], sort_keys=True)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:12]
        return f"{re.sub(r'[^A-Za-z0-9]+', '-', self.name).strip('-')[-80:]}-{digest}.json"


def run_jobs(
    jobs: Sequence[Job], folder: Path, workers: int | None = None, scheduler: str | None = None
) -> tuple[list[Result], list[str]]:
    """Do the jobs that `folder` lacks. Return the results in order, and a line for each failure."""
    count = joblib.cpu_count() if workers is None else whole_number("jobs", workers, 1, 4096)
    folder.mkdir(parents=True, exist_ok=True)
    results = {index: stored for index, job in enumerate(jobs) if (stored := _stored(job, folder))}
    missing = {index: job.work for index, job in enumerate(jobs) if index not in results}
    failures = []
    outcomes = _on_cluster(missing, scheduler) if scheduler else _locally(missing, count)
    with progress_bar("runs", len(jobs), len(results)) as advance:
        for index, outcome in outcomes if missing else ():
            job = jobs[index]
            if isinstance(outcome, str):
                failures.append(f"{job.name}: {outcome}")
            else:
                text = json.dumps({"format_version": job.format_version, **job.request, **outcome})
                write_atomically(folder / job.file_name, text + "\n")
                results[index] = json.loads(text)
            advance()
    return [results[index] for index in sorted(results)], failures


def raise_failures(failures: list[str]) -> None:
    """End a command with one line about the runs that failed, if any did."""
    if failures:
        raise ValueError(
            f"{len(failures)} run(s) failed and the rest are stored; the first was {failures[0]}"
        )


def _stored(job: Job, folder: Path) -> Result | None:
    try:
        return read_versioned_json(folder / job.file_name, job.format_version)
    except (FileNotFoundError, ValueError):  # a damaged result is made again
        return None


def _attempt(index: int, work: Callable[[], Result]) -> _Outcome:
    try:
        return index, work()
    except (Exception, SystemExit) as error:
        return index, f"{type(error).__name__}: {error}"


def _locally(works: dict[int, Callable[[], Result]], workers: int) -> Iterator[_Outcome]:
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


def _on_cluster(works: dict[int, Callable[[], Result]], scheduler: str) -> Iterator[_Outcome]:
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
