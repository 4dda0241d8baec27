"""`cv2x reproduce`."""

from pathlib import Path

from cv2x_env.benchmark.markup import markdown_table
from cv2x_env.files import write_atomically

from ..experiments.jobs import raise_failures, run_jobs
from ..experiments.paper.claims import claims_table
from ..experiments.paper.controls import control_tables
from ..experiments.paper.figures import write_figures
from ..experiments.paper.measurements import Measurements
from ..experiments.paper.plan import QUICK, Budget, plan
from ..terminal import print_table


def command(
    *,
    quick: bool = False,
    seeds: int | None = None,
    epochs: int | None = None,
    out: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Regenerate the paper's eight result figures, and test its claims.

    Parameters
    ----------
    quick
        Two seeds and little training: a check that it all runs, not a result.
    seeds
        Runs of each method at each point; at least 2.
    epochs
        Of training in each run.
    out
        By default runs/paper, or runs/paper-quick. A rerun does only what is missing there.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    """
    changes = {name: n for name, n in (("seeds", seeds), ("epochs", epochs)) if n is not None}
    budget = (QUICK if quick else Budget()).replace(**changes)
    folder = out or Path("runs/paper-quick" if quick else "runs/paper")
    results, failures = run_jobs(plan(budget), folder / "runs", jobs, scheduler)
    raise_failures(failures)
    measured = Measurements(results)
    write_figures(measured, folder)
    found = [claims_table(measured), *control_tables(measured)]
    heading = (
        f"# The paper's claims\n\nMade by cv2x reproduce: {budget.seeds} seeds, each trained for "
        f"{budget.epochs:,} epochs and judged on the next {budget.judged_epochs}.\n"
    )
    write_atomically(folder / "claims.md", "\n".join([heading, *map(markdown_table, found)]))
    for table in found:
        print_table(*table)
    print(f"The figures, their data and claims.md are in {folder}")
