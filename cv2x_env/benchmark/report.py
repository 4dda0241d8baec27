"""Writing a leaderboard in every format."""

import base64
import html
import json
import math
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.files import PathLike, write_atomically, write_csv
from .evaluation import Evaluation
from .leaderboard import Leaderboard, Section
from .markup import html_table, markdown_table, markdown_text, write_latex
from .merging import differences, grouped, is_any_lost, row_key, still_standing
from .own_metrics import free_names
from .report_outputs import FIGURES, LATEX, check_outputs, superseded_path
from .report_rows import Row, known_steps
from .results import BUNDLE_NAME, Result, Stored, read_results, write_bundle
from .statistics import Estimate
from .tables import Rows, Table

if TYPE_CHECKING:
    from pandas import DataFrame

_OUTPUTS = {
    BUNDLE_NAME: r'\{\s*"format_version": \d+,\s*"results"',
    "leaderboard.md": "# Leaderboard\n\n(Higher is better|Made by)",
    "leaderboard.tex": LATEX,
    "report.html": "(?s).*<title>cv2x-env",
    "runs.csv": "policy,centralized,",
    "summary.csv": "policy,task,metric,",
    "improvement.csv": "policy,rival,",
    "marl_eval.json": r'\{"[^"]+-v\d+": ',
    "learning_curves*" + FIGURES: None,
    "capacity_against_satisfied_rate*" + FIGURES: None,
    "against_bytes*" + FIGURES: None,
}
_OVERVIEW = (
    "Higher is better, unless a table says otherwise. A policy marked centralized knows what no "
    "vehicle could, and one marked communicating hears from its neighbours. These first tables "
    "have the policies that ran on every task of a suite; all others, and the intervals, follow."
)
_METHOD = (
    "Made by cv2x benchmark. Run s of every policy meets the same evaluation drops, which no "
    "training run meets. Intervals are over the runs within each task, by Student's t under 30 "
    "runs. Those of a policy marked one training show how the drops vary, and not how training "
    "does. A policy marked centralized gets the snapshot, or has a wrapper that read what no agent "
    "could know; its rows keep their true order. Other marks name its interface and wrappers. "
    "The reward, and how long and where it trained, are as each policy states them."
)
_ENFORCED = {
    True: "Enforced: a policy not marked centralized read nothing but what its agents could know, "
    "and its rows were shuffled across many instances, so neither a row's place nor its neighbours "
    "told it anything. Not enforced: that it did not rebuild the drops on purpose, from their "
    "seeds or by matching rows.",
    False: "Enforced: a policy not marked centralized read nothing but what the agents could know. "
    "Not enforced: it knew each agent's "
    "index, and could read the other agents' rows.",
}
_SOME_DRAWN = "The figures leave some published rows out. The option --rows chooses others."
_MOST_MARL_EVAL_STEPS = 100
_STYLE = (
    "body{font:15px system-ui,sans-serif;max-width:80rem;margin:2rem auto;padding:0 1rem}"
    "table{border-collapse:collapse;font-size:13px}img{max-width:100%}"
    "td,th{padding:.3rem .6rem;border-bottom:1px solid #ddd;text-align:right}"
    "td:first-child,th:first-child{text-align:left}"
)


class _Heading(NamedTuple):
    text: str
    level: int = 2


_Block = _Heading | str | Table | Path  # a string is a paragraph, and a path a picture


def check_report_folder(folder: PathLike) -> None:
    """Raise if a report cannot be written there, or would replace a file that is no report's."""
    check_outputs(folder, _OUTPUTS)
    _earlier_results(Path(folder))


def _earlier_results(folder: Path) -> list[Result]:
    return read_results(folder / BUNDLE_NAME) if (folder / BUNDLE_NAME).exists() else []


