"""The paper's Algorithm 3: clustering on a large timescale, federated DQN on a small one."""

import copy
from dataclasses import dataclass

import numpy as np

from cv2x_env import ENV_ID, Policy, Scenario, Snapshot, WorldSettings, decode_action
from cv2x_env.benchmark.policy import PolicyInfo
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.frames import Info
from cv2x_env.core.parts import check_present
from cv2x_env.core.settings import part, setting
from cv2x_env.envs.front import ScenarioLike
from cv2x_env.interfaces.simulator import RAW

from ..baselines.arrays import Array, silence_idle
from ..runs.learner import CurveRow, Tensors
from .actions import world_actions
from .clustering import NO_CLUSTER, Clustering, Clusters, checked_clusters, find_clusters
from .dqn import DQN
from .dqn_settings import QLearningSettings
from .fedavg import Aggregate, FedAvg, Weights
from .greedy import GreedyPolicy, QKind, interface_of


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class FederatedSettings(QLearningSettings):
    """The settings of `federated-dqn`."""

    epochs: int = setting(6000, 1, 10**8)
    """Episodes to train for. A pair decides only in its turns, so it needs more than `dqn`."""
    num_clusters: int = setting(5, 1, 10_000)
    """How many clusters the base station forms."""
    averaging_period: int = setting(100, 1, 10**9)
    """Subframes between two averages."""
    clustering_period: int = setting(500, 1, 10**9)
    """Subframes between two clusterings. The paper gives no number."""
    average_targets: bool = True
    """Whether the average also becomes the target network."""
    take_turns: bool = True
    """Whether only one pair of a cluster chooses in each subframe, as in the paper."""
    proximal_weight: float = setting(0.0, 0, 1e6)
    """FedProx's mu. The loss gains mu / 2 times the squared distance from the last average."""
    aggregate: Aggregate | None = part(None)
    """Your own function in place of `weighted_average`."""
    cluster: Clustering | None = part(None)
    """Your own function in place of `find_clusters`."""


class Coordinator:
    """Clusters, candidate RBs and turns in each world. Arrays start with (worlds, pairs)."""

    def __init__(
        self, scenario: Scenario, settings: FederatedSettings, worlds: int, interface: str = RAW
    ) -> None:
        self._scenario, self._settings = scenario, settings
        self._rb_of_action = decode_action(scenario, world_actions(scenario, interface)).rb
        self._options = np.shape(scenario.space_layout().actions)[1]
        self._is_shortlist, actions = interface == "shortlist", len(self._rb_of_action)
        self.pair_clusters = np.full((worlds, scenario.num_pairs), NO_CLUSTER)
        self.ivue_clusters = np.full((worlds, scenario.num_ivues), NO_CLUSTER)
        self.candidates = np.ones((worlds, scenario.num_pairs, actions), bool)
        self.held = np.zeros((worlds, scenario.num_pairs), np.int64)
        self.has_turn = np.zeros((worlds, scenario.num_pairs), bool)  # in the last `take_turns`
        self._ordered_clusters: Array = np.zeros(0, int)

    def is_up_to_date(self, clock_ms: int, active: Array) -> bool:
        """Whether `follow` would change nothing, which saves taking a snapshot."""
        due = clock_ms % self._settings.clustering_period == 0
        return not due and bool((active == (self.pair_clusters >= 0)).all() and active.any())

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
                found = self._cluster(gain, active)
                pairs[:], self.ivue_clusters[world] = found.pairs, found.ivues
            clusters = Clusters(pairs, self.ivue_clusters[world])
            pairs[~active] = NO_CLUSTER
            for pair in np.flatnonzero(active & (pairs < 0)).tolist():
                pairs[pair] = clusters.for_newcomer(gain, pair)
            for cluster in set(pairs.tolist()):
                rbs = clusters.candidate_rbs(cluster, self._scenario.num_rbs)
                self.candidates[world, pairs == cluster] = self._actions_on(rbs)
        self.candidates[..., 0] = True  # silence takes no RB
        # A held RB that is no longer a candidate is given up at once.
        self.held *= np.take_along_axis(self.candidates, self.held[..., None], axis=2)[..., 0]

    def _cluster(self, gain: Array, active: Array) -> Clusters:
        given = (gain, active, self._settings.num_clusters)
        own = self._settings.cluster
        return find_clusters(*given) if own is None else checked_clusters(own, *given)

    def _actions_on(self, rbs: Array) -> Array:
        if not self._is_shortlist:
            return rbs[self._rb_of_action]
        # A shortlist hides whose RB its last place holds, so any I-VUE in the cluster closes it.
        allowed = np.ones(len(self._rb_of_action), bool)
        allowed[-self._options :] = rbs.all()
        return allowed

    def take_turns(self, clock_ms: int, wishes: Array, masks: Array) -> Array:
        """One pair in each cluster takes its wish, if it has a load; the others hold on."""
        if not np.array_equal(self._ordered_clusters, self.pair_clusters):
            together = self.pair_clusters[:, :, None] == self.pair_clusters[:, None]
            self._place, self._size = np.tril(together, -1).sum(axis=2), together.sum(axis=2)
            self._ordered_clusters = self.pair_clusters.copy()
        self.has_turn = masks[..., 1] != 0
        if self._settings.take_turns:
            self.has_turn &= self._place == clock_ms % self._size
        np.copyto(self.held, wishes, where=self.has_turn)
        actions = silence_idle(self.held, masks)
        if self._is_shortlist:  # the RB that it has just used is now in the first place
            np.copyto(self.held, (self.held - 1) % self._options + 1, where=self.held > 0)
        return actions


