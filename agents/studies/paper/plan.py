"""The runs behind the paper's figures. Each uses one persistent drop with steady traffic."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from cv2x_env import Scenario
from cv2x_env.core.settings import whole_number

from ...experiments.jobs import Job
from ..shared import Request, job
from . import trials
from .trials import TURNS_ONLY

PAIR_COUNTS = (5, 10, 15, 20)
THRESHOLDS_DB = (0.0, 3.0, 6.0, 9.0)
PAIRS = 10
THRESHOLD_DB = 3.0
OPTIMISERS = ("centralized", "dqn", "dqn-no-mode")
METHODS = (*OPTIMISERS, "random-selection")
FEDERATED_METHODS = ("federated-dqn", "dqn", "centralized", TURNS_ONLY, "random-selection")
NEWCOMERS = ("federated", "transfer", "scratch", "pretrained")
FEDERATED_LENGTH = 2  # The federated comparison trains for this many times the epochs.
LONG_LENGTH = 4
# More seeds are not needed, since the effects of other readings are either large or of no interest.
READING_SEEDS = 6
_WEAKER = {
    name: getattr(Scenario(), name) + 40
    for name in ("v2v_los_loss_at_1m_db", "v2v_nlos_loss_at_1m_db")
}
# Each reading changes one choice that the paper leaves open. The last three are controls, which
# depart from the paper.
LONG_READING = f"{LONG_LENGTH} times the training"
READINGS: dict[str, dict[str, Any]] = {
    LONG_READING: {},
    "A = 0.2": {"revenue": 0.2},
    "A = 5": {"revenue": 5.0},
    "Np = 2": {"num_power_levels": 2},
    "Np = 8": {"num_power_levels": 8},
    "SINR margin in dB": {"margin_unit": "db"},
    "SINR margin linear": {"margin_unit": "linear"},
    "blockage as in TR 37.885": {"channel": "3gpp-urban"},
    "links to the base station blocked": {"v2i_los": "umi"},
    "control: own reward only": {"reward": "local"},
    "control: traffic frozen": {"speed_kmh": 0.0},
    "control: 40 dB more V2V loss": _WEAKER,
}


class Budget(NamedTuple):
    """How much work each run gets."""

    epochs: int = 3000
    evaluation_windows: int = 50  # They are spread over the second half of the training.
    evaluated_epochs: int = 5  # Each window lasts this many epochs.
    # The newcomer's runs get this many times the seeds, since one pair's rate is noisy.
    newcomer_repeats: int = 4
    newcomer_trials: int = 6
    newcomer_epochs: int = 300


def budget_of(request: Request) -> Budget:
    """Return the budget that the command's options ask for."""
    budget = Budget(150, 4, 3, 1, 1, 60) if request.quick else Budget()
    if request.epochs is None:
        return budget
    return budget._replace(epochs=whole_number("epochs", request.epochs, 1, 10**7))


def every_job(request: Request) -> Iterator[Job]:
    """Yield all jobs. A job's `kind` says which figures and tables need it."""
    budget = budget_of(request)

    def runs(work: Any, kind: str, seeds: int, changes: Any, **arguments: Any) -> Iterator[Job]:
        pairs = changes.get("num_pairs", PAIRS)
        threshold_db = changes.get("outage_threshold_db", THRESHOLD_DB)
        labels = {"kind": kind, "pairs": pairs, "threshold_db": threshold_db}
        return (job(work, labels, changes=changes, **arguments, seed=seed) for seed in range(seeds))

    joining = {"trials": budget.newcomer_trials, "newcomer_epochs": budget.newcomer_epochs}
    for method in ("federated-dqn", "dqn", "pretrained"):
        yield from runs(
            trials.add_pretrained_newcomers if method == "pretrained" else trials.add_newcomers,
            "newcomer",
            request.seeds * budget.newcomer_repeats,
            {"num_pairs": PAIRS + 1, "inactive_pairs": (PAIRS,)},
            method=method,
            epochs=budget.epochs,
            **joining,
        )
    points: list[dict[str, Any]] = [{"num_pairs": pairs} for pairs in PAIR_COUNTS]
    points += [{"outage_threshold_db": x} for x in THRESHOLDS_DB if x != THRESHOLD_DB]
    for kind, changes, methods in (
        *((name, changes, OPTIMISERS) for name, changes in READINGS.items()),
        ("federated", {}, FEDERATED_METHODS),
        *(("sweep", changes, METHODS) for changes in points),
    ):
        length = {LONG_READING: LONG_LENGTH, "federated": FEDERATED_LENGTH}.get(kind, 1)
        for method in methods:
            yield from runs(
                trials.train_and_evaluate,
                kind,
                min(request.seeds, READING_SEEDS) if kind in READINGS else request.seeds,
                changes,
                method=method,
                epochs=length * budget.epochs,
                stretches=budget.evaluation_windows,  # Stored results are found by this name.
                evaluated_epochs=budget.evaluated_epochs,
                whole_curve=kind == "federated",
            )
    yield from runs(trials.compare_clusterings, "clusters", request.seeds, {})
    for pairs in (PAIR_COUNTS[0], PAIR_COUNTS[-1]):
        yield from runs(trials.count_blocked_links, "blockage", request.seeds, {"num_pairs": pairs})
