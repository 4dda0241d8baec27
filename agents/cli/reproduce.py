"""`cv2x reproduce`."""

import importlib
from pathlib import Path
from typing import Literal

from cv2x_env.benchmark.markup import write_tables
from cv2x_env.benchmark.report_outputs import FIGURES, LATEX, check_outputs
from cv2x_env.core.settings import unknown_name, whole_number

from ..experiments.jobs import raise_failures, run_jobs
from ..experiments.terminal import print_table
from ..studies.shared import Request, Study

_MODULES = {"crossroad": "paper.crossroad", "per-resource": "paper.per_resource"}
_MODULES |= {"sidelink": "sidelink_curves", "nr": "nr_curves"}
_MODULES |= {"ingredients": "ingredients", "double-dqn": "double_dqn_study"}
_PAGE_START = "# Made by cv2x reproduce|# The paper's claims\n\nMade by"
_POINTS_START = "(method|role|row|vehicles_per_km),"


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
        The study to run. crossroad makes the paper's eight figures and tests its claims.
        per-resource tests its main claims with the per-resource network. sidelink and nr draw those
        environments' curves over the curves of other simulators. double-dqn shows why that learner
        fails. ingredients measures what the interfaces and the difference reward are worth, and
        needs the sb3 extra.
    figure
        Make only the figure of this name.
    quick
        Use few seeds and little training. This checks that everything runs, and its numbers are no
        result.
    seeds
        The number of runs of each method at each point. crossroad and per-resource need at least 2.
        The figures of a newly arrived pair get more runs, unless you use --quick.
    epochs
        The number of epochs that each run trains for. Only crossroad takes this option.
    out
        The folder for the results. The default is runs/paper or runs/paper-quick for crossroad, and
        runs/STUDY for the others. A second run does only what is missing there.
    jobs
        The number of local processes. By default there is one for each core.
    scheduler
        Run on a Dask cluster, whose scheduler has this address (tcp://HOST:PORT).
    """
    if paper == "crossroad" and figure == "sidelink_pdr":
        paper = "sidelink"
    study: Study = importlib.import_module(f"..studies.{_MODULES[paper]}", __package__).STUDY
    if epochs is not None and paper != "crossroad":
        raise ValueError(f"{paper} has no --epochs: it trains nothing, or at a fixed budget")
    if figure is not None and figure not in study.figures:
        raise ValueError(unknown_name("figure", figure, study.figures))
    if seeds is None:
        seeds = study.least_seeds if quick else study.usual_seeds
    request = Request(whole_number("seeds", seeds, study.least_seeds, 1000), quick, epochs, figure)
    planned = study.plan(request)
    usual = "paper" + "-quick" * quick if paper == "crossroad" else paper
    folder = out or Path("runs", usual)
    outputs = {f"{study.page}.md": _PAGE_START, f"{study.page}.tex": LATEX}
    outputs |= {f"{name}.csv": _POINTS_START for name in study.figures}
    check_outputs(folder, outputs | {name + FIGURES: None for name in study.figures})

    results, failures = run_jobs(planned, folder / "runs", jobs, scheduler)
    raise_failures(failures)
    study.draw(results, folder, request)
    if not figure or len(study.figures) == 1:  # One figure of many has too few runs for the tables.
        tables = study.tables(results)
        opening = f"# Made by cv2x reproduce {paper}\n{study.note(request)}"
        write_tables(folder / f"{study.page}.md", tables, opening)
        for table in tables:
            print_table(*table)
    print(f"{figure or paper}: see {folder}")
