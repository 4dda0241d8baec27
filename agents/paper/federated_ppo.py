"""Federated PPO: each agent trains an actor and a critic of its own, and a strategy merges them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from cv2x_env import Scenario
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.parts import check_present
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import part, setting
from cv2x_env.envs.front import ScenarioLike

from ..reference import IPPO, PPOSettings, Rollout
from ..runs.learner import CurveRow, Tensors, listed
from .fedavg import FedAvg, Strategy
from .server import Server, own_copy
from .strategy import STRATEGY_METHODS


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class FederatedPPOSettings(PPOSettings):
    """The settings of `federated-ppo`."""

    averaging_period: int = setting(1, 1, 10**8)
    """Epochs between two rounds."""
    proximal_weight: float = setting(0.0, 0, 1e6)
    """FedProx's mu. The loss gains mu / 2 times the squared distance from the last global model."""
    strategy: Strategy | None = part(None, methods=STRATEGY_METHODS)
    """Your own `Strategy`, in place of plain FedAvg."""


class FederatedPPO(IPPO):
    """`ippo` with a network for each agent, in any world. All the agents form one cluster.

    Args:
        scenario: As for `RolloutLearner`, but only one.
        settings: A `FederatedPPOSettings`.
        seed: Numbers the run.
        strategy: Your own `Strategy`. A model holds an agent's actor and its critic.
    """

    name = "federated-ppo"
    settings_type = FederatedPPOSettings
    settings: FederatedPPOSettings
    shares_weights = has_one_network = False

    def __init__(
        self,
        scenario: ScenarioLike,
        settings: FederatedPPOSettings | None = None,
        seed: int = 0,
        *,
        strategy: Strategy | None = None,
    ) -> None:
        settings = settings or FederatedPPOSettings()
        settings = settings if strategy is None else settings.replace(strategy=strategy)
        check_present(*settings.parts().values())
        if len(listed(scenario)) > 1:
            raise ValueError(f"{self.name} has a network for each agent, so it takes one scenario")
        super().__init__(scenario, settings, seed)
        both = zip(self.network.children(), self.modules["critics"].children(), strict=True)
        self._models = [nn.ModuleDict({"actor": one, "critic": critic}) for one, critic in both]
        self.fedavg = FedAvg(self._models, strategy=own_copy(settings.strategy), seed=self.seed)
        self.fedavg.share_start()
        self._server, self._agent = Server(self.fedavg), 0
        rows = settings.rollout_steps * settings.num_envs
        steps = settings.averaging_period * settings.passes * self.count_minibatches(rows)
        if settings.proximal_weight and steps == 1:
            warn(
                "proximal_weight can have no effect, as the one step between two rounds starts "
                "from the global model: raise passes or averaging_period"
            )

    def more_modules(self) -> dict[str, nn.Module]:
        critics = (nn.Linear(self.settings.hidden_units, 1) for _ in range(self.env.num_agents))
        return {"critics": nn.ModuleList(critics)}

    def values(self, features: Tensor, rollout: Rollout, rows: Tensor) -> Tensor:
        return self._models[self._agent]["critic"](features)[..., 0]

    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        agents = self.env.num_agents
        for self._agent, model in enumerate(self._models):  # noqa: B020 (for `values` and `descend`)
            own = Rollout._make(x[:, self._agent :: agents] for x in rollout)
            self.improve(model["actor"], own, scores[:, self._agent :: agents], rng)
        rewards = self._last_rewards.view(-1, agents)
        self._server.note_rewards(rewards.sum(dim=0).numpy(), len(rewards))
        self._server.note_samples(len(rewards))
        if (self.epoch + 1) % self.settings.averaging_period == 0:
            is_whole = isinstance(self.scenario, Scenario) and not self.scenario.is_part_of_fleet
            absent = self.scenario.inactive_pairs if is_whole else ()
            self._server.hold_round([-(agent in absent) for agent in range(agents)], self.env)

    def descend(self, loss: Tensor, only: nn.Module | None = None) -> None:
        self._server.note_losses(self._agent, loss.item())
        if weight := self.settings.proximal_weight:
            named, anchor = self._models[self._agent].named_parameters(), self.fedavg.received
            distances = ((x - anchor[self._agent][name]).square().sum() for name, x in named)
            loss = loss + weight / 2 * sum(distances)
        super().descend(loss, only)

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        return super()._train_epoch(rng) | {"bytes_uploaded": self.fedavg.bytes_uploaded}

    def training_state(self) -> Tensors:
        return super().training_state() | self._server.state()

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        super().restore(state, curve)
        self._server.restore(state)
