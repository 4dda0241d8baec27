"""A report section's two charts, each with a panel for every task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core.charts import Figure, add_legend, new_chart, plain_labels, series_style
from .leaderboard import Leaderboard
from .statistics import interquartile_mean

_WIDE_RANGE = 30  # budgets that differ by more than this factor go on a log axis


def trade_off(board: Leaderboard) -> Figure:
    """The world's last two metrics against each other."""
    shown = list(board.first.labels.items())
    (y_metric, y_label), (x_metric, x_label) = (shown * 2)[-2:]
    figure, entries = _panels(board, x_label, y_label)
    for axes, policy, task, style in entries:
        x, y = (
            np.array(list(board.estimates[policy, task, metric].values()), float)
            for metric in (x_metric, y_metric)
        )
        x_error, y_error = (abs(estimate[1:, None] - estimate[0]) for estimate in (x, y))
        axes.errorbar(x[0], y[0], y_error, x_error, ms=7, alpha=0.85, **style)
    return figure


capacity_against_satisfied_rate = trade_off


def learning_curves(board: Leaderboard) -> Figure:
    """The ranking metric against steps of training; a policy without a curve is a level line."""
    metric = board.first.metric
    figure, entries = _panels(board, f"{board.first.step_name} of training", metric)
    spans: dict[Any, list[int]] = {}
    for axes, policy, task, style in entries:
        runs = board.runs[policy, task]
        steps = sorted(set.intersection(*(set(run.curve) for run in runs)) - {0})
        spans.setdefault(axes, []).extend(steps)
        if steps:
            points = [interquartile_mean([[run.curve[s][metric] for run in runs]]) for s in steps]
            mean, low, high = np.array([list(point.values()) for point in points], float).T
            axes.plot(steps, mean, ms=4, zorder=3, **style)
            axes.fill_between(steps, low, high, color=style["color"], alpha=0.15, lw=0)
        elif (level := board.estimates[policy, task, metric]["mean"]) is not None:
            axes.axhline(level, ls="--", lw=0.9, ms=5, markevery=[1], clip_on=False, **style)
    for axes, steps in spans.items():
        if not steps:
            axes.set(xticks=[], xlabel="")
        elif max(steps) > _WIDE_RANGE * min(steps):
            axes.set_xscale("log")
        else:
            axes.set_xlim(left=0)
            axes.xaxis.set_major_formatter("{x:,.0f}")
            axes.locator_params(axis="x", nbins=4)
    return figure


def _panels(board: Leaderboard, x_label: str, y_label: str) -> tuple[Figure, Iterator[Any]]:
    columns = min(len(board.tasks), 3)
    figure, panels = new_chart(
        -(-len(board.tasks) // columns), columns, (4.0 if columns > 1 else 6, 4.0)
    )
    styles = {policy: series_style(index) for index, policy in enumerate(board.policies)}
    for axes, task in zip(panels, board.tasks, strict=False):
        plain_labels(axes, x_label, y_label, task)
    for axes in panels[len(board.tasks) :]:
        axes.set_visible(False)
    add_legend(
        figure, {board.label(policy): style for policy, style in styles.items()}, columns + 1
    )
    return figure, (
        (panels[board.tasks.index(task)], policy, task, styles[policy])
        for policy, task in board.runs
    )
