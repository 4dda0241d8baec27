"""MATD3 and MADDPG, in which a deterministic actor learns from critics of all agents' actions.

From "Reducing Overestimation Bias in Multi-Agent Domains Using Double Centralized Critics" and
"Multi-Agent Actor-Critic for Mixed Cooperative-Competitive Environments". As there, the gradient
passes a discrete choice through a Gumbel softmax.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from cv2x_env import Platoons
from cv2x_env.core.arrays import Array
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import setting

from ..runs.learner import Tuned
from .actions import ContinuousActions
from .networks import mlp
from .replay import ReplayLearner, ReplaySettings
from .rollout import Rollout


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class MATD3Settings(ReplaySettings):
    """The settings of `matd3`."""

    trace_decay: float = setting(0.0, 0, 1)
    algorithm: Literal["matd3", "maddpg"] = "matd3"
    """The algorithm, `"matd3"` or `"maddpg"`. MADDPG has one critic in place of two, and uses
    neither `policy_delay` nor `target_noise`.
    """
    exploration_noise: float = setting(0.3, 0, 10)
    """The standard deviation of the noise on the continuous actions in training. It is on a scale
    on which the actions range from -1 to 1.
    """
    target_noise: float = setting(0.2, 0, 10)
    """The standard deviation of the noise on the continuous actions in the critics' targets. The
    noise is clipped at 2.5 times this value.
    """
    policy_delay: int = setting(2, 1, 1000)
    """How many times the critics are updated for each update of the actor."""
    score_penalty: float = setting(1e-3, 0, 1e6)
    """The weight of a penalty on the squares of the actor's logits, which keeps the actor trying
    other choices.
    """


class Critic(nn.Module):
    """Each agent's Q-value, from its observation and action, the state, and the others' actions."""

    def __init__(self, agents: int, inputs: int, actions: int, state_size: int, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(inputs + actions, width)
        self.state = nn.Linear(state_size, width, bias=False)
        self.others = nn.Parameter(torch.zeros(agents, actions, width))
        self.head = mlp(width, width, 1)

    def forward(self, observations: Tensor, states: Tensor, own: Tensor, joint: Tensor) -> Tensor:
        """Return Q-values (T, copies * agents). Each agent plays `own`, and the others `joint`."""
        agents = len(self.others)
        each = torch.einsum("twai,aio->twao", joint.unflatten(1, (-1, agents)), self.others)
        # Adam moves every weight alike, so long inputs would otherwise swamp the agent's part.
        context = self.state(states * states.shape[-1] ** -0.5)[:, :, None]
        context = context + (each.sum(dim=2, keepdim=True) - each) * agents**-0.5
        hidden = self.own(torch.cat([observations, own], dim=-1)) + context.flatten(1, 2)
        return self.head(hidden.relu_())[..., 0]


class MATD3(ReplayLearner[MATD3Settings]):
    """MATD3 for continuous or hybrid actions. All agents share the actor and the critics."""

    name = "matd3"
    settings_type = MATD3Settings
    reads_state = takes_continuous = True
    takes_discrete = False
    tuned_settings: ClassVar[Tuned] = {Platoons: {"discount": 0.5}}
    actions: ContinuousActions

    def more_modules(self) -> dict[str, nn.Module]:
        env, encoded = self.env, self.actions.num_choices * (1 + self.actions.num_values)
        sizes = (env.num_agents, self._sizes[0], encoded, env.state_space.shape[0])
        count = 2 if self.settings.algorithm == "matd3" else 1
        critics = (Critic(*sizes, self.settings.hidden_units) for _ in range(count))
        return {"critics": nn.ModuleList(critics)}

    def explore(self, scores: Array, masks: Array, rng: np.random.Generator) -> Array:
        actions = self.actions.exploit(scores, rng)
        actions[:, 1:] += rng.normal(0, self.settings.exploration_noise, actions[:, 1:].shape)
        return actions

    def learn_from(self, batch: Rollout, count: int, rng: np.random.Generator) -> None:
        settings = self.settings
        critics = list(self.modules["critics"].children())
        is_td3 = settings.algorithm == "matd3"
        seen = (batch.observations, batch.masks)
        now = (batch.observations[:-1], batch.states[:-1])

        logits, means, _ = self.actions.parts(self.targets["network"](*seen, batch.hidden[0])[0])
        noise = rng.standard_normal(means.shape, np.float32).clip(-2.5, 2.5)
        means = self.actions.cut(means) + is_td3 * settings.target_noise * torch.from_numpy(noise)
        then = self._encoded(self._one_hot(logits.argmax(dim=-1)), means)
        target_critics = self.targets["critics"].children()
        later = torch.stack(
            [one(batch.observations, batch.states, then, then) for one in target_critics]
        )
        targets = self.returns(batch.rewards, later.amin(dim=0))
        done = self._encoded(self._one_hot(batch.actions[..., 0]), batch.actions[..., None, 1:])
        errors = torch.stack([critic(*now, done, done) - targets for critic in critics])
        self.descend(errors.square().mean())
        if is_td3 and (count + 1) % settings.policy_delay:
            return

        logits, means, _ = self.actions.parts(self.network(*seen, batch.hidden[0]).scores[:-1])
        soft = (logits + torch.from_numpy(rng.gumbel(size=logits.shape)).float()).softmax(dim=-1)
        own = self._encoded(self._one_hot(soft.argmax(dim=-1)) + soft - soft.detach(), means)
        # Beyond a bound a mean gets no gradient from the critic, so this brings it back.
        excess = (means - self.actions.cut(means)).square().mean()
        penalty = settings.score_penalty * logits.square().mean() + excess
        self.descend(penalty - critics[0](*now, own, done).mean(), self.network)

    def _one_hot(self, choices: Tensor) -> Tensor:
        return nn.functional.one_hot(choices.long(), self.actions.num_choices).float()

    def _encoded(self, one_hot: Tensor, values: Tensor) -> Tensor:
        """Encode an action for a critic: its one-hot choice, and its clipped values by choice."""
        return torch.cat([one_hot, (one_hot[..., None] * self.actions.cut(values)).flatten(-2)], -1)
