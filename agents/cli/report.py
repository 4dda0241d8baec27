"""`cv2x report`."""

from pathlib import Path

from cv2x_env.benchmark.report import write_report
from cv2x_env.benchmark.results import load_results, published_results

from ..experiments.terminal import print_report
from .options import Many, parse_rows


def command(
    *results: Path, out: Path = Path("runs/report"), published: bool = False, rows: Many = None
) -> None:
    """Merge results from any number of experiments into one report.

    Parameters
    ----------
    results
        Folders that `cv2x benchmark` wrote, or result files.
    out
        The folder for the report. If it holds a report already, the results are added to that.
    published
        Add the published rows of the same tasks. If you give no results, all the published rows are
        reported.
    rows
        The policies that the tables and figures show. NAME=LABEL gives one a label.
    """
    found = load_results(results)
    tasks = {(result.task, result.task_version) for result in found}
    if published:
        found += [r for r in published_results() if (r.task, r.task_version) in tasks or not tasks]
    print_report(write_report(found, out, parse_rows(rows)), out)
