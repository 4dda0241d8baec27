"""The paper's Algorithm 3: clustering on a large timescale, federated DQN on a small one."""

import copy
from typing import ClassVar

import numpy as np

from cv2x_env import Manhattan, Platoons, Policy, Scenario, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.frames import Info
from cv2x_env.core.scenario import warn
from cv2x_env.envs.api import ScenarioLike
from cv2x_env.envs.mixed import refuse_snapshot
from cv2x_env.envs.saved_state import load_state, save_state

from ..runs.files import as_json, as_tensor
from ..runs.learner import CurveRow, Tuned, with_parts
from ..runs.tensors import Tensors
from .clustering import NO_CLUSTER, Clustering, Clusters
from .dqn import DQN, GreedyPolicy, NetworkFactory
from .dqn_settings import QLearningSettings
from .fedavg import Aggregate, Strategy, Weights
from .federated_settings import FederatedSettings as FederatedSettings
from .server import WITH_GAINS, Server, link_gains
from .turns import Coordinator, FederatedPolicy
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
    turns or candidate RBs there, so the trained policy is decentralized.

    Args:
        scenario: A task or settings of the crossroad, the Manhattan grid or the platoons, or a
            `BatchEnv` of one of those in any interface.
        settings: A `FederatedSettings`.
        seed: The seed of the run.
        aggregate: Your own function in place of `weighted_average`. It gets torch tensors.
        cluster: Your own function in place of `find_clusters`. The policy keeps using it.
        strategy: Your own `Strategy`, which says who uploads, what arrives and how it is merged.
        network: Your own `network(inputs, actions)`, which returns one agent's `nn.Module`.
    """

    name = "federated-dqn"
    settings_type = FederatedSettings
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
        network: NetworkFactory | None = None,
    ) -> None:
        env_settings = self._one_scenario(scenario)
        if not isinstance(env_settings, WITH_GAINS):
            raise ValueError(
                f"{self.name} clusters by the gains of the crossroad, the Manhattan grid or the "
                f"platoons, so it cannot learn in {env_settings.definition.id}; federated-ppo can"
            )
        refuse_snapshot(env_settings, f"{self.name} clusters by the snapshot")
        self._has_turns = isinstance(env_settings, Scenario)
        settings = settings or FederatedSettings(**self._tuned_for(env_settings))  # type: ignore[arg-type]
        if not self._has_turns and "num_clusters" not in settings.given():
            settings = settings.replace(num_clusters=_OF_FEW_AGENTS["num_clusters"])
        settings = with_parts(settings, aggregate=aggregate, cluster=cluster, strategy=strategy)
        super().__init__(scenario, settings, seed, network=network)
        agents = self.env.num_agents
        self._clusters = np.zeros(agents, int)
        if isinstance(env_settings, Scenario):
            self.coordinator = Coordinator(env_settings, settings, 1, self.env.interface)
            self._clusters = self.coordinator.pair_clusters[0]
        elif settings.cluster is None and settings.num_clusters >= agents:
            warn(
                f"with num_clusters={settings.num_clusters} each agent is alone, and shares nothing"
            )
        networks = self.networks
        rows = [_Row({n: x[agent] for n, x in networks.layers.items()}) for agent in range(agents)]
        sizes = [settings.batch_size] * agents
        self.fedavg = Server(
            rows,
            batch_sizes=sizes,
            aggregate=settings.aggregate,
            strategy=settings.strategy,
            seed=seed,
        )
        networks.target.copy_(networks.online)
        networks.anchor.copy_(networks.online)

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: QLearningSettings
    ) -> Policy:
        rule = GreedyPolicy(cls, weights, scenario, settings)
        if isinstance(scenario, Scenario) and isinstance(settings, FederatedSettings):
            return FederatedPolicy(rule, scenario, settings)
        return rule

    def policy(self) -> Policy:
        """Return the policy. It starts from the present clusters and held actions of this drop."""
        policy = super().policy()
        if self.curve and isinstance(policy, InTurns):
            policy.coordinator = copy.deepcopy(self.coordinator)
        return policy

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        return super()._train_epoch(rng) | {"bytes_uploaded": self.fedavg.bytes_uploaded}

    def _choose(
        self, inputs: Array, info: Info, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Choose the actions. A turn is one decision, which lasts until the pair's next turn."""
        clock_ms = self.env.simulator.clock
        if not self._has_turns:
            if clock_ms % self.settings.clustering_period == 0:
                everyone = np.ones(len(self._clusters), bool)
                self._clusters[:] = self.settings.clusters_of(link_gains(self.env), everyone).pairs
            return super()._choose(inputs, info, rng)
        coordinator = self.coordinator
        if not coordinator.is_up_to_date(clock_ms, info["active"] > 0):
            coordinator.follow(self.env.snapshot())
        wishes, allowed, _ = super()._choose(inputs, info, rng)
        actions = coordinator.take_turns(clock_ms, wishes, info["action_mask"])
        return actions[0], allowed, coordinator.has_turn[0]

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & (self.coordinator.candidates[0] if self._has_turns else True)

    def _update(self, ready: Array, rng: np.random.Generator) -> Array:
        losses = super()._update(ready, rng)
        self.fedavg.note_losses(ready, losses[ready])
        self.fedavg.samples[ready] += self.settings.batch_size
        return losses

    def _after_step(
        self, steps_done: int, rewards: Array, learners: Array, rng: np.random.Generator
    ) -> None:
        self.fedavg.note_rewards(rewards * learners, learners)
        super()._after_step(steps_done, rewards, learners, rng)
        if steps_done % self.settings.averaging_period == 0:
            networks = self.networks
            clusters = np.where(learners, self._clusters, NO_CLUSTER)
            renewed = self.fedavg.hold_round(clusters, self.env)
            renewed |= (clusters < 0) & (renewed.any() | (clusters < 0).all())
            networks.anchor[renewed] = networks.online[renewed]
            if self.settings.average_targets:  # Algorithm 1 starts from a copy of what it is given.
                networks.target[renewed] = networks.online[renewed]

    def _welcome(self, pair: int) -> bool:
        view = self.env.snapshot()
        figures = self.fedavg.figures(self.env)
        self.coordinator.follow(view)
        labels = np.where(self._joined, self._clusters, NO_CLUSTER)
        labels[pair] = self._clusters[pair]

        def hand_over() -> bool:
            return self.fedavg.hand_over(pair, self.fedavg.labelled(labels), **figures)

        if not hand_over():
            # The pair's cluster gave it no model, so it takes that of the closest cluster with a
            # trained pair.
            clusters = Clusters(labels, self.coordinator.ivue_clusters[0])
            labels[pair] = clusters.for_newcomer(view.gain[0], pair)
            if not hand_over():
                return False
        self.networks.target[pair] = self.networks.anchor[pair] = self.networks.online[pair]
        return True

    def _arrays(self) -> dict[str, Array]:
        arrays = super()._arrays()
        if self.settings.proximal_weight:
            arrays["anchor"] = self.networks.anchor.numpy()
        if not self._has_turns:
            return arrays | {"clusters": self._clusters}
        names = ("pair_clusters", "ivue_clusters", "candidates", "held")
        return arrays | {name: vars(self.coordinator)[name] for name in names}

    def training_state(self) -> Tensors:
        state = super().training_state() | self.fedavg.state()
        return state | {"cluster_function": as_tensor(save_state([self.settings.cluster]))}

    def _take_over(self, state: Tensors, curve: list[CurveRow]) -> None:
        super()._take_over(state, curve)
        self.fedavg.restore(state)
        load_state([self.settings.cluster], as_json(state["cluster_function"]))
