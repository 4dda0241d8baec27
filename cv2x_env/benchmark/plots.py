"""A report section's charts, each with a panel for each of some tasks."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ..core.charts import Figure, Line, Panel, Style, in_words, line_chart, series_style
from .leaderboard import Section
from .report_rows import known_steps
from .results import BYTES_KEY, Result
from .statistics import as_arrays, student_estimate

_WIDE_RANGE = 30  # Budgets that differ by more than this factor go on a log axis.
_Point = list[dict[str, float]]  # A point holds each run's metrics at one time.


def _series(
    section: Section, task: str, policies: Sequence[str] = ()
) -> Iterator[tuple[str, list[Result], Style]]:
    """Yield the label, runs and style of each policy that is drawn on a task."""
    among_published = any(run.published for run in section.results)
    for index, policy in enumerate(policies or section.drawn):
        style = series_style(index)
        if among_published and policy in section.newcomers:
            style |= {"linewidth": 2, "zorder": 4}
        if runs := section.runs.get((policy, task)):
            yield section.rows[policy].label, runs, style


def _shared_steps(runs: Sequence[Result]) -> list[int]:
    return sorted(set.intersection(*(set(run.curve) for run in runs)))


def _scores(points: Sequence[_Point], run: Result, metric: str) -> np.ndarray:
    """Return a metric's mean and the ends of its interval at each point, as (3, points)."""
    values = ([one.get(metric, np.nan) for one in point] for point in points)
    return as_arrays(student_estimate(one, run.limits(metric)) for one in values)


def _label(section: Section, metric: str) -> str:
    return section.first.labels.get(metric, in_words(metric))


def trade_off(section: Section, tasks: Sequence[str]) -> Figure:
    """Draw the last two of the environment's main metrics against each other."""
    (y_metric, y_label), (x_metric, x_label) = (list(section.first.labels.items()) * 2)[-2:]
    panels = []
    for task in tasks:
        lines = []
        for label, runs, style in _series(section, task):
            found = (section.estimates[runs[0].row, task, one] for one in (x_metric, y_metric))
            x, y = as_arrays(found).T
            lines += [
                Line(label, x[:1], y[:, None], style | {"linestyle": "", "markersize": 5}),
                Line(None, x[1:], y[[0, 0]], style | {"linestyle": "-", "marker": "|"}),
            ]
        panels.append(Panel(x_label, y_label, lines, task))
    return line_chart(panels)


def learning_curves(
    section: Section, tasks: Sequence[str], metric: str = "", policies: Sequence[str] = ()
) -> Figure:
    """Draw a metric, by default the ranking one, against the steps of training.

    A policy that does not learn, or does not state its steps, is a horizontal line.
    """
    metric = metric or section.first.metric
    panels: dict[str, list[Line]] = {task: [] for task in tasks}
    for task, lines in panels.items():
        for label, runs, style in _series(section, task, policies):
            first = runs[0]
            if (first.row, task, metric) not in section.estimates:
                continue
            level = section.estimates[first.row, task, metric]["mean"]
            if curve := learning_curve(label, runs, metric, style):
                lines.append(curve)
            elif level is not None:
                is_users = first.row in section.newcomers
                steps = [first.training_steps] if is_users and first.stated_steps else None
                note = ", steps not stated" * (is_users and known_steps(first) is None)
                lines.append(Line(label + note, steps, [level], style))
    return training_chart(panels, section.first.step_name, _label(section, metric))


def learning_curve(label: str, runs: Sequence[Result], metric: str, style: Style) -> Line | None:
    """Return a line for the mean of these runs' learning curves, or None if they have none."""
    steps = [step for step in _shared_steps(runs) if step]
    if not steps:
        return None
    points = [[run.curve[step] for run in runs] for step in steps]
    return Line(label, steps, _scores(points, runs[0], metric), style, band=True)


def training_chart(titled: Mapping[str, list[Line]], step_name: str, y_label: str) -> Figure:
    """Draw a panel for each title, with its lines against the steps of training."""
    panels = []
    spans = []
    for title, lines in titled.items():
        spans.append([x for line in lines if line.x is not None for x in np.ravel(line.x)])
        panels.append(Panel(f"{step_name} of training" if spans[-1] else "", y_label, lines, title))
    figure = line_chart(panels)
    for axes, steps in zip(figure.axes, spans, strict=True):
        if not steps:
            axes.set_xticks([])
        elif max(steps) > _WIDE_RANGE * min(steps):
            axes.set_xscale("log")
        else:
            axes.set_xlim(0, 1.08 * max(steps))
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.locator_params(axis="x", nbins=3)
    return figure


def against_bytes(section: Section, tasks: Sequence[str]) -> Figure:
    """Draw the ranking metric against the bytes uploaded, for the policies that state them."""
    metric = section.first.metric
    panels = []
    for task in tasks:
        lines = []
        for label, runs, style in _series(section, task):
            if any(run.bytes_uploaded is None for run in runs):
                continue
            points = [[run.curve[step] for run in runs] for step in _shared_steps(runs)]
            if not (points and all(BYTES_KEY in one for point in points for one in point)):
                points = [[run.metrics | {BYTES_KEY: run.bytes_uploaded or 0} for run in runs]]
            sent_mb = [np.mean([one[BYTES_KEY] for one in point]) / 1e6 for point in points]
            lines.append(Line(label, sent_mb, _scores(points, runs[0], metric), style))
        panels.append(Panel("MB uploaded", _label(section, metric), lines, task))
    return line_chart(panels)
