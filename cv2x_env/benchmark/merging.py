"""Merging results into one report, and finding the differences that its reader must be told of."""

import dataclasses
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from ..core.registry import TASKS
from ..core.scenario import warn
from .results import Result, unnamed_task
from .returns import RETURN

Key = TypeVar("Key", bound=Hashable)


def grouped(results: Iterable[Result], key: Callable[[Result], Key]) -> dict[Key, list[Result]]:
    """Group the results by a key, and keep their order."""
    groups: dict[Key, list[Result]] = {}
    for result in results:
        groups.setdefault(key(result), []).append(result)
    return groups


def row_key(result: Result) -> tuple[int, str, str]:
    """Return the key that all the seeds of one row on one task share."""
    return result.task_version, result.task, result.row


def merge(results: Iterable[Result]) -> list[Result]:
    """Drop repeats, and refuse results that contradict each other.

    A published row gives way to a user's own of the same name, and to a later published one.
    Different versions of a task are different tasks.
    """
    merged: list[Result] = []
    for runs in grouped(_named_by_content(list(results)), row_key).values():
        own = [run for run in runs if not run.published]
        merged += _distinct_seeds(own or [x for x in runs if x.made_with == runs[-1].made_with])
    for first, *others in grouped(merged, lambda run: (run.task, run.task_version)).values():
        rules = ["environment", "anonymous", "metric", "lower_is_better"]
        for what in rules + ["return_settings"] * (first.metric == RETURN):
            if any(vars(first)[what] != vars(other)[what] for other in others):
                raise ValueError(f"results of {first.task!r} differ in their {what}")
    return merged


def _distinct_seeds(runs: Sequence[Result]) -> Iterable[Result]:
    by_seed: dict[int, Result] = {}
    for run in runs:
        row = f"results named {run.row!r} on {run.task!r}"
        if run.made_with != runs[0].made_with:
            raise ValueError(
                f"{row} differ in their settings or episodes; leave one kind out, or run it under "
                "another name (NAME=POLICY)"
            )
        first = by_seed.setdefault(run.seed, run)
        # A run with the same settings is a repeat, even if its machine rounded differently. If it
        # has no settings, only equal metrics show that it is a repeat.
        if run.settings is None and not same_figures(first, run):
            raise ValueError(
                f"two {row} with seed {run.seed} differ; leave one out, or change its "
                '"policy" field'
            )
    return by_seed.values()


def still_standing(earlier: Iterable[Result], later: Sequence[Result]) -> list[Result]:
    """Return the earlier runs that can join the later ones, and that were not run again.

    A row that the later results contradict is left out whole, so that no row mixes two policies.
    So is a row that was run again on another scenario of the same name, such as an edited file.
    On their own tasks, the later results also decide whether published rows are shown.
    """

    def named_row(run: Result) -> tuple[object, ...]:
        return _plain_task(run), run.task_version, run.anonymous, run.row

    kept: list[Result] = []
    by_task = grouped(later, lambda run: (_plain_task(run), run.task_version, run.scenario_digest))
    by_row = grouped(later, named_row)
    for runs in grouped(earlier, row_key).values():
        first = runs[0]
        task = _plain_task(first)
        digests = {run.scenario_digest for run in by_row.get(named_row(first), [])}
        if digests and first.scenario_digest and not digests & {first.scenario_digest, None}:
            continue
        rivals = by_task.get((task, first.task_version, first.scenario_digest), [])
        rivals = [dataclasses.replace(run, task=first.task) for run in rivals]
        again = {run.seed: run for run in rivals if run.row == first.row}
        try:
            merge([*rivals, *runs])
        except ValueError:
            continue
        agree = all(same_figures(run, again.get(run.seed, run)) for run in runs)
        if agree and not (first.published and rivals):
            kept += [run for run in runs if run.seed not in again]
    return kept


def replaced_rows(earlier: Iterable[Result], now: Iterable[Result]) -> list[str]:
    """Return the user's rows in which an earlier run has no equal among the present ones."""

    def essence(run: Result) -> str:
        return repr((run.row, run.seed, run.training_id, run.metrics))

    present = set(map(essence, now))
    return sorted({run.row for run in earlier if not run.published and essence(run) not in present})


def shares_its_name(result: Result) -> bool:
    """Whether `merge` added a digest to the task's name, since another scenario has that name."""
    return _plain_task(result) != result.task


def _plain_task(result: Result) -> str:
    """Return the task's name without the digest that an earlier report may have added to it."""
    return result.task.removesuffix(f" ({result.scenario_digest})")


def _named_by_content(results: list[Result]) -> list[Result]:
    """Rename the results' tasks, so that a name stands for exactly one scenario.

    An unnamed scenario takes the name that another result gives it. Different scenarios of the same
    name each get their digest added to it.
    """

    def content(result: Result) -> tuple[object, ...]:
        return result.scenario_digest, result.task_version, result.metric, result.lower_is_better

    namesakes = grouped(results, lambda run: (_plain_task(run), run.task_version))
    shared = {
        task
        for (task, _), runs in namesakes.items()
        if len({run.scenario_digest for run in runs} - {None}) > 1
    }
    for task in sorted(shared):
        warn(
            f"results on {task} come from different settings, files or parts, so each kind has "
            "tables of its own; run the older ones again to compare them"
        )

    def name(result: Result) -> str:
        task = _plain_task(result)
        is_shared = task in shared and result.scenario_digest
        return f"{task} ({result.scenario_digest})" if is_shared else task

    nameless = {unnamed_task(result.scenario_digest) for result in results}
    names = {content(r): name(r) for r in results if r.task not in nameless and r.task not in TASKS}
    return [
        dataclasses.replace(
            run, task=names.get(content(run), run.task) if run.task in nameless else name(run)
        )
        for run in results
    ]


def same_figures(one: Result, other: Result) -> bool:
    """Whether two results have the same main metrics, up to the rounding of different machines."""
    shared = [
        name for name in (one.metric, *one.labels) if name in one.metrics.keys() & other.metrics
    ]
    ours, theirs = ([result.metrics[name] for name in shared] for result in (one, other))
    return np.allclose(ours, theirs, rtol=1e-3, equal_nan=True)


def differences(results: Iterable[Result]) -> list[str]:
    """Return a sentence for each piece of code that the rows used in different versions.

    Published rows do not count, as every release is tested to give their tasks' trajectories.
    """
    policies: defaultdict[str, dict[str, set[str]]] = defaultdict(dict)
    for run in (result for result in results if not result.published):
        code = {f"the metric {name}": digest for name, digest in run.own_metrics.items() if digest}
        code |= {f"the wrapper {name}": digest for name, digest in run.wrapper_digests.items()}
        for what, version in {"cv2x-env": run.release or "not recorded", **code}.items():
            policies[what].setdefault(version, set()).add(run.row)
    return [
        f"Rows come from different versions of {what}: "
        + "; ".join(f"{version} for {', '.join(sorted(x))}" for version, x in versions.items())
        for what, versions in policies.items()
        if len(versions) > 1
    ]
