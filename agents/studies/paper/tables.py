"""The page of tables: the claims, each method at 10 pairs, and the paper read in other ways."""

from pathlib import Path

import numpy as np

from cv2x_env.benchmark import markup
from cv2x_env.benchmark.tables import Table

from ...experiments.intervals import interval, worded
from .claims import CLOSE, claims_table
from .measurements import NAMES, Measurements
from .plan import FEDERATED_METHODS, METHODS, PAIRS, READINGS, Budget
from .trials import labelled

_RATE = "satisfied_rate"
_POINTS = [*(("sweep", m) for m in METHODS), *(("federated", m) for m in FEDERATED_METHODS)]


def write_tables(measured: Measurements, budget: Budget, path: Path) -> list[Table]:
    """Write them as Markdown and LaTeX, and return them."""
    tables = [make(measured) for make in (claims_table, _methods, _leads, _readings)]
    heading = (
        f"# The paper's claims\n\nMade by cv2x reproduce: {budget.seeds} seeds "
        f"({budget.newcomer_seeds} for the new pair, {budget.reading_seeds} for the other "
        f"readings), {budget.epochs:,} epochs unless a row says otherwise. Each run is judged on "
        f"{budget.stretches} stretches of {budget.judged_epochs} epochs in its second half.\n"
    )
    markup.write_tables(path, tables, heading)
    return tables


def _methods(measured: Measurements) -> Table:
    rows = []
    for kind, method in _POINTS:
        runs = measured.runs(method, kind)
        figures = (worded(measured.judged(m, method, kind=kind)) for m in NAMES)
        served = measured.judged("ivue_satisfied_rate", method, kind=kind).mean()
        uploaded_mb = np.mean([run["bytes_uploaded"] for run in runs]) / 1e6
        rows.append(
            [
                labelled(method),
                f"{runs[0]['epochs']:,}",
                *figures,
                f"{served:.3f}",
                f"{uploaded_mb:.0f}",
            ]
        )
    header = ["method", "epochs", *NAMES.values(), "I-VUE subframes at their rate", "MB uploaded"]
    return Table(f"Each method at {PAIRS} pairs", header, rows)


def _leads(measured: Measurements) -> Table:
    rows = []
    for kind, method in _POINTS:
        if method not in ("random-selection", "centralized"):
            leads = (
                measured.lead(_RATE, "random-selection", method, kind=kind, when=when)
                for when in ("judged", "final")
            )
            rows.append(
                [
                    labelled(method),
                    f"{measured.runs(method, kind)[0]['epochs']:,}",
                    *map(worded, leads),
                ]
            )
    header = ["method", "epochs", "over the judged stretches", "frozen at the end, for 100 epochs"]
    return Table(f"Lead over random selection in satisfied rate, at {PAIRS} pairs", header, rows)


def _readings(measured: Measurements) -> Table:
    rows = []
    for kind in ("sweep", *READINGS):
        gain, gap = (
            measured.lead(_RATE, rival, kind=kind) for rival in ("dqn-no-mode", "centralized")
        )
        rows.append(
            [
                "ours" if kind == "sweep" else kind,
                f"{measured.judged(_RATE, 'dqn', kind=kind).mean():.2f}",
                f"{measured.judged('v2i_mode_share', 'dqn', kind=kind).mean():.2f}",
                worded(gain),
                _side(gain, 0, "helps", "hurts"),
                worded(gap),
                _side(gap, -CLOSE[_RATE], "yes", "no"),
            ]
        )
    header = ["reading", "DQN's satisfied rate", "its share in V2I mode", "lead over dqn-no-mode"]
    header += ["mode selection", "lead over centralized", "close"]
    return Table(f"Other readings of the paper, at {PAIRS} pairs", header, rows)


def _side(per_seed: np.ndarray, bound: float, above: str, below: str) -> str:
    _, low, high = interval(per_seed)
    return above if low > bound else below if high < bound else "undecided"
