"""Tables that test two other causes of a failed claim: too little training, and our own bug."""

import numpy as np

from cv2x_env.benchmark.leaderboard import Table

from .measurements import NAMES, Measurements, worded
from .plan import LONGER, METHODS, OPTIMISERS, PAIRS, WEAKER_DB

_LENGTHS = ("sweep", "longer")


def control_tables(measured: Measurements) -> list[Table]:
    """Longer training, a world that favours V2I mode, and DQN's paired lead in each."""
    return [_longer_training(measured), _weak_direct_link(measured), _paired_leads(measured)]


def _longer_training(measured: Measurements) -> Table:
    rows = []
    for kind in _LENGTHS:
        for method in (*METHODS, "federated-dqn"):
            runs = measured.runs(method, kind)
            figures = (worded(measured.judged(m, method, kind=kind)) for m in NAMES)
            uploaded_mb = np.mean([run.get("bytes_uploaded", 0) for run in runs]) / 1e6
            rows.append([method, f"{runs[0]['epochs']:,}", *figures, f"{uploaded_mb:.0f}"])
    header = ["method", "judged after epochs", *NAMES.values(), "MB uploaded"]
    return Table(f"{PAIRS} pairs, also after {LONGER} times the training", header, rows)


def _weak_direct_link(measured: Measurements) -> Table:
    rows = [
        [
            method,
            *(worded(measured.judged(m, method, kind="weak-direct")) for m in NAMES),
            *(
                worded(measured.judged("v2i_mode_share", method, kind=kind))
                for kind in ("weak-direct", "sweep")
            ),
        ]
        for method in OPTIMISERS
    ]
    header = ["method", *NAMES.values(), "share in V2I mode", "that share at the paper's loss"]
    return Table(f"{PAIRS} pairs, with {WEAKER_DB} dB more loss between vehicles", header, rows)


def _paired_leads(measured: Measurements) -> Table:
    rows = []
    for kind in (*_LENGTHS, "weak-direct"):
        setting = f"{measured.runs('dqn', kind)[0]['epochs']:,} epochs"
        setting += "" if kind in _LENGTHS else f", {WEAKER_DB} dB more loss"
        for rival in METHODS if kind in _LENGTHS else OPTIMISERS:
            if rival != "dqn":
                leads = (measured.lead(m, rival, kind=kind) for m in NAMES)
                rows.append([setting, rival, *map(worded, leads)])
    header = ["after", "lead over", *NAMES.values()]
    return Table(f"DQN's lead at {PAIRS} pairs, paired within each seed", header, rows)
