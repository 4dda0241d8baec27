"""The runs behind the paper's figures: one steady world that goes on, and the paper's reward."""

import functools
from dataclasses import dataclass
from typing import Any

from cv2x_env import ENV_ID, Scenario
from cv2x_env.core.settings import Settings, setting

from ...catalogue import LEARNERS, learner_class
from ...experiments.jobs import Job
from . import trials
from .trials import TURNS_ONLY

FORMAT_VERSION = 2
PAIR_COUNTS = (5, 10, 15, 20)
THRESHOLDS_DB = (0.0, 3.0, 6.0, 9.0)
PAIRS, THRESHOLD_DB = 10, 3.0
OPTIMISERS = ("centralized", "dqn", "dqn-no-mode")
METHODS = (*OPTIMISERS, "random-selection")
FEDERATED_METHODS = ("federated-dqn", "dqn", "centralized", TURNS_ONLY, "random-selection")
NEWCOMERS = ("federated", "transfer", "scratch", "pretrained")
FEDERATED_LENGTH, LONG_LENGTH = 2, 4  # times the epochs
_WEAKER = {
    name: getattr(Scenario(), name) + 40
    for name in ("v2v_los_loss_at_1m_db", "v2v_nlos_loss_at_1m_db")
}
# What the paper leaves open, one choice changed at a time. The last three are not the paper's.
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
    "links to the mast blocked": {"v2i_los": "umi"},
    "control: own reward only": {"reward": "local"},
    "control: traffic frozen": {"speed_kmh": 0.0},
    "control: 40 dB more V2V loss": _WEAKER,
}


@dataclass(frozen=True, kw_only=True)
class Budget(Settings):
    """How much work each run gets."""

    seeds: int = setting(6, 2, 1000)
    epochs: int = setting(3000, 1, 10**7)
    stretches: int = setting(50, 1, 10**4)  # judged, spread over the second half of the training
    judged_epochs: int = setting(5, 1, 10**7)  # in each
    newcomer_repeats: int = setting(4, 1, 100)  # times the seeds, as one pair's rate is noisy
    newcomer_trials: int = setting(6, 1, 1000)
    newcomer_epochs: int = setting(300, 1, 10**7)

    @property
    def reading_seeds(self) -> int:
        """Seeds for the table of readings, whose effects are either large or of no interest."""
        return min(self.seeds, 6)

    @property
    def newcomer_seeds(self) -> int:
        """Seeds for the new pair."""
        return self.seeds * self.newcomer_repeats


QUICK = Budget(
    seeds=2,
    epochs=150,
    stretches=4,
    judged_epochs=3,
    newcomer_repeats=1,
    newcomer_trials=1,
    newcomer_epochs=60,
)


def plan(budget: Budget) -> list[Job]:
    """Every run, seed by seed. A job's `kind` says which figures and tables need it."""
    return [job for seed in range(budget.newcomer_seeds) for job in _jobs_of_seed(budget, seed)]


def _jobs_of_seed(budget: Budget, seed: int) -> list[Job]:
    jobs = []

    def add(kind: str, method: str, world: Any, work: Any, **details: Any) -> None:
        scenario = Scenario(world="persistent", steady=True, **world)
        settings = None
        if method in LEARNERS:
            settings = learner_class(method).settings_type(epochs=details["epochs"])
        request = {"environment": ENV_ID, "kind": kind, "method": method, "seed": seed, **details}
        request |= {"scenario": scenario.to_dict(), "settings": settings and settings.to_dict()}
        run = functools.partial(work, method, scenario, settings, seed, **details)
        jobs.append(Job(f"{kind} {method} seed {seed}", FORMAT_VERSION, request, run))

    def compare(kind: str, method: str, length: int = 1, **world: Any) -> None:
        judging = {"stretches": budget.stretches, "judged_epochs": budget.judged_epochs}
        judging |= {"epochs": length * budget.epochs, "whole_curve": kind == "federated"}
        add(kind, method, world, trials.train_and_judge, **judging)

    joining = {"trials": budget.newcomer_trials, "newcomer_epochs": budget.newcomer_epochs}
    joining |= {"epochs": budget.epochs}
    late = {"num_pairs": PAIRS + 1, "inactive_pairs": (PAIRS,)}
    for method in ("federated-dqn", "dqn"):
        add("newcomer", method, late, trials.add_newcomers, **joining)
    add("newcomer", "pretrained", late, trials.add_pretrained_newcomers, **joining)
    if seed >= budget.seeds:
        return jobs
    if seed < budget.reading_seeds:
        for name, world in READINGS.items():
            for method in OPTIMISERS:
                compare(name, method, LONG_LENGTH if name == LONG_READING else 1, **world)
    for method in FEDERATED_METHODS:
        compare("federated", method, FEDERATED_LENGTH)
    for method in METHODS:
        for pairs in PAIR_COUNTS:
            compare("sweep", method, num_pairs=pairs)
        for threshold_db in sorted(set(THRESHOLDS_DB) - {THRESHOLD_DB}):
            compare("sweep", method, outage_threshold_db=threshold_db)
    add("drops", "spectral", {}, trials.compare_clusterings)
    for pairs in (PAIR_COUNTS[0], PAIR_COUNTS[-1]):
        add("drops", "blockage", {"num_pairs": pairs}, trials.count_blocked_links)
    return jobs
