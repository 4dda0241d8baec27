"""`cv2x report`."""

from pathlib import Path

from cv2x_env.benchmark.leaderboard import Leaderboard, is_ablation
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
        Where the report goes.
    published
        Add the project's own rows on the same tasks; without any results, on all.
    rows
        NAME[=LABEL] ...: the policies that the tables and figures show.
    """
    found = load_results(results)
    tasks = {result.task for result in found}
    ours = [r for r in published_results() if r.task in tasks or not tasks] if published else []
    publish(found + ours, out, parse_rows(rows))


def publish(results: list[Result], folder: Path, rows: dict[str, str] | None = None) -> None:
    """Write the report, and print each section's first two tables."""
    board = Leaderboard(results)
    write_report(board, folder, rows)
    for section in board.showing(rows).sections:
        if is_ablation(section.first) and not section.newcomers:
            continue  # they would bury the user's row, and the files have them
        for table in section.tables()[:2]:
            print_table(*table)
    print(
        f"Wrote {folder / 'report.html'}, with CSV, Markdown, LaTeX and marl-eval files beside it"
    )
