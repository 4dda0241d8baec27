"""The paper's Algorithm 3: clustering on a large timescale, federated DQN on a small one."""

import copy
from typing import ClassVar

import numpy as np

from cv2x_env import Manhattan, Platoons, Policy, Scenario, WorldSettings
from cv2x_env.core.frames import Info
from cv2x_env.core.parts import check_present
from cv2x_env.core.scenario import warn
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.envs.mixed import refuse_snapshot

from ..baselines.arrays import Array
from ..runs.learner import CurveRow, Tensors, Tuned, listed
from .clustering import NO_CLUSTER, Clustering, Clusters
from .dqn import DQN
from .dqn_settings import QLearningSettings
from .fedavg import Aggregate, FedAvg, Strategy, Weights
from .federated_settings import FederatedSettings as FederatedSettings
from .greedy import GreedyPolicy
from .server import WITH_GAINS, Server, link_gains, own_copy
from .turns import Coordinator as Coordinator
from .turns import FederatedPolicy as FederatedPolicy
from .turns import InTurns as InTurns

_OF_FEW_AGENTS = {"num_clusters": 2, "epochs": 1000}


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

    On the Manhattan grid and the platoons the clusters only say who shares a model. There are no
    turns or candidate RBs there, so the trained policy is decentralised.

    Args:
        scenario: A task or settings of those three worlds, or a BatchEnv of one in any interface.
        settings: A `FederatedSettings`.
        seed: Numbers the run.
        aggregate: Your own function in place of `weighted_average`. It gets torch tensors.
        cluster: Your own function in place of `find_clusters`. The policy keeps using it.
        strategy: Your own `Strategy`, which says who uploads, what arrives and how it is merged.
    """

    name = "federated-dqn"
    settings_type = FederatedSettings
    policy_type = FederatedPolicy
    tuned_settings: ClassVar[Tuned] = {Manhattan: _OF_FEW_AGENTS, Platoons: _OF_FEW_AGENTS}
    settings: FederatedSettings

    def __init__(
        self,
        scenario: ScenarioLike,
        settings: FederatedSettings | None = None,
        seed: int = 0,
        *,
        aggregate: Aggregate | None = None,
        cluster: Clustering | None = None,
        strategy: Strategy | None = None,
    ) -> None:
        world = scenario_of(listed(scenario)[0])
        if not isinstance(world, WITH_GAINS):
            raise ValueError(
                f"{self.name} clusters by the gains of the crossroad, the Manhattan grid or the "
                f"platoons, so it cannot learn in {world.definition.id}; federated-ppo can"
            )
        refuse_snapshot(world, f"{self.name} clusters by the snapshot")
        if settings is None:
            settings = FederatedSettings().replace(
                **_OF_FEW_AGENTS if not isinstance(world, Scenario) else {}
            )
        parts = {"aggregate": aggregate, "cluster": cluster, "strategy": strategy}
        settings = settings.replace(**{name: x for name, x in parts.items() if x is not None})
        check_present(*settings.parts().values())
        super().__init__(scenario, settings, seed)
        self._has_turns, self._clusters = (
            isinstance(world, Scenario),
            np.zeros(world.num_agents, int),
        )
        if isinstance(world, Scenario):
            self.coordinator = Coordinator(world, settings, 1, self.env.interface)
            self._clusters = self.coordinator.pair_clusters[0]
        elif settings.cluster is None and settings.num_clusters >= world.num_agents:
            warn(
                f"with num_clusters={settings.num_clusters} each agent is alone, and shares nothing"
            )
        networks, layers = self.networks, self.networks.split(self.networks.online).items()
        rows = [_Row({name: x[pair] for name, x in layers}) for pair in range(len(networks.online))]
        sizes = [settings.batch_size] * len(rows)
        strategy = own_copy(settings.strategy)
        self.fedavg = FedAvg(rows, sizes, settings.aggregate, strategy=strategy, seed=seed)
        self.fedavg.share_start()
        self._server = Server(self.fedavg)
        networks.target.copy_(networks.online)
        if settings.proximal_weight:
            networks.proximal_weight = settings.proximal_weight
            networks.anchor = networks.online.clone()

    @classmethod
    def as_in_format_1(
        cls, settings: QLearningSettings, scenario: WorldSettings
    ) -> QLearningSettings:
        return super().as_in_format_1(settings, scenario).replace(average_targets=False)

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: QLearningSettings
    ) -> Policy:
        if isinstance(scenario, Scenario):
            return super().policy_from(weights, scenario, settings)
        return GreedyPolicy(cls, weights, scenario, settings)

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
        clock_ms = self.env.simulator.clock
        if not self._has_turns:
            if clock_ms % self.settings.clustering_period == 0:
                everyone = np.ones(len(self._clusters), bool)
                self._clusters[:] = self.settings.clusters_of(link_gains(self.env), everyone).pairs
            return super()._choose(seen, info, rng)
        coordinator = self.coordinator
        if not coordinator.is_up_to_date(clock_ms, info["active"] > 0):
            coordinator.follow(self.env.snapshot())
        wishes, allowed, _ = super()._choose(seen, info, rng)
        actions = coordinator.take_turns(clock_ms, wishes, info["action_mask"])
        return actions, allowed, coordinator.has_turn[0]

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & (self.coordinator.candidates if self._has_turns else True)

    def _note_rewards(self, rewards: Array, learners: Array) -> None:
        self._server.note_rewards(rewards * learners, learners)

    def _update(self, ready: Array, rng: np.random.Generator) -> None:
        super()._update(ready, rng)
        self._server.note_losses(ready, self.networks.losses[ready])
        self._server.note_samples(ready * self.settings.batch_size)

    def _improve(self, steps_done: int, learners: Array, rng: np.random.Generator) -> None:
        super()._improve(steps_done, learners, rng)
        if steps_done % self.settings.averaging_period == 0:
            clusters = np.where(learners, self._clusters, NO_CLUSTER)
            renewed = self._server.hold_round(clusters.tolist(), self.env)
            renewed |= (clusters < 0) & (renewed.any() | (clusters < 0).all())
            if self.settings.average_targets:  # Algorithm 1 starts from a copy of what it is given
                self.networks.target[renewed] = self.networks.online[renewed]
            self._anchor(renewed)

    def _anchor(self, pairs: int | Array) -> None:
        """FedProx holds these pairs near the weights that they have just been given."""
        if self.networks.proximal_weight:
            self.networks.anchor[pairs] = self.networks.online[pairs]

    def _welcome(self, pair: int) -> bool:
        view, figures = self.world.batch.snapshot(), self._server.figures(self.env)
        self.coordinator.follow(view)
        clusters = Clusters(
            np.where(self._joined, self.coordinator.pair_clusters[0], NO_CLUSTER),
            self.coordinator.ivue_clusters[0],
        )
        clusters.pairs[pair] = self.coordinator.pair_clusters[0, pair]

        def hand_over() -> bool:
            labels = self._server.labelled(clusters.pairs.tolist()).tolist()
            return self.fedavg.hand_over(pair, labels, **figures)

        if not hand_over():
            # Clustered with no trained pair: it takes the model of the closest cluster with one.
            clusters.pairs[pair] = clusters.for_newcomer(view.gain[0], pair)
            if not hand_over():
                return False
        self.networks.target[pair] = self.networks.online[pair]
        self._anchor(pair)
        return True

    def _arrays(self) -> dict[str, Array]:
        if not self._has_turns:
            return super()._arrays() | {"clusters": self._clusters}
        names = ("pair_clusters", "ivue_clusters", "candidates", "held")
        return super()._arrays() | {name: vars(self.coordinator)[name] for name in names}

    def training_state(self) -> Tensors:
        return super().training_state() | self._server.state()

    def _take_over(self, state: Tensors, curve: list[CurveRow]) -> None:
        super()._take_over(state, curve)
        if "server_sums" in state:
            self._server.restore(state)
        elif curve:  # of format 3 or older, and so of plain FedAvg
            self.fedavg.bytes_uploaded = int(curve[-1]["bytes_uploaded"])
