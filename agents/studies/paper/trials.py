"""What one run of the reproduction does. Under one seed, all methods meet the same world."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.cluster import KMeans

from cv2x_env import BatchEnv, Scenario, training_seed
from cv2x_env.benchmark.marks import marked
from cv2x_env.benchmark.results import Stored
from cv2x_env.core.versions import versions
from cv2x_env.envs.front import ScenarioLike

from ...baselines.random_choice import RandomSelection
from ...catalogue import LEARNERS, learner_class
from ...loading import load_policy
from ...paper.clustering import find_clusters, share_inside
from ...paper.federated import FederatedSettings, InTurns
from ...paper.training_world import TrainingWorld
from ...runs.threads import one_thread

TURNS_ONLY = "turns without learning"
# Their clustering reads every gain.
MARKS = dict.fromkeys(("federated-dqn", "federated", TURNS_ONLY), "centralized")
MEASURES = ("return", "sum_capacity", "satisfied_rate", "ivue_satisfied_rate")
_MEASURED = (*MEASURES, "v2i_mode_share", "mean_power_mw")
_FINAL_EPOCHS, _NEWCOMER_POINTS, _DROPS = 100, 20, 200
_LISTENING_EPOCHS = 50
_Rows = list[dict[str, float]]
_STARTS: dict[str, dict[str, dict[str, str]]] = {
    "federated-dqn": {"federated": {}},
    "dqn": {n: {"newcomer": n} for n in ("transfer", "scratch")},
}


def _means(rows: Sequence[dict[str, float]], names: Sequence[str] = _MEASURED) -> dict[str, float]:
    defined = {name: [row[name] for row in rows if not np.isnan(row[name])] for name in names}
    return {name: float(np.mean(values or 0.0)) for name, values in defined.items()}


class _Judged:
    """A method in its world, which can be tried at any epoch without being disturbed."""

    def __init__(self, method: str, scenario: ScenarioLike, settings: Any, seed: int) -> None:
        self.learner: Any = None
        self._epoch, self._keeps_playing = 0, method == TURNS_ONLY
        if method in LEARNERS:
            self.learner = learner_class(method)(scenario, settings, seed)
            return
        assert isinstance(scenario, Scenario)
        self._world = TrainingWorld(scenario, training_seed(seed))
        if self._keeps_playing:  # its clusters and held actions must be as they would be by now
            self._policy: Any = InTurns(
                RandomSelection(scenario, seed), scenario, FederatedSettings()
            )
        else:
            self._policy = load_policy(method, scenario, seed)

    def try_at(self, epoch: int, epochs: int) -> dict[str, float]:
        """Go on to `epoch`, and let a frozen copy play the next `epochs` in a copy of the world."""
        gap, self._epoch = epoch - self._epoch, epoch
        if self.learner:
            self.learner.learn(gap)
            return _means(self.learner.world.branch().play(self.learner.policy(), epochs))
        if self._keeps_playing:
            self._world.play(self._policy, gap)
            return _means(self._world.branch().play(copy.deepcopy(self._policy), epochs))
        self._world.skip(gap)
        return _means(self._world.branch().play(self._policy, epochs))


def train_and_judge(
    method: str,
    scenario: ScenarioLike,  # for a learner, perhaps a BatchEnv
    settings: Any,
    seed: int,
    epochs: int,
    stretches: int,
    judged_epochs: int,
    whole_curve: bool,
) -> Stored:
    """`judged` is the mean of stretches in the second half; `final` the epochs after the end."""
    run = _Judged(method, scenario, settings, seed)
    marks = np.linspace(0, epochs, 2 * stretches + 1).round().astype(int).tolist()
    marks = marks if whole_curve else marks[-stretches:]
    with one_thread():
        rows = [run.try_at(epoch, judged_epochs) for epoch in marks]
        result = {"judged": _means(rows[-stretches:]), "final": run.try_at(epochs, _FINAL_EPOCHS)}
    curve = {"epoch": marks, **{name: [row[name] for row in rows] for name in MEASURES}}
    uploaded = run.learner.curve[-1].get("bytes_uploaded", 0) if run.learner else 0
    return result | {"curve": curve, "bytes_uploaded": uploaded, "versions": versions()}


def add_newcomers(
    method: str,
    scenario: Scenario,
    settings: Any,
    seed: int,
    epochs: int,
    trials: int,
    newcomer_epochs: int,
) -> Stored:
    """At several times in the second half of training, a copy of the team is frozen and joined.

    Each start gets curves (trials, points) of the team's figures and the newcomer's own rate.
    """
    team: Any = learner_class(method)(scenario, settings, seed)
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
    scenario: Scenario,
    settings: None,
    seed: int,
    epochs: int,
    trials: int,
    newcomer_epochs: int,
) -> Stored:
    """The same times in the same world. All use the shipped weights, and nobody trains.

    The team has been listening for a while, and the newcomer has heard nothing.
    """
    world, passed, joinings = TrainingWorld(scenario, training_seed(seed)), 0, []
    for epoch in _joining_epochs(epochs, trials):
        start = max(epoch - _LISTENING_EPOCHS, passed)
        world.skip(start - passed)
        passed, trial, rows = start, world.branch(), []
        trial.activation_epoch = epoch
        team, newcomer = (load_policy(method, scenario, 2 * seed + x) for x in (0, 1))
        for now in range(start, epoch + newcomer_epochs):
            (observations, info), satisfied = trial.begin_epoch(), 0.0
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
    curves = {
        start: {
            name: [
                [float(np.nanmean([rows[i][name] for i in one])) for one in bins] for rows in runs
            ]
            for name in ("sum_capacity", "satisfied_rate", "own_satisfied_rate")
        }
        for start, runs in joinings.items()
    }
    return {"starts": curves, "epoch": [int(one[-1]) + 1 for one in bins], "versions": versions()}


def _drops(scenario: Scenario, seed: int) -> Any:
    batch = BatchEnv(_DROPS, scenario)
    batch.reset(training_seed(seed))
    return batch.snapshot()


def compare_clusterings(method: str, scenario: Scenario, settings: None, seed: int) -> Stored:
    """The weight that spectral clustering and k-means on positions keep inside clusters."""
    shares = []
    for view in map(_drops(scenario, seed).world, range(_DROPS)):
        clusters = find_clusters(view.gain)
        midpoints_m = (view.transmitter_positions_m + view.receiver_positions_m) / 2
        k_means = KMeans(5, n_init=10, random_state=0)
        by_position = k_means.fit_predict(np.concatenate([midpoints_m, view.ivue_positions_m]))
        by_gain = np.append(clusters.pairs, clusters.ivues)
        shares.append([share_inside(view.gain, labels) for labels in (by_gain, by_position)])
    spectral, k_means_share = np.mean(shares, axis=0).tolist()
    return {"judged": {"spectral": spectral, "k-means": k_means_share}, "versions": versions()}


def count_blocked_links(method: str, scenario: Scenario, settings: None, seed: int) -> Stored:
    """The share of the pairs' own links that are NLOS."""
    own_los = _drops(scenario, seed).los.diagonal(axis1=1, axis2=2)[:, : scenario.num_pairs]
    return {"judged": {"nlos_share": float(1 - own_los.mean())}, "versions": versions()}


def labelled(method: str) -> str:
    """A method's name with its marks."""
    return marked(method, [MARKS.get(method, "")])
