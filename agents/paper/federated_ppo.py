"""Federated PPO: each agent trains an actor and a critic of its own, and a strategy merges them."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor, nn

from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import setting
from cv2x_env.envs.api import ScenarioLike

from ..reference import IPPO, PPOSettings, Rollout
from ..runs.learner import CurveRow, listed, with_parts
from ..runs.tensors import Tensors
from .server import Server
from .strategy import RoundSettings, Strategy


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class FederatedPPOSettings(RoundSettings, PPOSettings):
    """The settings of `federated-ppo`."""

    averaging_period: int = setting(1, 1, 10**8)
    """The number of epochs between two rounds of averaging."""


class FederatedPPO(IPPO):
    """`ippo` with a network for each agent, in any environment. All agents form one cluster.

    Args:
        scenario: A single scenario, as for `RolloutLearner`.
        settings: A `FederatedPPOSettings`.
        seed: The seed of the run.
        strategy: Your own `Strategy`. A model holds an agent's actor and its critic.
    """

    name = "federated-ppo"
    settings_type = FederatedPPOSettings
    settings: FederatedPPOSettings
    shares_weights = has_one_network = takes_several_scenarios = False

    def __init__(
        self,
        scenario: ScenarioLike,
        settings: FederatedPPOSettings | None = None,
        seed: int = 0,
        *,
        strategy: Strategy | None = None,
    ) -> None:
        settings = with_parts(settings or FederatedPPOSettings(), strategy=strategy)
        if len(listed(scenario)) > 1:
            raise ValueError(f"{self.name} has a network for each agent, so it takes one scenario")
        super().__init__(scenario, settings, seed)
        both = zip(self.network.children(), self.modules["critics"].children(), strict=True)
        self._models = [nn.ModuleDict({"actor": one, "critic": critic}) for one, critic in both]
        self.fedavg = Server(self._models, strategy=settings.strategy, seed=self.seed)
        rows = settings.rollout_steps * settings.num_envs
        steps = settings.averaging_period * settings.passes * self.count_minibatches(rows)
        if settings.proximal_weight and steps == 1:
            raise ValueError(
                "proximal_weight can have no effect, as the one step between two rounds starts "
                "from the global model: raise passes or averaging_period"
            )

    def more_modules(self) -> dict[str, nn.Module]:
        critics = (nn.Linear(self.settings.hidden_units, 1) for _ in range(self.env.num_agents))
        return {"critics": nn.ModuleList(critics)}

    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        agents = self.env.num_agents
        for agent in range(agents):
            own = Rollout._make(x[:, agent::agents] for x in rollout)
            self._update_agent(agent, own, scores[:, agent::agents], rng)
        rewards = self._last_rewards.view(-1, agents)
        self.fedavg.note_rewards(rewards.sum(dim=0).numpy(), len(rewards))
        if (self.epoch + 1) % self.settings.averaging_period == 0:
            absent = () if self.scenario.is_part_of_fleet else self.scenario.late_agents
            self.fedavg.hold_round([-(agent in absent) for agent in range(agents)], self.env)

    def _update_agent(
        self, agent: int, rollout: Rollout, scores: Tensor, rng: np.random.Generator
    ) -> None:
        model = self._models[agent]

        def critic(features: Tensor, *_: object) -> Tensor:
            return model["critic"](features)[..., 0]

        self.fedavg.samples[agent] += rollout.rewards.numel()
        for loss in self.losses(model["actor"], critic, rollout, scores, rng):
            self.fedavg.note_losses(agent, loss.item())
            self.descend(loss + self._proximal_term(agent))

    def _proximal_term(self, agent: int) -> Tensor | float:
        """Return the term that FedProx adds to this agent's loss."""
        if not self.settings.proximal_weight:
            return 0
        anchor = self.fedavg.received[agent]
        named = self._models[agent].named_parameters()
        distance = sum((x - anchor[name]).square().sum() for name, x in named)
        return self.settings.proximal_weight / 2 * distance

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        return super()._train_epoch(rng) | {"bytes_uploaded": self.fedavg.bytes_uploaded}

    def training_state(self) -> Tensors:
        return super().training_state() | self.fedavg.state()

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        super().restore(state, curve)
        self.fedavg.restore(state)
