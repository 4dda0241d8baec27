"""`cv2x reproduce`."""

from pathlib import Path

from cv2x_env.core.settings import unknown_name

from ..experiments.jobs import raise_failures, run_jobs
from ..experiments.paper.figures import FIGURES
from ..experiments.paper.measurements import Measurements
from ..experiments.paper.plan import QUICK, Budget, plan
from ..experiments.paper.tables import write_tables
from ..support.terminal import print_table


def command(
    *,
    figure: str | None = None,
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
    figure
        The name of one figure, to make that alone.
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
    if figure is not None and figure not in FIGURES:
        raise ValueError(unknown_name("figure", figure, FIGURES))
    planned = [job for job in plan(budget) if not figure or FIGURES[figure].needs(job.request)]
    results, failures = run_jobs(planned, folder / "runs", jobs, scheduler)
    raise_failures(failures)
    measured = Measurements(results)
    for name in [figure] if figure else FIGURES:
        FIGURES[name].write(measured, folder / name)
    for table in () if figure else write_tables(measured, budget, folder / "claims.md"):
        print_table(*table)
    print(f"{figure or 'The figures, their data and claims.md'}: see {folder}")
