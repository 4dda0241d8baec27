"""Running many jobs on this machine or on a Dask cluster, and storing each as it ends.

Only the caller touches the disk, so workers need none in common with it.
"""

import hashlib
import json
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import joblib
from joblib.externals.loky.process_executor import TerminatedWorkerError

from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import read_versioned_json, write_atomically
from cv2x_env.core.settings import whole_number

from ..support.provenance import digest, is_unchanged, own_code_digest
from ..support.terminal import progress_bar

Result = dict[str, Any]
_Outcome = tuple[int, Result | str]  # a job's index, and its result or why it failed
SUPERSEDED = "superseded"
_CONNECT_TIMEOUT_S = 10


@dataclass(frozen=True)
class Job:
    """`request` says, in JSON values, everything that decides what `work()` returns.

    A result that also rests on users' files has their digests under "depends_on".
    """

    name: str
    format_version: int
    request: dict[str, Any]
    work: Callable[[], Result]

    @property
    def file_name(self) -> str:
        """Differs whenever the request does, so a result never stands in for another."""
        identity = json.dumps([own_code_digest(), self.request], sort_keys=True)
        code = hashlib.sha256(identity.encode()).hexdigest()[:12]
        return f"{re.sub(r'[^A-Za-z0-9]+', '-', self.name).strip('-')[-80:]}-{code}.json"

    def with_seed(self, seed: Any) -> "Job":
        """The like job of another seed, to compare with; its work is still this one's."""
        return replace(self, request=self.request | {"seed": seed})

    def is_answered_by(self, path: Path, stored: Result) -> bool:
        """Whether a stored result is of this request, and of users' files as they now are."""
        same_request = path.name.rpartition("-")[2] == self.file_name.rpartition("-")[2]
        return same_request and is_unchanged(stored.get("depends_on", {}))


def run_jobs(
    jobs: Sequence[Job],
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    rerun: bool = False,
) -> tuple[list[Result], list[str]]:
    """Do the jobs that `folder` lacks. Return the results in order, and a line for each failure."""
    count = joblib.cpu_count() if workers is None else whole_number("jobs", workers, 1, 4096)
    folder.mkdir(parents=True, exist_ok=True)
    results = {index: stored for index, job in enumerate(jobs) if (stored := _stored(job, folder))}
    if rerun:
        results = {index: stored for index, stored in results.items() if "depends_on" not in stored}
    _tell_of_reuse(results.values())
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
                set_aside(folder / job.file_name)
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


def set_aside(path: Path) -> None:
    """Move a result that another has superseded to where no report reads it."""
    if path.exists():
        (path.parent.parent / SUPERSEDED).mkdir(exist_ok=True)
        path.replace(path.parent.parent / SUPERSEDED / f"{path.stem}-{digest(path)}.json")


def _stored(job: Job, folder: Path) -> Result | None:
    """The job's result, even one that was set aside, if all that made it is as it was."""
    path = folder / job.file_name
    for found in (path, *(folder.parent / SUPERSEDED).glob(f"{path.stem}-*.json")):
        try:
            stored = read_versioned_json(found, job.format_version)
        except (FileNotFoundError, ValueError):  # a damaged result is made again
            continue
        if is_unchanged(stored.get("depends_on", {})):
            if found != path:
                set_aside(path)
                found.replace(path)
            return stored
    return None


def _tell_of_reuse(results: Iterable[Result]) -> None:
    reused = [result for result in results if "depends_on" in result]
    if reused:
        names = ", ".join(sorted({str(result.get("policy")) for result in reused}))
        files = len({name for result in reused for name in result["depends_on"]})
        print(
            f"cv2x: REUSED {len(reused)} stored run(s) of {names}, as the {files} file(s) of "
            "yours that they read are unchanged. If they rest on more, pass --rerun.",
            file=sys.stderr,
        )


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
