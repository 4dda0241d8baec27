"""The single runs of the reproduction. Under one seed, all methods meet the same drop."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from cv2x_env import BatchEnv, Scenario, training_seed
from cv2x_env.benchmark.marks import marked
from cv2x_env.benchmark.results import Stored
from cv2x_env.core.seeds import consecutive

from ...baselines.random_choice import RandomSelection
from ...catalogue import LEARNERS, learner_class
from ...loading import load_policy
from ...paper.clustering import find_clusters, share_inside
from ...paper.federated import FederatedSettings, InTurns
from ...paper.training_env import TrainingEnv
from ...runs.threads import one_thread

TURNS_ONLY = "turns without learning"
# These methods are marked as centralized, because their clustering reads every gain.
MARKS = dict.fromkeys(("federated-dqn", "federated", TURNS_ONLY), "centralized")
MEASURES = ("return", "sum_capacity", "satisfied_rate", "ivue_satisfied_rate")
_MEASURED = (*MEASURES, "v2i_mode_share", "mean_power_mw")
_FINAL_EPOCHS = 100
_NEWCOMER_POINTS = 20
_DROPS = 200
_LISTENING_EPOCHS = 50
_Rows = list[dict[str, float]]
_STARTS: dict[str, dict[str, dict[str, str]]] = {
    "federated-dqn": {"federated": {}},
    "dqn": {n: {"newcomer": n} for n in ("transfer", "scratch")},
}


def _means(rows: Sequence[dict[str, float]]) -> dict[str, float]:
    defined = {name: [row[name] for row in rows if not np.isnan(row[name])] for name in _MEASURED}
    return {name: float(np.mean(values or 0.0)) for name, values in defined.items()}


def steady_scenario(changes: Mapping[str, Any]) -> Scenario:
    """Return the paper's scenario: one persistent drop, steady traffic and the paper's reward."""
    return Scenario(world="persistent", steady=True, **{"reward": "paper", **changes})


def make_learner(
    method: str, scenario: Scenario, seed: int, interface: str = "raw", **settings: Any
) -> Any:
    """Make a learner that has the paper's settings, apart from those that are given."""
    kind = learner_class(method)
    return kind(BatchEnv(1, scenario, interface=interface), kind.settings_type(**settings), seed)


def train_and_evaluate(
    method: str,
    changes: Mapping[str, Any],
    seed: int,
    epochs: int,
    stretches: int,
    evaluated_epochs: int,
    whole_curve: bool = False,
    **options: Any,
) -> Stored:
    """Train a method, and return each measure's mean over the second half of the training.

    That half has `stretches` short evaluations. In each, a frozen copy of the method plays in a
    copy of the environment. A measure that starts with "final_" is taken after the training has
    ended, and one that starts with "curve_" lists each evaluation. `options` are passed to
    `make_learner`.
    """
    scenario = steady_scenario(changes)
    learner = None
    if method in LEARNERS:
        learner = make_learner(method, scenario, seed, epochs=epochs, **options)
    else:
        env = TrainingEnv(scenario, training_seed(seed))
        policy: Any = (
            InTurns(RandomSelection(scenario, seed), scenario, FederatedSettings())
            if method == TURNS_ONLY
            else load_policy(method, scenario, seed)
        )

    def evaluated(gap: int, length: int) -> dict[str, float]:
        """Train or play for `gap` more epochs, then evaluate a frozen copy for `length` epochs."""
        if learner:
            learner.learn(gap)
            return _means(learner.training_env.branch().play(learner.policy(), length))
        if method == TURNS_ONLY:  # Its clusters and held actions must be as they would be by now.
            env.play(policy, gap)
            return _means(env.branch().play(copy.deepcopy(policy), length))
        env.skip(gap)
        return _means(env.branch().play(policy, length))

    marks = np.linspace(0, epochs, 2 * stretches + 1).round().astype(int).tolist()
    marks = marks if whole_curve else marks[-stretches:]
    with one_thread():
        rows = [evaluated(gap, evaluated_epochs) for gap in np.diff([0, *marks]).tolist()]
        final = evaluated(0, _FINAL_EPOCHS)
    result: Stored = _means(rows[-stretches:])
    result["curve_epoch"] = marks
    result["bytes_uploaded"] = learner.curve[-1].get("bytes_uploaded", 0) if learner else 0
    for name in MEASURES:
        result |= {f"final_{name}": final[name], f"curve_{name}": [row[name] for row in rows]}
    return result


