"""`cv2x reproduce`."""

import importlib
from pathlib import Path
from typing import Literal

from cv2x_env.benchmark.markup import write_tables
from cv2x_env.benchmark.results import Stored
from cv2x_env.core.settings import unknown_name, whole_number

from ..experiments.jobs import Job, raise_failures, run_jobs
from ..experiments.terminal import print_table
from ..studies import nr_curves, sidelink_curves

_QUICK_SHARE = 0.002
# A module with `plan(episodes)` and `write(results, folder)`, and its worlds for each curve.
_CURVES = {"sidelink": (sidelink_curves, 4), "nr": (nr_curves, 10)}
# A module with `plan(seeds, share)` and `tables(results)`, and its least and usual seeds.
_STUDIES = {
    "ingredients": ("ingredients", 1, 3),
    "double-dqn": ("double_dqn_study", 1, 3),
    "per-resource": ("paper.per_resource", 2, 6),
}


def command(
    paper: Literal[
        "crossroad", "sidelink", "nr", "ingredients", "double-dqn", "per-resource"
    ] = "crossroad",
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
        crossroad: its eight figures and its claims. per-resource: its main claims with that
        network. sidelink, nr: those worlds over other simulators' curves. double-dqn: why that
        learner fails. ingredients: what the interfaces and the difference reward are worth; it
        needs sb3.
    figure
        The name of one figure, to make that alone.
    quick
        Two seeds and little training: a check that it all runs, not a result.
    seeds
        Runs of each method at each point; at least 2. The new pair gets more, unless --quick.
    epochs
        Of training in each run.
    out
        By default runs/paper or runs/paper-quick, and for the others their name. A rerun does only
        what is missing there.
    jobs
        Local processes; by default one for each core.
    scheduler
        tcp://HOST:PORT of a Dask scheduler, to run there.
    """

    def run(planned: list[Job], folder: Path) -> list[Stored]:
        results, failures = run_jobs(planned, folder / "runs", jobs, scheduler)
        raise_failures(failures)
        return results

    def count(least: int, usual: int) -> int:
        return (
            (least if quick else usual)
            if seeds is None
            else whole_number("seeds", seeds, least, 1000)
        )

    paper = "sidelink" if paper == "crossroad" and figure == sidelink_curves.FIGURE else paper
    folder = out or Path("runs", paper)
    if paper in _STUDIES:
        if epochs is not None or figure is not None:
            raise ValueError(f"{paper} is one table at a fixed budget: no --figure or --epochs")
        module, *usual = _STUDIES[paper]
        study = importlib.import_module(f"..studies.{module}", __package__)
        tables = study.tables(run(study.plan(count(*usual), _QUICK_SHARE if quick else 1), folder))
        write_tables(folder / f"{paper}.md", tables, f"# Made by cv2x reproduce {paper}\n")
        for table in tables:
            print_table(*table)
        return
    if paper in _CURVES:
        curves, episodes = _CURVES[paper]
        if epochs is not None or figure not in (None, curves.FIGURE):
            raise ValueError(f"the {paper} has one figure, {curves.FIGURE}, and no training")
        table = curves.write(run(curves.plan(count(1, episodes)), folder), folder)
        opening = f"# Made by cv2x reproduce {paper}\n\nReference values: {curves.CREDIT}.\n"
        write_tables(folder / f"{curves.FIGURE}.md", [table], opening)
        print_table(*table)
        print(f"{curves.FIGURE}: see {folder}")
        return

    # These need torch.
    from ..studies.paper.figures import FIGURES
    from ..studies.paper.measurements import Measurements
    from ..studies.paper.plan import QUICK, Budget, plan
    from ..studies.paper.tables import write_tables as write_claims

    changes = {name: n for name, n in (("seeds", seeds), ("epochs", epochs)) if n is not None}
    budget = (QUICK if quick else Budget()).replace(**changes)
    folder = out or Path("runs/paper-quick" if quick else "runs/paper")
    if figure is not None and figure not in FIGURES:
        raise ValueError(unknown_name("figure", figure, FIGURES))
    planned = [job for job in plan(budget) if not figure or FIGURES[figure].needs(job.request)]
    measured = Measurements(run(planned, folder))
    for name in [figure] if figure else FIGURES:
        FIGURES[name].write(measured, folder / name)
    for table in () if figure else write_claims(measured, budget, folder / "claims.md"):
        print_table(*table)
    print(f"{figure or 'The figures, their data and claims.md'}: see {folder}")