class InTurns:
    """Any decentralised rule under the base station's clusters, candidate RBs and turns."""

    centralized = True

    def __init__(
        self, rule: Policy, scenario: Scenario, settings: FederatedSettings, interface: str = RAW
    ) -> None:
        self._rule, self._scenario, self._settings = rule, scenario, settings
        self.interface, self.coordinator = interface, Coordinator(scenario, settings, 0, interface)
        self.restart = PolicyInfo.of(rule).restart

    def __call__(self, observations: Array, masks: Array, view: Snapshot) -> Array:
        if len(self.coordinator.held) != len(masks):
            self.coordinator = Coordinator(
                self._scenario, self._settings, len(masks), self.interface
            )
        if not self.coordinator.is_up_to_date(int(view.clock_ms[0]), view.active):
            self.coordinator.follow(view)
        wishes = self._wishes(observations, (masks != 0) & self.coordinator.candidates)
        return self.coordinator.take_turns(int(view.clock_ms[0]), wishes, masks)

    def _wishes(self, observations: Array, allowed: Array) -> Array:
        return np.asarray(self._rule(observations, allowed))


class FederatedPolicy(InTurns):
    """Frozen networks under the base station's clustering, for which it needs the snapshot."""

    name = "federated-dqn"

    def __init__(
        self, kind: QKind, weights: Tensors, scenario: Scenario, settings: FederatedSettings
    ) -> None:
        check_present(settings.cluster)
        rule = GreedyPolicy(kind, weights, scenario, settings)
        super().__init__(rule, scenario, settings, interface_of(weights))
        self._identities: Array | None = None

    def take_identities(self, identities: Array | None) -> None:
        """On an anonymous task each vehicle gets a network at random, as other learners' do."""
        self._identities = identities

    def _wishes(self, observations: Array, allowed: Array) -> Array:
        if self._identities is None:
            return super()._wishes(observations, allowed)
        # Each vehicle takes the next free row in its network's column.
        column = self._identities.ravel()
        order = np.argsort(column, kind="stable")
        row = np.empty_like(column)
        row[order] = np.arange(len(column)) - np.searchsorted(column[order], column[order])
        dealt = []
        for values in (observations, allowed):
            dealt.append(np.ones((row.max() + 1, *values.shape[1:]), values.dtype))
            dealt[-1][row, column] = values.reshape(len(column), -1)
        return super()._wishes(*dealt)[row, column].reshape(self._identities.shape)


class _Row:
    """One pair's row of the stacked networks, as a member of FedAvg."""

    def __init__(self, layers: Tensors) -> None:
        self._layers = layers

    def state_dict(self) -> Weights:
        return self._layers

    def load_state_dict(self, weights: Weights, /) -> None:
        for name, layer in self._layers.items():
            layer.copy_(weights[name])


