"""The runs behind the paper's figures, all in its setting: persistent world, its reward."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from cv2x_env import ENV_ID, BatchEnv, Scenario, training_seed
from cv2x_env.settings import Settings, setting
from cv2x_env.versions import versions

from ...catalogue import LEARNERS, learner_class
from ...clustering import find_clusters, share_inside
from ...learner import one_thread
from ...loading import load_policy
from ...training_world import play_stretch
from ..curves import MEASURES, binned
from ..jobs import Job, Result

FORMAT_VERSION = 1
PAIR_COUNTS = (5, 10, 15, 20)
THRESHOLDS_DB = (0.0, 3.0, 6.0, 9.0)
PAIRS, THRESHOLD_DB = 10, 3.0
OPTIMISERS = ("centralized", "dqn", "dqn-no-mode")
METHODS = (*OPTIMISERS, "random-selection")
LONGER = 6  # times the epochs, in the runs that test for too little training
WEAKER_DB = 40  # more loss between vehicles, in the runs where V2I mode ought to pay
NEWCOMERS: dict[str, tuple[str, dict[str, Any]]] = {
    "federated": ("federated-dqn", {}),
    "transfer": ("dqn", {"newcomer": "transfer"}),
    "scratch": ("dqn", {"newcomer": "scratch"}),
}
_CLUSTERED_WORLDS = 200


@dataclass(frozen=True, kw_only=True)
class Budget(Settings):
    """How much work each run gets."""

    seeds: int = setting(5, 2, 1000)
    epochs: int = setting(1000, 1, 10**7)
    judged_epochs: int = setting(100, 1, 10**7)
    newcomer_epochs: int = setting(300, 1, 10**7)


QUICK = Budget(seeds=2, epochs=200, judged_epochs=20, newcomer_epochs=80)


def plan(budget: Budget) -> list[Job]:
    """Every run, the longest first."""
    jobs = []

    def add(
        kind: str, method: str, world: Any, work: Any, choices: Any = None, **details: Any
    ) -> None:
        scenario = Scenario(world="persistent", **world)
        settings = learner_class(method).settings_type(**choices) if method in LEARNERS else None
        for seed in range(budget.seeds):
            request = {
                "environment": ENV_ID,
                "kind": kind,
                "method": method,
                "seed": seed,
                "scenario": scenario.to_dict(),
                "settings": settings and settings.to_dict(),
                **details,
            }
            run = functools.partial(work, method, scenario, settings, seed, **details)
            jobs.append(Job(f"{kind} {method} seed {seed}", FORMAT_VERSION, request, run))

    def compare(kind: str, method: str, epochs: int, **world: Any) -> None:
        stretch = {"epochs": epochs, "judged_epochs": budget.judged_epochs}
        # Of the methods that do not learn, only the federated figure's reference needs a curve.
        reference = (kind, method, world) == ("sweep", "centralized", {"num_pairs": PAIRS})
        work = functools.partial(_train_and_judge, with_curve=reference)
        add(kind, method, world, work, {"epochs": epochs}, **stretch)

    for method in (*METHODS, "federated-dqn"):
        compare("longer", method, LONGER * budget.epochs)
    for name, (method, start) in NEWCOMERS.items():
        settings = {
            "epochs": budget.epochs + budget.newcomer_epochs,
            "activation_epoch": budget.epochs,
            "freeze_on_activation": True,
        }
        late = {"num_pairs": PAIRS + 1, "inactive_pairs": (PAIRS,)}
        add(f"newcomer-{name}", method, late, _add_newcomer, settings | start)
    compare("sweep", "federated-dqn", budget.epochs)
    for method in METHODS:
        for pairs in PAIR_COUNTS:
            compare("sweep", method, budget.epochs, num_pairs=pairs)
        for threshold_db in set(THRESHOLDS_DB) - {THRESHOLD_DB}:
            compare("sweep", method, budget.epochs, outage_threshold_db=threshold_db)
    losses = ("v2v_los_loss_at_1m_db", "v2v_nlos_loss_at_1m_db")
    weaker = {name: getattr(Scenario(), name) + WEAKER_DB for name in losses}
    for method in OPTIMISERS:
        compare("weak-direct", method, budget.epochs, **weaker)
    add("clusters", "spectral", {}, _compare_clusterings)
    return jobs


def _train_and_judge(
    method: str,
    scenario: Scenario,
    settings: Any,
    seed: int,
    epochs: int,
    judged_epochs: int,
    with_curve: bool = False,
) -> Result:
    """Every method meets the same traffic and fading in the epochs that follow the training."""
    result: Result = {}
    if method in LEARNERS:
        learner = learner_class(method)(scenario, settings, seed)
        learner.learn()
        policy, result["curve"] = learner.policy(), binned(learner.curve)
        result["bytes_uploaded"] = learner.curve[-1].get("bytes_uploaded", 0)
    else:
        policy = load_policy(method, scenario, seed)
        if with_curve:
            result["curve"] = binned(play_stretch(policy, scenario, training_seed(seed), 0, epochs))
    with one_thread():
        judged = play_stretch(policy, scenario, training_seed(seed), epochs, judged_epochs)
    names = (*MEASURES, "v2i_mode_share", "mean_power_mw", "nlos_share")
    defined = {name: [row[name] for row in judged if not np.isnan(row[name])] for name in names}
    result["judged"] = {name: float(np.mean(values or 0.0)) for name, values in defined.items()}
    return result | {"versions": versions()}


def _add_newcomer(method: str, scenario: Scenario, settings: Any, seed: int) -> Result:
    learner = learner_class(method)(scenario, settings, seed)
    learner.learn()
    return {"curve": binned(learner.curve[settings.activation_epoch :]), "versions": versions()}


def _compare_clusterings(method: str, scenario: Scenario, settings: None, seed: int) -> Result:
    """The weight that spectral clustering and k-means on positions keep inside clusters."""
    batch = BatchEnv(_CLUSTERED_WORLDS, scenario)
    batch.reset(training_seed(seed))
    views, shares = batch.snapshot(), []
    for view in map(views.world, range(batch.num_envs)):
        clusters = find_clusters(view.gain)
        midpoints_m = (view.transmitter_positions_m + view.receiver_positions_m) / 2
        k_means = KMeans(5, n_init=10, random_state=0)
        by_position = k_means.fit_predict(np.concatenate([midpoints_m, view.ivue_positions_m]))
        by_gain = np.append(clusters.pairs, clusters.ivues)
        shares.append([share_inside(view.gain, labels) for labels in (by_gain, by_position)])
    spectral, k_means_share = np.mean(shares, axis=0).tolist()
    return {"judged": {"spectral": spectral, "k-means": k_means_share}, "versions": versions()}
