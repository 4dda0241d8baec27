"""`cv2x reproduce`."""

from pathlib import Path
from typing import Literal

from cv2x_env.core.settings import unknown_name, whole_number

from ..experiments import ingredients, sidelink_curves
from ..experiments.jobs import raise_failures, run_jobs
from ..experiments.terminal import print_table

_SIDELINK_EPISODES, _QUICK_SHARE = 4, 0.002


def command(
    paper: Literal["crossroad", "sidelink", "ingredients"] = "crossroad",
    /,
    *,
    figure: str | None = None,
    quick: bool = False,
    seeds: int | None = None,
    epochs: int | None = None,
    out: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> None:
    """Regenerate a paper's result figures, and test its claims.

    Parameters
    ----------
    paper
        crossroad: its eight figures and its claims. sidelink: sps over the published curves.
        ingredients: what the interfaces and the difference reward are worth; it needs sb3.
    figure
        The name of one figure, to make that alone.
    quick
        Two seeds and little training: a check that it all runs, not a result.
    seeds
        Runs of each method at each point; at least 2. The new pair gets more, unless --quick.
    epochs
        Of training in each run.
    out
        By default runs/paper, runs/paper-quick, runs/sidelink or runs/ingredients. A rerun does
        only what is missing there.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    """
    if paper == "ingredients":
        if epochs is not None or figure is not None:
            raise ValueError("ingredients is one table at a fixed budget: no --figure or --epochs")
        count = (1 if quick else 3) if seeds is None else whole_number("seeds", seeds, 1, 1000)
        folder = out or Path("runs/ingredients")
        runs = ingredients.plan(count, _QUICK_SHARE if quick else 1)
        results, failures = run_jobs(runs, folder / "runs", jobs, scheduler)
        raise_failures(failures)
        print_table(*ingredients.write(results, folder))
        return
    if paper == "sidelink" or figure == sidelink_curves.FIGURE:
        if epochs is not None or figure not in (None, sidelink_curves.FIGURE):
            raise ValueError(
                f"the sidelink has one figure, {sidelink_curves.FIGURE}, and no training"
            )
        episodes = (
            (1 if quick else _SIDELINK_EPISODES)
            if seeds is None
            else whole_number("seeds", seeds, 1, 1000)
        )
        folder = out or Path("runs/sidelink")
        results, failures = run_jobs(
            sidelink_curves.plan(episodes), folder / "runs", jobs, scheduler
        )
        raise_failures(failures)
        print_table(*sidelink_curves.write(results, folder))
        print(f"{sidelink_curves.FIGURE}: see {folder}")
        return

    # These need torch.
    from ..experiments.paper.figures import FIGURES
    from ..experiments.paper.measurements import Measurements
    from ..experiments.paper.plan import QUICK, Budget, plan
    from ..experiments.paper.tables import write_tables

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
