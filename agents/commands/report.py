"""`cv2x report`."""

from pathlib import Path

from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.report import write_report
from cv2x_env.benchmark.results import Result, load_results

from ..terminal import print_table


def command(*results: Path, out: Path = Path("runs/report")) -> None:
    """Merge results, from anyone, into one report.

    Parameters
    ----------
    results
        Folders that `cv2x benchmark` wrote, or result files.
    out
        Where the report goes.
    """
    publish(load_results(results), out)


def publish(results: list[Result], folder: Path) -> None:
    """Write the report, and print its first two tables."""
    board = Leaderboard(results)
    write_report(board, folder)
    for table in board.tables()[:2]:
        print_table(*table)
    print(
        f"Wrote {folder / 'report.html'}, with CSV, Markdown, LaTeX and marl-eval files beside it"
    )
