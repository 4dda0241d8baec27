"""Splitting the copies of a batch over threads.

Kernels release the GIL, so plain Python threads are enough. Numba's own thread pools are either
unsafe under fork or unsafe when two of the user's threads step at once.
"""

import functools
import multiprocessing
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

MAX_THREADS = 256
# With fewer links than this, waking a thread costs about as much time as it saves.
_MIN_LINKS_PER_THREAD = 50_000
Span = TypeVar("Span")


def default_threads(num_links: int) -> int:
    """Choose the number of threads for a batch with this many links.

    A large batch gets all usable cores, or a single one inside another pool's worker. The variables
    NUMBA_NUM_THREADS and OMP_NUM_THREADS override that number of cores.
    """
    for variable in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(variable, "").isdecimal():
            cores = int(os.environ[variable])
            break
    else:
        cores = 1 if multiprocessing.parent_process() else _usable_cores()
    return max(1, min(cores, num_links // _MIN_LINKS_PER_THREAD, MAX_THREADS))


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(MAX_THREADS, "cv2x")  # Threads start only as they are needed.


if hasattr(os, "register_at_fork"):
    # A forked child has none of the parent's threads, so it needs a new pool.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_spans(work: Callable[[Span], None], spans: Sequence[Span]) -> None:
    """Do `work` on every span at once; the calling thread takes the first."""
    if len(spans) == 1:
        return work(spans[0])
    futures = [_pool().submit(work, span) for span in spans[1:]]
    try:
        work(spans[0])
    finally:
        wait(futures)
    for future in futures:
        future.result()
