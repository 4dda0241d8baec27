"""The report's two charts, each with a panel for every task."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..charts import Figure, new_chart
from .leaderboard import Leaderboard
from .statistics import interquartile_mean

_MARKERS = "osD^v<>PX*hp"


def capacity_against_satisfied_rate(board: Leaderboard) -> Figure:
    """Up and to the right is better."""
    figure, entries = _panels(board, "satisfied rate", "sum capacity (bit/s/Hz)")
    for axes, policy, task, style in entries:
        x, y = (
            np.array(list(board.estimates[policy, task, metric].values()), float)
            for metric in ("satisfied_rate", "sum_capacity")
        )
        x_error, y_error = (abs(estimate[1:, None] - estimate[0]) for estimate in (x, y))
        axes.errorbar(x[0], y[0], y_error, x_error, ms=7, alpha=0.85, **style)
        axes.set_xlim(-0.03, 1.03)
    return figure


def learning_curves(board: Leaderboard) -> Figure:
    """Score against the share of each learner's own budget; the others are level lines."""
    figure, entries = _panels(board, "share of the learner's training", "score")
    for axes, policy, task, style in entries:
        runs = board.runs[policy, task]
        steps = sorted(set.intersection(*(set(run.curve) for run in runs)))
        if steps and steps[-1] > 0:
            points = [interquartile_mean([[run.curve[s]["score"] for run in runs]]) for s in steps]
            mean, low, high = np.array([list(point.values()) for point in points], float).T
            axes.plot(np.divide(steps, steps[-1]), mean, ms=4, **style)
            axes.fill_between(np.divide(steps, steps[-1]), low, high, color=style["c"], alpha=0.15)
        else:
            level = board.estimates[policy, task, "score"]["mean"]
            axes.plot((0, 1), (level, level), ls="--", lw=0.9, ms=4, markevery=[0], **style)
    return figure


def _panels(board: Leaderboard, x_label: str, y_label: str) -> tuple[Figure, Iterator[Any]]:
    columns = min(len(board.tasks), 3)
    figure, panels = new_chart(
        -(-len(board.tasks) // columns), columns, (4.0 if columns > 1 else 6, 3.7)
    )
    styles = {
        policy: {"c": f"C{index % 10}", "marker": _MARKERS[index % len(_MARKERS)]}
        for index, policy in enumerate(board.policies)
    }
    for axes, task in zip(panels, board.tasks, strict=False):
        axes.set(xlabel=x_label, ylabel=y_label)
        axes.set_title(task, parse_math=False)
    for axes in panels[len(board.tasks) :]:
        axes.set_visible(False)
    handles = [panels[0].plot([], [], ls="", **style)[0] for style in styles.values()]
    labels = [f" {board.label(policy)}" for policy in styles]  # a leading _ would hide one
    legend = figure.legend(
        handles, labels, loc="outside lower center", ncols=columns + 1, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure, (
        (panels[board.tasks.index(task)], policy, task, styles[policy])
        for policy, task in board.runs
    )