class FederatedDQN(DQN):
    """The paper's two-timescale scheme: DQN with clusters, turns and federated averaging.

    Args:
        scenario: A crossroad's task or settings, or a BatchEnv of one in any interface.
        settings: A `FederatedSettings`.
        seed: Numbers the run.
        aggregate: Your own function in place of `weighted_average`. It gets torch tensors.
        cluster: Your own function in place of `find_clusters`. The policy keeps using it.
    """

    name = "federated-dqn"
    settings_type = FederatedSettings
    policy_type = FederatedPolicy
    settings: FederatedSettings

    def __init__(
        self,
        scenario: ScenarioLike,
        settings: FederatedSettings | None = None,
        seed: int = 0,
        *,
        aggregate: Aggregate | None = None,
        cluster: Clustering | None = None,
    ) -> None:
        own = {n: x for n, x in (("aggregate", aggregate), ("cluster", cluster)) if x is not None}
        settings = (settings or FederatedSettings()).replace(**own)
        check_present(*settings.parts().values())
        super().__init__(scenario, settings, seed)
        if not isinstance(self.scenario, Scenario):
            raise ValueError(f"{self.name} learns in {ENV_ID} only")
        self.coordinator = Coordinator(self.scenario, settings, 1, self.env.interface)
        networks, layers = self.networks, self.networks.split(self.networks.online).items()
        rows = [_Row({name: x[pair] for name, x in layers}) for pair in range(len(networks.online))]
        self.fedavg = FedAvg(rows, [settings.batch_size] * len(rows), settings.aggregate)
        self.fedavg.share_start()
        networks.target.copy_(networks.online)
        if settings.proximal_weight:
            networks.proximal_weight = settings.proximal_weight
            networks.anchor = networks.online.clone()

    @classmethod
    def as_in_format_1(
        cls, settings: QLearningSettings, scenario: WorldSettings
    ) -> QLearningSettings:
        return super().as_in_format_1(settings, scenario).replace(average_targets=False)

    def policy(self) -> Policy:
        """It starts from the clusters and held actions of now, as it would in this world."""
        policy = super().policy()
        if self.curve and isinstance(policy, InTurns):
            policy.coordinator = copy.deepcopy(self.coordinator)
        return policy

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        return super()._train_epoch(rng) | {"bytes_uploaded": self.fedavg.bytes_uploaded}

    def _choose(
        self, seen: Array, info: Info, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """A turn is one decision, which lasts until the pair's next."""
        clock_ms, coordinator = self.env.simulator.clock, self.coordinator
        if not coordinator.is_up_to_date(clock_ms, info["active"] > 0):
            coordinator.follow(self.env.snapshot())
        wishes, allowed, _ = super()._choose(seen, info, rng)
        actions = coordinator.take_turns(clock_ms, wishes, info["action_mask"])
        return actions, allowed, coordinator.has_turn[0]

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & self.coordinator.candidates

    def _improve(self, steps_done: int, learners: Array, rng: np.random.Generator) -> None:
        super()._improve(steps_done, learners, rng)
        if steps_done % self.settings.averaging_period == 0:
            self.fedavg.average(np.where(learners, self.coordinator.pair_clusters[0], -1).tolist())
            if self.settings.average_targets:  # Algorithm 1 starts from a copy of what it is given
                self.networks.target.copy_(self.networks.online)
            self._anchor(slice(None))

    def _anchor(self, pairs: int | slice) -> None:
        """FedProx holds these pairs near the weights that they have just been given."""
        if self.networks.proximal_weight:
            self.networks.anchor[pairs] = self.networks.online[pairs]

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
        self._anchor(pair)
        return True

    def _arrays(self) -> dict[str, Array]:
        names = ("pair_clusters", "ivue_clusters", "candidates", "held")
        return super()._arrays() | {name: vars(self.coordinator)[name] for name in names}

    def _take_over(self, state: Tensors, curve: list[CurveRow]) -> None:
        super()._take_over(state, curve)
        self.fedavg.bytes_uploaded = int(curve[-1]["bytes_uploaded"]) if curve else 0
