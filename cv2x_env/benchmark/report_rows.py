"""What a row of a table says about its policy, all of which comes from the stored results."""

import dataclasses
from collections.abc import Sequence
from functools import cached_property

from ..interfaces.simulator import RAW
from .marks import marked, marks_text
from .merging import grouped
from .pairing import has_first_seeds
from .results import Result
from .tables import MISSING
from .tracks import OPEN, open_mark

_NOT_STATED = "not stated"


class Row:
    """The runs of one policy, on one task or on several. `name` is a label that a user gave it."""

    def __init__(self, runs: Sequence[Result], name: str | None = None) -> None:
        self.runs = runs
        self.name = name or runs[0].row
        self.is_relabelled = bool(name)
        self._by_task = grouped(runs, lambda run: run.task).values()

    @cached_property
    def marks(self) -> str:
        """The marks of all the row's runs, such as "centralized, shortlist".

        If a user gave the row a label, its interface and wrappers go into columns instead.
        """
        runs = self.runs
        if self.is_relabelled:
            runs = [dataclasses.replace(run, interface=RAW, wrappers=()) for run in runs]
        marks = [mark for run in runs for mark in run.marks]
        marks += ["partly published"] * (len({run.published for run in runs}) > 1)
        marks.append(open_mark(reason for run in runs for reason in run.off_track))
        return marks_text([*marks, *map(_training_mark, self._by_task)])

    @cached_property
    def shortfalls(self) -> str:
        """The reasons why the row is incomplete, or an empty text if it is complete."""
        found = [reason for run in self.runs for reason in run.shortfalls]
        for runs in self._by_task:
            seeds = sorted(run.seed for run in runs)
            if not has_first_seeds(runs) and not runs[0].failures:
                found.append(f"seeds {' '.join(map(str, seeds))} are not the first")
        return marks_text(found)

    @cached_property
    def can_be_paired(self) -> bool:
        """Whether the row is complete, or is incomplete only because it has too few episodes."""
        is_spoilt = any(run.failures or run.edited for run in self.runs)
        return not is_spoilt and all(map(has_first_seeds, self._by_task))

    @cached_property
    def track(self) -> str:
        """The track that all the row's runs kept to, or else `OPEN`."""
        tracks = {run.track for run in self.runs}
        return tracks.pop() if len(tracks) == 1 else OPEN

    @property
    def label(self) -> str:
        """The row's name, followed by its marks."""
        return marked(self.name, [self.marks]) + " [incomplete]" * bool(self.shortfalls)

    @property
    def training(self) -> str:
        """The number of steps that the policy learnt from, as the text of a table's cell."""
        steps = [known for run in self.runs if (known := known_steps(run)) is not None]
        if len(steps) < len(self.runs):
            return _NOT_STATED
        ends = dict.fromkeys((min(steps), max(steps)))
        return " to ".join(f"{end:,}" for end in ends) if any(steps) else "none"


def known_steps(run: Result) -> int | None:
    """Return a run's number of training steps, or None if that is not known."""
    return run.training_steps if run.curve else run.stated_steps


def _training_mark(runs: Sequence[Result]) -> str:
    """Return a mark such as "one training" if these seeds share weights, or an empty text."""
    count = len({run.training_id or index for index, run in enumerate(runs)})
    return "" if count == len(runs) else "one training" if count == 1 else f"{count} trainings"


def described(rows: Sequence[Row], in_full: bool = False) -> dict[str, list[str]]:
    """Return the columns that say how each row was trained and run, without the empty ones.

    Unless `in_full` is set, they leave out where a row trained, and what its marks already say.
    """

    def column(field: str) -> list[str]:
        """List each row's values. A run that may have learnt and has none is "not stated"."""
        cells = []
        for row in rows:
            texts = (vars(run)[field] or _NOT_STATED * (known_steps(run) != 0) for run in row.runs)
            cells.append(marks_text(texts))
        return cells

    columns = {"reward": column("reward")}
    if in_full or any(row.is_relabelled for row in rows):
        columns["interface"] = column("interface")
        columns["wrappers"] = [
            marks_text(name for run in row.runs for name in run.wrappers) for row in rows
        ]
    columns[f"training {rows[0].runs[0].step_name}"] = [row.training for row in rows]
    if in_full:
        columns["trained on"] = column("trained_on")
    return {
        heading: [cell or MISSING for cell in cells]
        for heading, cells in columns.items()
        if any(cells)
    }


def mean_bytes(runs: Sequence[Result]) -> int | None:
    """Return the mean of the bytes uploaded, over the runs that state them."""
    stated = [run.bytes_uploaded for run in runs if run.bytes_uploaded is not None]
    return round(sum(stated) / len(stated)) if stated else None


def uploaded_mb(runs: Sequence[Result]) -> str:
    """Return the mean upload of these runs in MB, as the text of a table's cell."""
    sent = mean_bytes(runs)
    if sent is None:
        return MISSING
    return f"{sent / 1e6:.2g}" if 0 < sent < 1e6 else f"{sent / 1e6:,.1f}"
