"""Progress bars and tables. Users' text is never read as markup."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table
from rich.text import Text

from cv2x_env.benchmark.headline import headline
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.merging import differences

_UNLIMITED_WIDTH = 10_000  # In a log or a pipe, each row stays on one line.


@contextmanager
def progress_bar(label: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Yield `advance()`, or `advance(completed)`, for a bar on standard error."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
    task = progress.add_task(label, total=total, completed=done)

    def advance(completed: int | None = None) -> None:
        progress.start()
        progress.update(task, completed=completed, advance=1 if completed is None else None)

    if progress.console.is_terminal:  # In a log, a bar before an error would only be noise.
        progress.start()
    try:
        yield advance
    finally:
        if progress.live.is_started:
            progress.stop()


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """Print a table, with no cell cut short."""
    table = Table(box=box.SIMPLE_HEAD)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*map(Text, row))
    console = Console()
    if not console.is_terminal:
        console.width = _UNLIMITED_WIDTH
    console.print(Text(title, "bold"), table)


def print_report(board: Leaderboard, folder: Path) -> None:
    """Print the scores and the leads of each section of a report that has been written."""
    for section in board.sections:
        # The published ablations would bury the user's rows, so they are only in the files.
        if section.newcomers or not section.kind.is_ablation:
            for table in (headline(section), section.scores(), section.newcomers_leads()):
                if table and table.rows:
                    print_table(*table)
    for line in differences(board.results):
        print(f"{line}.")
    page = folder / "report.html"
    print(f"Wrote {page}, with CSV, Markdown, LaTeX and marl-eval files beside it")
