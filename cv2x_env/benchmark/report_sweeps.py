"""A sweep's results as a table, a CSV file and figures."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..core.charts import (
    Figure,
    Line,
    Panel,
    as_file_name,
    in_words,
    line_chart,
    save_for_print,
    series_style,
)
from ..core.definition import MINE, OTHERS, of_whole_road
from ..core.files import PathLike, read_versioned_json, write_atomically, write_csv
from ..core.registry import WORLDS
from ..core.scenario import warn
from .marks import marks_text
from .markup import write_latex
from .merging import differences, grouped, same_figures
from .own_metrics import free_names
from .plots import learning_curve, training_chart
from .report_outputs import FIGURES, LATEX, check_outputs, superseded_path
from .report_rows import Row, described, known_steps, mean_bytes, uploaded_mb
from .results import FORMAT_VERSION, Result
from .returns import RETURN
from .statistics import Estimate, as_arrays, format_estimate, student_estimate
from .tables import Rows, Table, chosen_rows, with_best
from .tracks import OPEN, OTHER_TASK

SweptRun = tuple[Any, Result]  # This is the setting's value, and one run at that value.
_BYTES_FILE = "against_bytes"
_SIDES_FILE = "penetration"
_CURVES_FILE = "learning_curves"
_RETURNS_FILE = "learning_curves_return"
_OTHER_FIGURES = (_BYTES_FILE, _SIDES_FILE, _CURVES_FILE, _RETURNS_FILE)
_NUMBER = re.compile(r"(?<![^ =(])(-?\d+(?:\.\d+)?)(?![^ )])")  # It must be a whole word.
# If the swept values are not numbers, the points at one value are spread over this width.
_ROWS_WIDTH = 0.4
_OUTPUTS = {
    "sweep.json": r'\{"format_version": \d+, "problem"',
    "sweep.csv": "policy,setting,value,",
    "sweep.tex": LATEX,
}


def check_sweep_folder(folder: PathLike, figures: Iterable[str] = ()) -> None:
    """Raise if a sweep cannot be written there, or would replace a file that is no sweep's.

    `figures` names any figures that are written besides those of the environments' main metrics.
    """
    names = [*figures, *(name for definition in WORLDS.values() for name in definition.metrics)]
    check_outputs(folder, _OUTPUTS | {as_file_name(name) + FIGURES: None for name in names})


def write_sweep(
    setting: str, runs: Sequence[SweptRun], folder: PathLike, rows: Rows | None = None
) -> Table:
    """Write `sweep.csv` with every metric, the table as LaTeX, and a figure of each main metric.

    If the folder holds a sweep of the same problem, the runs are added to it. If any earlier run
    cannot stay, the earlier files move to `superseded/`.

    Args:
        setting: The name of what was varied.
        runs: A pair for each run, of the setting's value and the run's result.
        folder: Where the files go.
        rows: The policies that the table and figures show; a mapping gives each a label.

    Returns:
        The table of the ranking metric.
    """
    if not runs:
        raise ValueError("none of these policies fits these scenarios")
    folder = Path(folder)
    check_sweep_folder(folder)
    first = runs[0][1]
    bases = {(run.specification or {}).get("problem", run.scenario_digest) for _, run in runs}
    problem = [setting, first.metric, first.episodes, sorted(map(str, bases))]
    path = folder / "sweep.json"
    stored = read_versioned_json(path, FORMAT_VERSION) if path.exists() else {}
    earlier = [(value, Result.from_dict(run)) for value, run in stored.get("runs", ())]
    runs = [(_as_json(value), run) for value, run in runs]
    is_same_problem = stored.get("problem") == problem
    changed = _changed_policies(earlier, runs)
    if is_same_problem:
        kept = [(value, run) for value, run in earlier if run.policy not in changed]
        # Leads are over the first policy, so one that runs alone keeps its earlier place.
        named = list(dict.fromkeys(run.policy for _, run in runs))
        order = [*named * (len(named) > 1), *(run.policy for _, run in earlier), *named]
        runs = sorted(_by_point([*kept, *runs]).values(), key=lambda x: order.index(x[1].policy))
    sweep = Sweep(setting, runs, rows)
    figures = sweep.figures()
    check_sweep_folder(folder, figures)
    if changed or not is_same_problem:
        _set_aside(folder)
    content = [(value, run.to_dict()) for value, run in runs]
    stored = {"format_version": FORMAT_VERSION, "problem": problem, "runs": content}
    write_atomically(path, json.dumps(stored))
    write_csv(folder / "sweep.csv", sweep.points())
    write_latex(folder / "sweep.tex", [sweep.table()])
    for name, figure in figures.items():
        save_for_print(figure, folder, name)
    return sweep.table()


def _as_json(value: object) -> Any:
    return json.loads(json.dumps(value, default=str))


def _by_point(runs: Iterable[SweptRun]) -> dict[object, SweptRun]:
    return {(run.policy, str(value), run.seed): (value, run) for value, run in runs}


def _changed_policies(earlier: list[SweptRun], later: list[SweptRun]) -> set[str]:
    """Return the policies whose settings or metrics differ from those of their earlier runs.

    One line of a figure must not join runs of both kinds.
    """

    def method(run: Result) -> object:
        return (run.specification or {}).get("method")

    again = _by_point(later)
    by_policy = grouped((run for _, run in later), lambda run: run.policy)
    return {
        run.policy
        for point, (_, run) in _by_point(earlier).items()
        if method(run) not in map(method, by_policy.get(run.policy, [run]))
        or (point in again and not same_figures(run, again[point][1]))
    }


def _set_aside(folder: Path) -> None:
    """Move the files of the folder's sweep, if it has one, into a folder of their own."""
    import pandas as pd  # pandas is slow to import.

    if not (folder / "sweep.csv").exists():
        return
    metrics = pd.read_csv(folder / "sweep.csv", dtype=str, keep_default_na=False)["metric"]
    stems = set(map(as_file_name, [*metrics, *("own_" + metrics), *_OTHER_FIGURES]))
    aside = superseded_path(folder / "sweep")
    aside.mkdir()
    warn(f"this sweep differs from the one in {folder}, whose files move to {aside}")
    for path in list(folder.iterdir()):
        if path.name in _OUTPUTS or (
            path.suffix in (".png", ".pdf") and path.stem.lower() in stems
        ):
            path.rename(aside / path.name)


