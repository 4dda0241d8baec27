"""Which results belong in one table, and what a reader must be told of those that share one."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from ..core.registry import TASKS
from ..core.scenario import warn
from .results import Result, unnamed_task


def merge(results: Iterable[Result]) -> list[Result]:
    """Drop repeats, and refuse results that do not belong in one table.

    A published row gives way to a user's own of the same name, and to a later published one.
    """
    results = _named_by_content(list(results))
    own = {(result.policy, result.task) for result in results if not result.published}
    latest = {(one.policy, one.task): one.made_with for one in results if one.published}
    runs: dict[tuple[str, str, int], Result] = {}
    tasks: dict[str, Result] = {}
    rows: dict[tuple[str, str], Result] = {}
    for result in results:
        row = (result.policy, result.task)
        if result.published and (row in own or result.made_with != latest[row]):
            continue
        _check_same_task(tasks.setdefault(result.task, result), result)
        if rows.setdefault(row, result).made_with != result.made_with:
            raise ValueError(
                f"results named {result.policy!r} on {result.task!r} differ in their settings or "
                "episodes; leave one kind out, or run it under another name (NAME=POLICY)"
            )
        first = runs.setdefault((*row, result.seed), result)
        # Equal settings mark a repeat, however its machine rounded. Without any, only figures do.
        if result.settings is None and not _same_figures(first, result):
            raise ValueError(
                f"two results named {result.policy!r} on {result.task!r} with seed {result.seed} "
                'differ; leave one out, or change its "policy" entry'
            )
    return list(runs.values())


def _named_by_content(results: list[Result]) -> list[Result]:
    """One name for one scenario: a nameless one takes a name that it has, and namesakes part."""

    def content(result: Result) -> tuple[object, ...]:
        return result.scenario_digest, result.task_version, result.metric, result.lower_is_better

    digests: defaultdict[tuple[str, int], set[str]] = defaultdict(set)
    for result in results:
        digests[result.task, result.task_version].update(filter(None, [result.scenario_digest]))
    shared = {task for (task, _), found in digests.items() if len(found) > 1}
    for task in sorted(shared):
        warn(
            f"results on {task} come from different settings, files or parts, so each kind is a "
            "task of its own; run the older ones again to compare them"
        )

    def name(result: Result) -> str:
        is_shared = result.task in shared and result.scenario_digest
        return f"{result.task} ({result.scenario_digest})" if is_shared else result.task

    nameless = {unnamed_task(result.scenario_digest) for result in results}
    names = {content(r): name(r) for r in results if r.task not in nameless and r.task not in TASKS}
    tasks = (names.get(content(r), r.task) if r.task in nameless else name(r) for r in results)
    return [
        result if task == result.task else dataclasses.replace(result, task=task)
        for result, task in zip(results, tasks, strict=True)
    ]


def _check_same_task(first: Result, other: Result) -> None:
    if first.task_version != other.task_version:
        raise ValueError(
            f"results of task {first.task!r} version {first.task_version} and "
            f"version {other.task_version} cannot be merged"
        )
    for what in ("environment", "anonymous", "metric", "lower_is_better"):
        if vars(first)[what] != vars(other)[what]:
            raise ValueError(f"results of {first.task!r} differ in their {what}")


def _same_figures(one: Result, other: Result) -> bool:
    shared = [
        name for name in (one.metric, *one.labels) if name in one.metrics.keys() & other.metrics
    ]
    ours, theirs = ([result.metrics[name] for name in shared] for result in (one, other))
    return np.allclose(ours, theirs, rtol=1e-3, equal_nan=True)


def differences(results: Iterable[Result]) -> list[str]:
    """A sentence for each kind of code in which the rows differ.

    Published rows do not count: every release is tested to give their tasks' trajectories.
    """
    policies: defaultdict[str, dict[str, set[str]]] = defaultdict(dict)
    for run in (result for result in results if not result.published):
        code = {f"the metric {name}": digest for name, digest in run.own_metrics.items() if digest}
        code |= {f"the wrapper {name}": digest for name, digest in run.wrapper_digests.items()}
        for what, version in {"cv2x-env": run.release or "not recorded", **code}.items():
            policies[what].setdefault(version, set()).add(run.policy)
    return [
        f"Rows come from different versions of {what}: "
        + "; ".join(f"{version} for {', '.join(sorted(x))}" for version, x in versions.items())
        for what, versions in policies.items()
        if len(versions) > 1
    ]


def training_mark(runs: Sequence[Result]) -> str:
    """Such as "one training", if these seeds of one row share weights; else empty."""
    count = len({run.training_id or index for index, run in enumerate(runs)})
    return "" if count == len(runs) else "one training" if count == 1 else f"{count} trainings"
