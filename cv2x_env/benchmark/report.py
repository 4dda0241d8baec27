"""Writing a leaderboard in every format."""

import base64
import json
import math
from pathlib import Path
from typing import Any

from ..charts import chart_bytes
from ..envs.front import ENV_ID
from ..files import PathLike, write_atomically, write_csv
from .leaderboard import Leaderboard
from .markup import html_table, latex_table, markdown_table
from .plots import capacity_against_satisfied_rate, learning_curves
from .results import Result

_METHOD = (
    "Made by cv2x benchmark. Run s of every policy is judged on the same evaluation worlds, which "
    "no training run meets. Intervals resample the runs within each task. A policy marked "
    "centralized sees every large-scale gain; the others see only their own observations."
)
_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:80rem;margin:2rem auto;padding:0 1rem}"
    "table{border-collapse:collapse;font-size:13px}img{max-width:100%}"
    "td,th{padding:.3rem .6rem;border-bottom:1px solid #ddd;text-align:right}"
    "td:first-child,th:first-child{text-align:left}"
)


def write_report(board: Leaderboard, folder: PathLike) -> None:
    """Write the CSV files, the Markdown and LaTeX tables, the HTML page and marl-eval's JSON."""
    folder, tables = Path(folder), board.tables()
    markdown, page = [markdown_table(t) for t in tables], [html_table(t) for t in tables]
    for title, chart in (
        ("Learning curves", learning_curves),
        ("Capacity against satisfied rate", capacity_against_satisfied_rate),
    ):
        image, name = chart_bytes(chart(board)), f"{chart.__name__}.png"
        write_atomically(folder / name, image)
        markdown.insert(2, f"## {title}\n\n![{title}]({name})\n")
        source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
        page.insert(2, f'<h2>{title}</h2>\n<img alt="{title}" src="{source}">\n')
    write_atomically(
        folder / "leaderboard.md", "\n".join([f"# Leaderboard\n\n{_METHOD}\n", *markdown])
    )
    write_atomically(folder / "leaderboard.tex", "\n".join(map(latex_table, tables)))
    write_atomically(
        folder / "report.html",
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>cv2x-env leaderboard</title>'
        f"<style>{_STYLE}</style>\n<h1>Leaderboard</h1><p>{_METHOD}</p>\n{''.join(page)}</html>\n",
    )
    write_atomically(folder / "marl_eval.json", json.dumps(marl_eval_data(board)) + "\n")
    _write_csv_files(board, folder)


def _write_csv_files(board: Leaderboard, folder: Path) -> None:
    described = (
        "policy",
        "centralized",
        "task",
        "task_version",
        "seed",
        "episodes",
        "training_steps",
    )
    runs = (run for runs in board.runs.values() for run in runs)
    write_csv(
        folder / "runs.csv", [{n: getattr(r, n) for n in described} | r.metrics for r in runs]
    )
    summary = ("policy", "task", "metric", "interquartile_mean", "ci_low", "ci_high")
    improvement = ("policy", "rival", "probability", "ci_low", "ci_high")
    for name, columns, estimates in (
        ("summary.csv", summary, board.estimates.items()),
        ("improvement.csv", improvement, board.improvements.items()),
    ):
        rows = [
            dict(zip(columns, (*key, *value.values()), strict=True)) for key, value in estimates
        ]
        write_csv(folder / name, rows)


def marl_eval_data(board: Leaderboard) -> dict[str, Any]:
    """Environment > task > algorithm > run > steps and `absolute_metrics`.

    marl-eval needs equally many steps in every run, so a shorter curve repeats its last point.
    It needs the same metrics at every step too, so one that is undefined anywhere is left out.
    """
    every_run = [run for runs in board.runs.values() for run in runs]
    length = max(max(len(run.curve), 1) for run in every_run)
    figures = [point for run in every_run for point in (run.metrics, *run.curve.values())]
    names = [n for n in figures[0] if not any(math.isnan(f.get(n, math.nan)) for f in figures)]

    def lists(metrics: dict[str, float]) -> dict[str, list[float]]:
        return {name: [metrics[name]] for name in names}

    def steps_of(run: Result) -> dict[str, Any]:
        points = sorted(run.curve.items()) or [(0, run.metrics)]
        points += points[-1:] * (length - len(points))
        steps: dict[str, Any] = {
            f"step_{number}": {"step_count": count, **lists(metrics)}
            for number, (count, metrics) in enumerate(points, start=1)
        }
        return steps | {"absolute_metrics": lists(run.metrics)}

    tasks: dict[str, Any] = {task: {} for task in board.tasks}
    for (policy, task), runs in board.runs.items():
        tasks[task][policy] = {f"seed_{run.seed}": steps_of(run) for run in runs}
    return {ENV_ID: tasks}