def write_report(
    board: Iterable[Evaluation | Result], folder: PathLike, rows: Rows | None = None
) -> Leaderboard:
    """Write the tables, the figures, an HTML page, CSV files and marl-eval's JSON.

    A report that is already in the folder is added to. Where the new results contradict one of its
    rows, they take its place, and the earlier `results.json` is kept in `superseded/`.

    Args:
        board: What `evaluate` returned, for any policies, tasks and seeds.
        folder: Where the files go. It is made if need be.
        rows: The policies that tables and figures show; a mapping gives each a label. The data
            files always hold all.

    Returns:
        What the tables were made from.

    Raises:
        ValueError: If results cannot stand in one table, `rows` names an unknown policy, or the
            report would replace a file that is no part of a report.
    """
    folder = Path(folder)
    check_outputs(folder, _OUTPUTS)
    results = [one if isinstance(one, Result) else one.result for one in board]
    earlier = _earlier_results(folder)
    results += still_standing(earlier, results)
    whole = Leaderboard(results)
    shown = whole if rows is None else Leaderboard(whole.results, rows)
    if is_any_lost(earlier, whole.results):
        shutil.copy(folder / BUNDLE_NAME, superseded_path(folder / BUNDLE_NAME))
    write_bundle(whole.results, folder / BUNDLE_NAME)
    write_atomically(folder / "marl_eval.json", json.dumps(marl_eval_data(whole.results)) + "\n")
    _write_csv_files(whole, folder)
    _write_pages(shown, folder)
    return shown


def _write_pages(board: Leaderboard, folder: Path) -> None:
    overviews = [one.overview() for one in board.sections if not one.kind.is_ablation]
    overviews = [table for table in overviews if table.rows]
    notes = [f"{difference}." for difference in differences(board.results)]
    blocks: list[_Block] = [_Heading("Leaderboard", 1), _OVERVIEW, *notes, *overviews]
    blocks += [_Heading("Method"), _METHOD]
    every_table = list(overviews)
    for number, section in enumerate(board.sections):
        first = section.first
        tables = section.tables()
        every_table += tables
        blocks += [_Heading(section.title), _ENFORCED[first.anonymous]]
        if section.kind.is_ablation:
            blocks.append(tables[0])
            continue
        suite = re.sub(r"[^a-z0-9]", "", first.suite)[:40]
        suffix = f"_{number}_{suite}" if len(board.sections) > 1 else ""
        blocks += [*tables[:2], *_write_figures(section, folder, suffix), *tables[2:]]
    markdown, page = zip(*map(_marked_up, blocks), strict=True)
    write_atomically(folder / "leaderboard.md", "\n".join(markdown))
    write_latex(folder / "leaderboard.tex", every_table)
    write_atomically(
        folder / "report.html",
        '<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>cv2x-env leaderboard</title>'
        f"<style>{_STYLE}</style>\n{''.join(page)}</html>\n",
    )


def _marked_up(block: _Block) -> tuple[str, str]:
    """A part of the page in Markdown and in HTML."""
    if isinstance(block, Table):
        return markdown_table(block, 3), html_table(block)
    if isinstance(block, _Heading):
        text, level = block
        return (
            f"{'#' * level} {markdown_text(text)}\n",
            f"<h{level}>{html.escape(text)}</h{level}>\n",
        )
    if isinstance(block, Path):
        source = f"data:image/png;base64,{base64.b64encode(block.read_bytes()).decode()}"
        return f"![{block.stem}]({block.name})\n", f'<img alt="{block.stem}" src="{source}">\n'
    return f"{markdown_text(block)}\n", f"<p>{html.escape(block)}</p>\n"


def _write_figures(section: Section, folder: Path, suffix: str) -> Iterator[_Block]:
    from ..core.charts import save_for_print  # matplotlib is slow to import.
    from .plots import against_bytes, learning_curves, trade_off

    charts = [
        ("Learning curves", "learning_curves", learning_curves, section.tasks),
        ("What is traded for what", "capacity_against_satisfied_rate", trade_off, section.tasks),
    ]
    stating = [run for run in section.results if run.bytes_uploaded is not None]
    if not all(run.published for run in stating):
        tasks = list(grouped(stating, lambda run: run.task))
        charts.append(("Against the bytes uploaded", "against_bytes", against_bytes, tasks))
    older = section.kind.older_version
    for caption, name, chart, tasks in charts:
        yield _Heading(caption, 3)
        yield save_for_print(chart(section, tasks), folder, name + suffix).with_suffix(".png")
        for task in tasks if len(section.tasks) > 1 else ():
            stem = f"{name}_{task}" + f"_version_{older}" * bool(older)
            save_for_print(chart(section, [task]), folder / "by_task", stem, ("pdf",))
    if len(section.drawn) < len(section.policies):
        yield _SOME_DRAWN


