"""`cv2x report`."""

from pathlib import Path

from cv2x_env.benchmark.report import write_report
from cv2x_env.benchmark.results import load_results, published_results

from ..experiments.terminal import print_report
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
    print_report(write_report(found, out, parse_rows(rows)), out)
