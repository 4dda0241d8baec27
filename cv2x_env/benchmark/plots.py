"""A report section's two charts, each with a panel for every task or for some."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..core.charts import (
    Axes,
    Figure,
    Style,
    add_legend,
    in_words,
    new_chart,
    plain_labels,
    series_style,
)
from ..moved import old_names
from .leaderboard import Leaderboard
from .results import BYTES_KEY, Result
from .statistics import interquartile_mean, within

_WIDE_RANGE = 30  # budgets that differ by more than this factor go on a log axis


def trade_off(board: Leaderboard, tasks: Sequence[str] = ()) -> Figure:
    """The world's last two metrics against each other."""
    shown = list(board.first.labels.items())
    (y_metric, y_label), (x_metric, x_label) = (shown * 2)[-2:]
    figure, entries = _panels(board, tasks, x_label, y_label, linestyle="", markersize=5)
    for axes, policy, task, style in entries:
        x, y = (
            np.array(list(board.estimates[policy, task, metric].values()), float)
            for metric in (x_metric, y_metric)
        )
        x_error, y_error = (abs(estimate[1:, None] - estimate[0]) for estimate in (x, y))
        axes.errorbar(x[0], y[0], y_error, x_error, alpha=0.85, **style)
    return figure


__getattr__ = old_names(__name__)


def learning_curves(board: Leaderboard, tasks: Sequence[str] = ()) -> Figure:
    """The ranking metric against steps of training; a rule without a curve is a level line."""
    metric = board.first.metric
    y_label = board.first.labels.get(metric, in_words(metric))
    figure, entries = _panels(board, tasks, f"{board.first.step_name} of training", y_label)
    spans: dict[Axes, list[int]] = {}
    for axes, policy, task, style in entries:
        runs = board.runs[policy, task]
        steps = sorted(set.intersection(*(set(run.curve) for run in runs)) - {0})
        spans.setdefault(axes, []).extend(steps)
        if steps:
            scores = ([run.curve[step][metric] for run in runs] for step in steps)
            points = [within(interquartile_mean([one]), runs[0].limits(metric)) for one in scores]
            mean, low, high = np.array([list(point.values()) for point in points], float).T
            axes.plot(steps, mean, **style)
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, lw=0)
        elif (level := board.estimates[policy, task, metric]["mean"]) is not None:
            if runs[0].stated_steps and policy in board.newcomers:  # it learnt, so it is no level
                axes.plot(runs[0].stated_steps, level, **style)
                spans[axes].append(runs[0].stated_steps)
            else:
                axes.axhline(level, markevery=[1], clip_on=False, **style)
    for axes, steps in spans.items():
        if not steps:
            axes.set(xticks=[], xlabel="")
        elif max(steps) > _WIDE_RANGE * min(steps):
            axes.set_xscale("log")
        else:
            axes.set_xlim(0, 1.08 * max(steps))
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.locator_params(axis="x", nbins=3)
    return figure


def _with_bytes(board: Leaderboard) -> list[Result]:
    return [run for run in board.results if run.bytes_uploaded is not None]


def tasks_with_bytes(board: Leaderboard) -> list[str]:
    """Those on which a policy states the bytes that it uploaded."""
    return [task for task in board.tasks if any(run.task == task for run in _with_bytes(board))]


def against_bytes(board: Leaderboard, tasks: Sequence[str] = ()) -> Figure:
    """The ranking metric against the bytes uploaded so far, for the policies that state them."""
    metric, stating = board.first.metric, {run.policy for run in _with_bytes(board)}
    y_label = board.first.labels.get(metric, in_words(metric))
    tasks = tasks or tasks_with_bytes(board)
    figure, entries = _panels(board, tasks, "MB uploaded", y_label, only=stating)
    for axes, policy, task, style in entries:
        runs = board.runs[policy, task]
        steps = sorted(set.intersection(*(set(run.curve) for run in runs)))
        points = [[run.curve[step] for run in runs] for step in steps]
        if not (points and all(BYTES_KEY in one for point in points for one in point)):
            points = [[run.metrics | {BYTES_KEY: run.bytes_uploaded or 0} for run in runs]]
        sent_mb = [np.mean([one[BYTES_KEY] for one in point]) / 1e6 for point in points]
        scores = (interquartile_mean([[one[metric] for one in point]]) for point in points)
        mean, low, high = np.array(
            [list(within(x, runs[0].limits(metric)).values()) for x in scores], float
        ).T
        axes.errorbar(sent_mb, mean, abs(np.array([low, high]) - mean), elinewidth=0.5, **style)
    return figure


def _panels(
    board: Leaderboard,
    tasks: Sequence[str],
    x_label: str,
    y_label: str,
    only: Collection[str] | None = None,
    **look: object,
) -> tuple[Figure, Iterator[tuple[Axes, str, str, Style]]]:
    tasks = list(tasks or board.tasks)
    columns = min(len(tasks), 3)
    figure, panels = new_chart(-(-len(tasks) // columns), columns)
    # Among published rows, a user's own are thick and on top.
    stands_out = {"linewidth": 2, "zorder": 4} if board.published else {}
    styles = {
        policy: series_style(index) | (stands_out if policy in board.newcomers else {}) | look
        for index, policy in enumerate(board.drawn)
        if any((policy, task) in board.runs for task in tasks) and (only is None or policy in only)
    }
    for axes, task in zip(panels, tasks, strict=False):
        plain_labels(axes, x_label, y_label, task)
    for axes in panels[len(tasks) :]:
        axes.set_visible(False)
    if styles:
        add_legend(figure, {board.label(policy): style for policy, style in styles.items()})
    return figure, (
        (panels[tasks.index(task)], policy, task, styles[policy])
        for policy, task in board.runs
        if policy in styles and task in tasks
    )