class _Line(Row):
    """A row of a sweep. It is never incomplete, but is marked if its code was edited in a run."""

    shortfalls = ""

    @cached_property
    def marks(self) -> str:
        is_edited = any(run.edited for run in self.runs)
        return marks_text([super().marks, "code saved during the run" * is_edited])


class Sweep:
    """The means of a sweep's runs over their seeds, with Student's t intervals.

    If a policy that does not learn has only one seed, its interval is over the episodes. A policy
    with only one training has no interval, because nothing shows how its trainings vary.
    """

    def __init__(self, setting: str, runs: Sequence[SweptRun], rows: Rows | None = None) -> None:
        self._setting = setting
        self._values = {str(value): value for value, _ in runs}
        self._runs: dict[str, dict[str, list[Result]]] = {run.policy: {} for _, run in runs}
        for value, run in sorted(runs, key=lambda one: one[1].seed):
            self._runs[run.policy].setdefault(str(value), []).append(run)
        self._results = [run for _, run in runs]
        self._first = self._results[0]
        names = chosen_rows(rows or list(self._runs), [(x, x) for x in self._runs])
        self._rows = {policy: self._row(policy, name) for policy, name in names.items()}
        lines = [
            {str([run.metrics for run in x]) for x in one.values()} for one in self._runs.values()
        ]
        if max(map(len, self._runs.values())) > 1 and max(map(len, lines)) == 1:
            warn(f"{setting} had no effect: every value gave the same figures")
        for difference in differences(self._results):
            warn(difference)

    def _row(self, policy: str, name: str | None = None) -> Row:
        runs = [run for point in self._runs[policy].values() for run in point]
        # A sweep of the problem is meant to leave the tracks' tasks, and takes only a track's
        # interface, reward and budget. Such a line claims no track, and so needs no mark.
        if any(OTHER_TASK in run.off_track for run in runs):
            runs = [replace(run, asked_track=None, track=OPEN, off_track=()) for run in runs]
        elif len({run.asked_track for run in runs}) > 1:
            runs = [replace(run, asked_track=None) for run in runs]
        return _Line(runs, name)

    def _at(self, policy: str, value: object) -> list[Result]:
        return self._runs[policy].get(str(value), [])

    def estimate(self, policy: str, value: object, metric: str) -> Estimate:
        """Return a metric's mean at one value, over the seeds that all rows shown there share."""
        shown = [{run.seed for run in self._at(name, value)} for name in self._rows]
        runs = self._at(policy, value)
        runs = [run for run in runs if all(run.seed in x for x in shown if x)] or runs
        return self._mean(runs, metric)

    def _mean(self, runs: Sequence[Result], metric: str) -> Estimate:
        if len(runs) == 1 and metric in runs[0].metrics:
            found = runs[0].estimate(metric)
        else:
            means = [run.metrics.get(metric, np.nan) for run in runs]
            found = student_estimate(means, (runs or self._results)[0].limits(metric))
        return _over_trainings(found, runs)

    def lead(self, policy: str, value: object, metric: str) -> Estimate:
        """Return the lead over the first policy, on the seeds and drops that the two share."""
        ours = self._at(policy, value)
        theirs = {run.seed: run for run in self._at(self._first.policy, value)}
        leads = [
            run.metrics.get(metric, np.nan) - theirs[run.seed].metrics.get(metric, np.nan)
            for run in ours
            if run.seed in theirs
        ]
        low, high = ours[0].limits(metric)
        found = student_estimate(leads, (low - high, high - low))
        return _over_trainings(_over_trainings(found, ours), list(theirs.values()))

    def table(self) -> Table:
        """Return a table of the ranking metric at each value, and of how each row was trained."""
        metric = self._first.metric
        rows = list(self._rows.values())
        columns = [("policy", [row.label for row in rows])]
        for value in self._values:
            found = [self.estimate(policy, value, metric) for policy in self._rows]
            means = [one["mean"] for one in found]
            cells = with_best(list(map(format_estimate, found)), means, self._first.lower_is_better)
            columns.append((f"{self._setting}={value}", cells))
        if any(mean_bytes(row.runs) is not None for row in rows):
            sent = ([uploaded_mb(self._at(p, x)) for x in self._values] for p in self._rows)
            columns.append(("MB uploaded at each", list(map("; ".join, sent))))
        columns += described(rows).items()
        return Table.of_columns(f"{metric}: mean [95% interval]", columns)

    def points(self) -> list[dict[str, object]]:
        """Return a CSV row for each policy, value and metric, with the mean over all its seeds."""
        rows: list[dict[str, object]] = []
        for policy, line in self._runs.items():
            marks = self._row(policy).marks
            for value, runs in line.items():
                first = runs[0]
                facts = {
                    "lead_over": self._first.policy,
                    "seeds": len(runs),
                    "episodes": first.episodes,
                    "marks": marks,
                    "bytes_uploaded": mean_bytes(runs),
                    "trained_on": first.trained_on,
                    "track": first.track,
                    "reward": first.reward,
                    "interface": first.interface,
                    "wrappers": ", ".join(first.wrappers),
                    "training_steps": known_steps(first),
                }
                rows += [
                    {"policy": policy, "setting": self._setting}
                    | {"value": self._values[value], "metric": metric}
                    | self._mean(runs, metric)
                    | {f"lead_{key}": x for key, x in self.lead(policy, value, metric).items()}
                    | facts
                    for metric in first.metrics
                ]
        return rows

    def figures(self) -> dict[str, Figure]:
        """Draw the main metrics, a mixed fleet's sides, the bytes and the curves, by file name."""
        ranking = self._first.metric
        labels = {ranking: in_words(ranking)}
        labels |= {name: label for run in self._results for name, label in run.labels.items()}
        own = {name: None for run in self._results for name in run.own_metrics}
        files = free_names(own, [*labels.keys() - own, *_OTHER_FIGURES], as_file_name)
        figures = {files.get(x, x): self._chart(label, {x: ""}) for x, label in labels.items()}
        whole = of_whole_road(ranking)
        if self._setting == "share" and MINE + whole in self._first.metrics:
            sides = {MINE + whole: ": mine", OTHERS + whole: ": the others"}
            figures[_SIDES_FILE] = self._chart(labels.get(whole, in_words(whole)), sides)
        if mean_bytes(self._results) is not None:
            lines = []
            for index, (policy, row) in enumerate(self._rows.items()):
                sent = {x: mean_bytes(runs) for x, runs in self._runs[policy].items()}
                sent_mb = {x: count / 1e6 for x, count in sent.items() if count is not None}
                if sent_mb:
                    y = as_arrays(self.estimate(policy, x, ranking) for x in sent_mb)
                    lines.append(Line(row.label, list(sent_mb.values()), y, series_style(index)))
            figures[_BYTES_FILE] = line_chart([Panel("MB uploaded", labels[ranking], lines)])
        if any(run.curve for run in self._results):
            figures[_CURVES_FILE] = self._curves(ranking, labels[ranking])
            by_value = grouped(self._results, lambda run: run.task).values()
            if all(len({run.return_settings for run in runs}) == 1 for runs in by_value):
                figures[_RETURNS_FILE] = self._curves(RETURN, RETURN)
        return figures

    def _curves(self, metric: str, y_label: str) -> Figure:
        """Draw the learning curves, in a panel for each value. A row without one is a flat line."""
        panels: dict[str, list[Line]] = {}
        for value in self._values:
            lines = panels[f"{self._setting}={value}"] = []
            for index, (policy, row) in enumerate(self._rows.items()):
                if runs := self._at(policy, value):
                    style = series_style(index)
                    mean = as_arrays([self.estimate(policy, value, metric)])[0]
                    level = Line(row.label, None, mean, style)
                    lines.append(learning_curve(row.label, runs, metric, style) or level)
        return training_chart(panels, self._first.step_name, y_label)

    def _chart(self, y_label: str, metrics: Mapping[str, str]) -> Figure:
        """Draw a line for each policy and metric. `metrics` maps each to the end of its label."""
        numbers = _as_numbers(self._values)
        places = numbers or {text: place for place, text in enumerate(self._values)}
        lines = []
        for index, (policy, row) in enumerate(self._rows.items()):
            shift = 0 if numbers else _ROWS_WIDTH * ((index + 0.5) / len(self._rows) - 0.5)
            its = {value: x + shift for value, x in places.items() if value in self._runs[policy]}
            for (metric, whose), dashes in zip(metrics.items(), ("-", "--"), strict=False):
                style = series_style(index)
                if whose or not numbers:
                    style["linestyle"] = dashes if whose else ""
                y = as_arrays(self.estimate(policy, value, metric) for value in its)
                lines.append(Line(row.label + whose, list(its.values()), y, style))
        figure = line_chart([Panel(in_words(self._setting), y_label, lines)])
        values = (self._values[text] for text in places)
        ticks = [f"{value:g}" if type(value) in (int, float) else str(value) for value in values]
        figure.axes[0].set_xticks(list(places.values()), ticks, parse_math=False)
        return figure


def _as_numbers(values: Mapping[str, Any]) -> dict[str, float]:
    """Map each value's text to a number, in rising order.

    This works for numbers and for names such as "6 dB". For any other values the result is empty.
    """
    numbers = dict(values)
    if not all(type(value) in (int, float) for value in values.values()):
        pieces = {text: _NUMBER.split(text) for text in values}
        if {len(x) for x in pieces.values()} != {3}:
            return {}
        if len({(before, after) for before, _, after in pieces.values()}) > 1:
            return {}
        numbers = {text: float(number) for text, (_, number, _) in pieces.items()}
    return dict(sorted(numbers.items(), key=lambda item: item[1]))


def _over_trainings(estimate: Estimate, runs: Sequence[Result]) -> Estimate:
    """Return the estimate, but without its interval if the runs all come from one training."""
    trainings = {run.training_id or run.seed for run in runs if run.training_steps}
    if len(trainings) == 1:
        return Estimate(mean=estimate["mean"], ci_low=None, ci_high=None)
    return estimate
