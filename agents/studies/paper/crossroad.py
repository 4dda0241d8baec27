"""The whole study, and its tables: the claims, each method at 10 pairs, and other readings."""

from pathlib import Path

from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table
from cv2x_env.core.arrays import Array

from ...experiments.jobs import Job
from ..shared import Request, Study, interval, worded
from .claims import CLOSE, claims_table
from .figures import FIGURES
from .measurements import NAMES, Measurements
from .plan import FEDERATED_METHODS, METHODS, PAIRS, READING_SEEDS, READINGS, budget_of, every_job
from .trials import labelled

_RATE = "satisfied_rate"
_POINTS = [*(("sweep", m) for m in METHODS), *(("federated", m) for m in FEDERATED_METHODS)]


def plan(request: Request) -> list[Job]:
    """List all jobs, or those that the requested figure needs."""
    needs = FIGURES[request.figure].needs if request.figure else {}
    return [job for job in every_job(request) if needs.items() <= job.request.items()]


def draw(results: list[Stored], folder: Path, request: Request) -> None:
    """Write the figures with their points."""
    for name in [request.figure] if request.figure else FIGURES:
        FIGURES[name].write(Measurements(results), folder / name)


def note(request: Request) -> str:
    """Describe the seeds and the epochs in words."""
    budget = budget_of(request)
    return (
        f"\n{request.seeds} seeds ({request.seeds * budget.newcomer_repeats} for the new pair, "
        f"{min(request.seeds, READING_SEEDS)} for the other readings), {budget.epochs:,} epochs "
        f"unless a row says otherwise. Each run is evaluated {budget.evaluation_windows} times "
        f"in its second half, for {budget.evaluated_epochs} epochs.\n"
    )


def tables(results: list[Stored]) -> list[Table]:
    """Make the tables of the claims, of each method's figures and lead, and of other readings."""
    measured = Measurements(results)
    figures = []
    leads = []
    for kind, method in _POINTS:
        epochs, served, uploaded = (
            measured.of(name, method, kind=kind).mean()
            for name in ("epochs", "ivue_satisfied_rate", "bytes_uploaded")
        )
        row = [labelled(method), f"{epochs:,.0f}"]
        main = (worded(measured.of(name, method, kind=kind)) for name in NAMES)
        figures.append([*row, *main, f"{served:.3f}", f"{uploaded / 1e6:.0f}"])
        if method not in ("random-selection", "centralized"):
            for name in (_RATE, f"final_{_RATE}"):
                row.append(worded(measured.lead(name, "random-selection", method, kind=kind)))
            leads.append(row)
    header = ["method", "epochs", *NAMES.values(), "I-VUE subframes at their rate", "MB uploaded"]
    lead_header = ["method", "epochs", "in the second half", "frozen at the end, for 100 epochs"]
    return [
        claims_table(measured),
        Table(f"Each method at {PAIRS} pairs", header, figures),
        Table(
            f"Lead over random selection in satisfied rate, at {PAIRS} pairs", lead_header, leads
        ),
        _readings(measured),
    ]


def _readings(measured: Measurements) -> Table:
    rows = []
    for kind in ("sweep", *READINGS):
        gain, gap = (
            measured.lead(_RATE, rival, kind=kind) for rival in ("dqn-no-mode", "centralized")
        )
        rows.append(
            [
                "ours" if kind == "sweep" else kind,
                f"{measured.of(_RATE, 'dqn', kind=kind).mean():.2f}",
                f"{measured.of('v2i_mode_share', 'dqn', kind=kind).mean():.2f}",
                worded(gain),
                _side(gain, 0, "helps", "hurts"),
                worded(gap),
                _side(gap, -CLOSE[_RATE], "yes", "no"),
            ]
        )
    header = ["reading", "DQN's satisfied rate", "its share in V2I mode", "lead over dqn-no-mode"]
    header += ["mode selection", "lead over centralized", "close"]
    return Table(f"Other readings of the paper, at {PAIRS} pairs", header, rows)


def _side(values: Array, bound: float, above: str, below: str) -> str:
    _, low, high = interval(values)
    return above if low > bound else below if high < bound else "undecided"


STUDY = Study("claims", plan, tables, 6, 2, FIGURES, draw, note)
