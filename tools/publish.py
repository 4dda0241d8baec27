"""Put new results among the published rows, and write the manual's leaderboard from them.

python tools/publish.py runs/tracks runs/rules --drop ippo:anonymous qmix-per-resource
"""

import dataclasses
import shutil
import tempfile
from pathlib import Path

import cyclopts

from cv2x_agents.cli.options import Many
from cv2x_env.benchmark.merging import grouped, merge, row_key
from cv2x_env.benchmark.report import write_report
from cv2x_env.benchmark.report_rows import Row
from cv2x_env.benchmark.results import (
    BYTES_KEY,
    Result,
    load_results,
    read_results,
    write_bundle,
)

ROOT = Path(__file__).parents[1]
SEEDS = 5


def publish(
    *folders: Path,
    drop: Many = None,
    file: Path = ROOT / "cv2x_env/benchmark/published.json",
    pages: Path = ROOT / "docs/leaderboard",
) -> None:
    """Add rows to the published ones. A new row replaces that of the same name on the same task.

    It does so whatever the version of the task.

    Parameters
    ----------
    folders
        Folders that `cv2x benchmark` wrote. If two have the same row on a task, the later one
        counts.
    drop
        The rows to remove, as ROW, ROW:SUITE or ROW:TASK, such as ippo:anonymous or ippo@raw:dense.
        They are removed after the new rows have been added.
    file
        The file of the published rows.
    pages
        The folder of the manual's leaderboard, whose pages and pictures are replaced.
    """
    rows = grouped(read_results(file), row_and_task)
    for folder in folders:
        rows |= grouped(map(as_published, load_results([folder])), row_and_task)
    results = [run for runs in rows.values() for run in runs]
    for name in drop or ():
        kept = [run for run in results if name not in names_of(run)]
        if len(kept) == len(results):
            raise SystemExit(f"there is no row {name} to drop")
        results = kept
    results = sorted(merge(results), key=lambda run: (run.row, run.task, run.seed))
    # A table shows only the seeds that all its rows have, so one short row would cut every other.
    for (_, task, name), runs in grouped(results, row_key).items():
        if problem := Row(runs).shortfalls or f"{len(runs)} seeds" * (len(runs) != SEEDS):
            raise SystemExit(
                f"{name} on {task} is incomplete ({problem}); add --drop {name}:{task}"
            )
    with tempfile.TemporaryDirectory() as report:
        write_report(results, report)
        write_bundle(results, file)
        for old in pages.glob("*.png"):
            old.unlink()
        pages.mkdir(parents=True, exist_ok=True)
        for path in (*Path(report).glob("*.md"), *Path(report).glob("*.png")):
            shutil.copy(path, pages)
    print(f"Wrote {len(results):,} runs to {file}, and their pages to {pages}")


def row_and_task(run: Result) -> tuple[str, str]:
    """Return the key under which new results replace published ones."""
    return run.row, run.task


def names_of(run: Result) -> tuple[str, ...]:
    """Return the names by which `--drop` can select this run."""
    return run.row, f"{run.row}:{run.suite}", f"{run.row}:{run.task}"


def as_published(run: Result) -> Result:
    """Round a run to five significant digits, and keep only the plotted metrics in its curve."""

    def rounded(metrics: dict[str, float], names: list[str]) -> dict[str, float]:
        return {name: float(f"{x:.5g}") for name, x in metrics.items() if name in names}

    drawn = [run.metric, *list(run.labels)[-2:], "return", BYTES_KEY]
    return dataclasses.replace(
        run,
        metrics=rounded(run.metrics, list(run.metrics)),
        curve={steps: rounded(metrics, drawn) for steps, metrics in run.curve.items()},
        published=True,
    )


if __name__ == "__main__":
    cyclopts.run(publish)
