"""The paper's Algorithm 3: clustering on a large timescale, federated DQN on a small one."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cv2x_env import Policy, Scenario, Snapshot, decode_action
from cv2x_env.extras import needs_extra
from cv2x_env.settings import setting

from .arrays import Array, silence_idle
from .clustering import NO_CLUSTER, Clusters, find_clusters
from .dqn import DQN, QLearningSettings, greedy_actions, layers_of
from .fedavg import FedAvg, Weights
from .learner import CurveRow, Tensors
from .stacked_q import Layers

with needs_extra("agents"):
    import torch


@dataclass(frozen=True, kw_only=True)
class FederatedSettings(QLearningSettings):
    """Periods are in subframes. The paper gives no clustering period."""

    num_clusters: int = setting(5, 1, 10_000)
    averaging_period: int = setting(100, 1, 10**9)
    clustering_period: int = setting(500, 1, 10**9)


class Coordinator:
    """Clusters, candidate RBs and turns in each world. Arrays start with (worlds, pairs)."""

    def __init__(self, scenario: Scenario, settings: FederatedSettings, worlds: int) -> None:
        self._scenario, self._settings = scenario, settings
        self._rb_of_action = decode_action(scenario, np.arange(scenario.num_actions)).rb
        self.pair_clusters = np.full((worlds, scenario.num_pairs), NO_CLUSTER)
        self.ivue_clusters = np.full((worlds, scenario.num_ivues), NO_CLUSTER)
        self.candidates = np.ones((worlds, scenario.num_pairs, scenario.num_actions), bool)
        self.held = np.zeros((worlds, scenario.num_pairs), np.int64)

    def follow(self, view: Snapshot) -> None:
        """Cluster anew when it is due, and place the pairs that have become active."""
        clock_ms = int(view.clock_ms[0])
        if clock_ms == 0:
            self.held[:] = 0
        due = clock_ms % self._settings.clustering_period == 0 or (self.ivue_clusters < 0).any()
        changed = (view.active != (self.pair_clusters >= 0)).any(axis=1)
        for world in np.flatnonzero(changed | due):
            pairs, gain, active = self.pair_clusters[world], view.gain[world], view.active[world]
            if due:
                found = find_clusters(gain, active, self._settings.num_clusters)
                pairs[:], self.ivue_clusters[world] = found.pairs, found.ivues
            clusters = Clusters(pairs, self.ivue_clusters[world])
            pairs[~active] = NO_CLUSTER
            for pair in np.flatnonzero(active & (pairs < 0)).tolist():
                pairs[pair] = clusters.for_newcomer(gain, pair)
            for cluster in set(pairs.tolist()):
                rbs = clusters.candidate_rbs(cluster, self._scenario.num_rbs)
                self.candidates[world, pairs == cluster] = rbs[self._rb_of_action]
        self.candidates[..., 0] = True  # silence takes no RB
        # A held RB that is no longer a candidate is given up at once.
        self.held *= np.take_along_axis(self.candidates, self.held[..., None], axis=2)[..., 0]

    def take_turns(self, clock_ms: int, wishes: Array, masks: Array) -> Array:
        """One pair in each cluster takes its wish, if it has a load; the others hold on."""
        together = self.pair_clusters[:, :, None] == self.pair_clusters[:, None]
        place = np.tril(together, -1).sum(axis=2)
        has_turn = (place == clock_ms % together.sum(axis=2)) & (masks[..., 1] != 0)
        np.copyto(self.held, wishes, where=has_turn)
        return silence_idle(self.held, masks)


class FederatedPolicy:
    """Frozen networks under the base station's clustering, for which it needs the snapshot."""

    name = "federated-dqn"
    centralized = True

    def __init__(self, layers: Layers, scenario: Scenario, settings: FederatedSettings) -> None:
        self._layers, self._scenario, self._settings = layers, scenario, settings
        self.coordinator = Coordinator(scenario, settings, 0)

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        if len(self.coordinator.held) != len(masks):
            self.coordinator = Coordinator(self._scenario, self._settings, len(masks))
        self.coordinator.follow(view)
        allowed = (masks != 0) & self.coordinator.candidates
        wishes = greedy_actions(self._layers, observations, allowed)
        return self.coordinator.take_turns(int(view.clock_ms[0]), wishes, masks)


class _Row:
    """One pair's row of the stacked networks, as a member of FedAvg."""

    def __init__(self, row: torch.Tensor) -> None:
        self._row = row

    def state_dict(self) -> Weights:
        return {"weights": self._row}

    def load_state_dict(self, weights: Weights, /) -> None:
        self._row.copy_(weights["weights"])


class FederatedDQN(DQN):
    """The paper's two-timescale scheme: DQN with clusters, turns and federated averaging."""

    name = "federated-dqn"
    settings_type = FederatedSettings

    def __init__(self, scenario: Scenario, settings: Any = None, seed: int = 0) -> None:
        super().__init__(scenario, settings, seed)
        self.coordinator = Coordinator(scenario, self.settings, 1)
        rows = [_Row(row) for row in self.networks.online]
        self.fedavg = FedAvg(rows, [self.settings.batch_size] * len(rows))
        self.fedavg.share_start()
        self.networks.target.copy_(self.networks.online)

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        return super()._train_epoch(rng) | {"bytes_uploaded": self.fedavg.bytes_uploaded}

    def _choose(
        self, step: int, observations: Array, masks: Array, rng: np.random.Generator
    ) -> Array:
        view = self.world.batch.snapshot()
        self.coordinator.follow(view)
        wishes = super()._choose(step, observations, masks, rng)
        return self.coordinator.take_turns(int(view.clock_ms[0]), wishes, masks)

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & self.coordinator.candidates

    def _improve(self, steps_done: int, learners: Array, rng: np.random.Generator) -> None:
        super()._improve(steps_done, learners, rng)
        if steps_done % self.settings.averaging_period == 0:
            self.fedavg.average(np.where(learners, self.coordinator.pair_clusters[0], -1).tolist())

    def _welcome(self, pair: int) -> bool:
        view = self.world.batch.snapshot()
        self.coordinator.follow(view)
        clusters = Clusters(
            np.where(self._joined, self.coordinator.pair_clusters[0], NO_CLUSTER),
            self.coordinator.ivue_clusters[0],
        )
        clusters.pairs[pair] = self.coordinator.pair_clusters[0, pair]
        if not self.fedavg.hand_over(pair, clusters.pairs.tolist()):
            # Clustered with no trained pair: it takes the model of the closest cluster with one.
            clusters.pairs[pair] = clusters.for_newcomer(view.gain[0], pair)
            if not self.fedavg.hand_over(pair, clusters.pairs.tolist()):
                return False
        self.networks.target[pair] = self.networks.online[pair]
        return True

    @classmethod
    def policy_from(cls, weights: Tensors, scenario: Scenario, settings: Any) -> Policy:
        return FederatedPolicy(layers_of(weights), scenario, settings)

    def _arrays(self) -> dict[str, Array]:
        names = ("pair_clusters", "ivue_clusters", "candidates", "held")
        return super()._arrays() | {name: getattr(self.coordinator, name) for name in names}

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        super().restore(state, curve)
        self.fedavg.bytes_uploaded = int(curve[-1]["bytes_uploaded"]) if curve else 0