def add_newcomers(
    method: str,
    changes: Mapping[str, Any],
    seed: int,
    epochs: int,
    trials: int,
    newcomer_epochs: int,
) -> Stored:
    """Let a new pair join a frozen copy of the team, at several times in the training.

    The times lie in the second half of the training. For each way of starting the new pair, it
    returns curves (trials, points) of the team's figures and of the new pair's own rate.
    """
    team = make_learner(method, steady_scenario(changes), seed, epochs=epochs)
    joinings: dict[str, list[_Rows]] = {start: [] for start in _STARTS[method]}
    for epoch in _joining_epochs(epochs, trials):
        team.learn(epoch - team.epoch)
        for start, choice in _STARTS[method].items():
            joined = team.fork(activation_epoch=team.epoch, freeze_on_activation=True, **choice)
            rows = []
            for _ in range(newcomer_epochs):
                joined.learn(1)
                rows.append(
                    joined.curve[-1] | {"own_satisfied_rate": joined.satisfied_by_agent[-1]}
                )
            joinings[start].append(rows)
    return _newcomer_result(joinings, newcomer_epochs)


def add_pretrained_newcomers(
    method: str,
    changes: Mapping[str, Any],
    seed: int,
    epochs: int,
    trials: int,
    newcomer_epochs: int,
) -> Stored:
    """Let a new pair join as in `add_newcomers`, but with the shipped weights and no training.

    The team has been listening for a while, and the newcomer has heard nothing.
    """
    scenario = steady_scenario(changes)
    env = TrainingEnv(scenario, training_seed(seed))
    passed = 0
    joinings = []
    for epoch in _joining_epochs(epochs, trials):
        start = max(epoch - _LISTENING_EPOCHS, passed)
        env.skip(start - passed)
        passed = start
        trial = env.branch()
        rows = []
        trial.activation_epoch = epoch
        team, newcomer = (load_policy(method, scenario, 2 * seed + x) for x in (0, 1))
        for now in range(start, epoch + newcomer_epochs):
            observations, info = trial.begin_epoch()
            satisfied = 0.0
            for _ in range(scenario.max_cycles):
                actions = np.array(team(observations, info["action_mask"]))
                if now >= epoch:
                    actions[:, -1:] = newcomer(observations[:, -1:], info["action_mask"][:, -1:])
                observations, _, info = trial.step(actions)
                satisfied += info["satisfied"][0, -1]
            metrics = {name: values[0] for name, values in trial.batch.metrics().items()}
            rows.append(metrics | {"own_satisfied_rate": satisfied})
        joinings.append(rows[epoch - start :])
    return _newcomer_result({method: joinings}, newcomer_epochs)


def _joining_epochs(epochs: int, trials: int) -> list[int]:
    return (
        np.linspace(epochs, epochs / 2, trials, endpoint=False)[::-1].round().astype(int).tolist()
    )


def _newcomer_result(joinings: dict[str, list[_Rows]], epochs: int) -> Stored:
    bins = np.array_split(np.arange(epochs), min(_NEWCOMER_POINTS, epochs))
    curves: Stored = {
        f"{start}_{name}": [
            [float(np.nanmean([rows[i][name] for i in one])) for one in bins] for rows in runs
        ]
        for start, runs in joinings.items()
        for name in ("sum_capacity", "satisfied_rate", "own_satisfied_rate")
    }
    return curves | {"curve_epoch": [int(one[-1]) + 1 for one in bins]}


def _drops(changes: Mapping[str, Any], seed: int) -> Any:
    batch = BatchEnv(_DROPS, steady_scenario(changes))
    batch.reset(training_seed(seed), consecutive())
    return batch.snapshot()


def compare_clusterings(changes: Mapping[str, Any], seed: int) -> Stored:
    """Measure the share of edge weight inside spectral clusters, and inside k-means clusters.

    The k-means clusters are formed from the positions.
    """
    shares = []
    for view in map(_drops(changes, seed).world, range(_DROPS)):
        clusters = find_clusters(view.gain)
        midpoints_m = (view.transmitter_positions_m + view.receiver_positions_m) / 2
        k_means = KMeans(5, n_init=10, random_state=0)
        by_position = k_means.fit_predict(np.concatenate([midpoints_m, view.ivue_positions_m]))
        by_gain = np.append(clusters.pairs, clusters.ivues)
        shares.append([share_inside(view.gain, labels) for labels in (by_gain, by_position)])
    spectral, k_means_share = np.mean(shares, axis=0).tolist()
    return {"spectral": spectral, "k-means": k_means_share}


def count_blocked_links(changes: Mapping[str, Any], seed: int) -> Stored:
    """Measure the share of the pairs' own links that are NLOS."""
    own_los = _drops(changes, seed).los.diagonal(axis1=1, axis2=2)[:, : changes["num_pairs"]]
    return {"nlos_share": float(1 - own_los.mean())}


def labelled(method: str) -> str:
    """Return a method's name with its marks."""
    return marked(method, [MARKS.get(method, "")])
