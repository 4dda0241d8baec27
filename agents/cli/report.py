"""`cv2x report`."""

from pathlib import Path

from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.merging import differences
from cv2x_env.benchmark.report import write_report
from cv2x_env.benchmark.results import Result, load_results, published_results

from ..experiments.terminal import print_table
from .options import Many, parse_rows


def command(
    *results: Path, out: Path = Path("runs/report"), published: bool = False, rows: Many = None
) -> None:
    """Merge results, from anyone, into one report.

    Parameters
    ----------
    results
        Folders that `cv2x benchmark` wrote, or result files.
    out
        Where the report goes. One that is already there is added to.
    published
        Add the project's own rows on the same tasks; without any results, on all.
    rows
        NAME[=LABEL] ...: the policies that the tables and figures show.
    """
    found = load_results(results)
    tasks = {(result.task, result.task_version) for result in found}
    if published:
        found += [r for r in published_results() if (r.task, r.task_version) in tasks or not tasks]
    publish(found, out, parse_rows(rows))


def publish(results: list[Result], folder: Path, rows: dict[str, str] | None = None) -> None:
    """Write the report, and print its main tables."""
    print_report(write_report(results, folder, rows), folder)


def print_report(board: Leaderboard, folder: Path) -> None:
    """Print each section's first two tables, and where the rest is."""
    for section in board.sections:
        if section.kind.is_ablation and not section.newcomers:
            continue  # They would bury the user's row, and the files have them.
        for table in section.tables()[:2]:
            print_table(*table)
    for difference in differences(board.results):
        print(f"{difference}.")
    print(
        f"Wrote {folder / 'report.html'}, with CSV, Markdown, LaTeX and marl-eval files beside it"
    )