def runs_frame(results: Sequence[Result]) -> "DataFrame":
    """A table with a row for each result, in their order. It is what `runs.csv` holds.

    What a result does not state is missing. A user's metric that has the name of another column
    gets "own_" before its name.
    """
    import pandas as pd  # pandas is slow to import.

    def fields(*names: str) -> dict[str, list[object]]:
        return {name: [vars(run)[name] for run in results] for name in names}

    rows = {key: Row(runs) for key, runs in grouped(results, row_key).items()}
    before = fields("policy", "centralized", "task", "task_version", "seed", "episodes")
    before["training_steps"] = list(map(known_steps, results))
    after = fields("track", "reward", "interface", "bytes_uploaded", "trained_on", "release")
    after["wrappers"] = [", ".join(run.wrappers) for run in results]
    after["marks"] = [rows[row_key(run)].marks for run in results]
    after["incomplete"] = [rows[row_key(run)].shortfalls for run in results]
    metrics = pd.DataFrame([run.metrics for run in results])
    metrics = metrics.rename(columns=free_names(metrics.columns, before | after))
    frame = pd.concat([pd.DataFrame(before), metrics, pd.DataFrame(after)], axis=1)
    return frame.astype({"training_steps": "Int64", "bytes_uploaded": "Int64"})


def _write_csv_files(board: Leaderboard, folder: Path) -> None:
    def cells(section: Section, policy: str, name: str, estimate: Estimate) -> dict[str, object]:
        return dict(zip((name, "ci_low", "ci_high"), estimate.values(), strict=True)) | {
            "suite": section.first.suite,
            "marks": section.rows[policy].marks,
            "incomplete": section.rows[policy].shortfalls,
            "older_version": section.kind.older_version or None,
        }

    summary, improvement = [], []
    for section in board.sections:
        summary += [
            {"policy": policy, "task": task, "metric": metric}
            | cells(section, policy, "interquartile_mean", estimate)
            for (policy, task, metric), estimate in section.estimates.items()
        ]
        improvement += [
            {"policy": policy, "rival": rival}
            | cells(section, policy, "probability", chance)
            | {"rival_marks": section.rows[rival].marks}
            for (policy, rival), chance in section.improvements.items()
        ]
    runs = runs_frame(board.results).astype(object)
    write_csv(folder / "runs.csv", runs.where(runs.notna(), None).to_dict("records"))
    write_csv(folder / "summary.csv", summary)
    write_csv(folder / "improvement.csv", improvement)


def marl_eval_data(results: Sequence[Result]) -> Stored:
    """Environment > task > algorithm > run > steps and `absolute_metrics`.

    marl-eval takes all runs to be judged at the same, evenly spaced steps. So each curve is read
    off at such steps: linearly between its own points, and as its last point after its end.
    It needs the same metrics at every step too, so one that is undefined anywhere is left out.
    """
    by_environment = grouped(results, lambda run: run.environment)
    return {environment: _marl_eval_tasks(runs) for environment, runs in by_environment.items()}


def _marl_eval_tasks(every_run: Sequence[Result]) -> Stored:
    curves = [sorted(run.curve.keys() - {0}) for run in every_run]
    first, last = (max((steps[end] for steps in curves if steps), default=0) for end in (0, -1))
    interval = max(first, -(-last // _MOST_MARL_EVAL_STEPS))
    counts = range(interval, last + interval, interval) if last else [0]
    figures = [point for run in every_run for point in (run.metrics, *run.curve.values())]
    defined = (n for n in figures[0] if not any(math.isnan(f.get(n, math.nan)) for f in figures))
    keys = free_names(defined, ["step_count"])

    def steps_of(run: Result) -> Stored:
        curve = dict(sorted(run.curve.items())) or {0: run.metrics}
        steps: Stored = {
            f"step_{number}": {"step_count": count}
            | {
                key: [np.interp(count, list(curve), [point[name] for point in curve.values()])]
                for name, key in keys.items()
            }
            for number, count in enumerate(counts, start=1)
        }
        return steps | {"absolute_metrics": {key: [run.metrics[n]] for n, key in keys.items()}}

    newest = {run.task: run.task_version for run in sorted(every_run, key=row_key)}
    tasks: Stored = {}
    for (version, task, policy), runs in grouped(every_run, row_key).items():
        name = task if version == newest[task] else f"{task}, version {version}"
        tasks.setdefault(name, {})[policy] = {f"seed_{run.seed}": steps_of(run) for run in runs}
    return tasks
