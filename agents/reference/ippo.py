"""Independent PPO, in which each agent has its own advantage and a critic of its observation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor, nn

from cv2x_env import Manhattan, NRSidelink, Platoons, Scenario, Sidelink, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import setting

from ..runs.learner import Tuned, TunedByTrack
from .learner import FOUR_ROADS, ONE_ROAD, RolloutLearner, RolloutSettings
from .networks import FORBIDDEN
from .rollout import Rollout

# These settings are for NR's objective "age". With fewer updates, the policy settles on one message
# interval before it has learnt to read the density of the traffic.
_FOR_AGE = {
    "passes": 6,
    "minibatch_size": 500,
    "learning_rate": 0.01,
    "entropy_weight": 0.03,
    "discount": 0.8,
    "trace_decay": 0.5,
}

# These settings are for the raw track. Without the barrier, the agents give up relaying early on,
# while all of them still collide, and never try it again.
_FOR_RAW = {
    "hidden_units": 32,
    "num_envs": 10,
    "minibatch_size": 625,
    "learning_rate": 0.008,
    "discount": 0.85,
    "trace_decay": 0.95,
    "entropy_weight": 0.02,
    "final_entropy_weight": 0.0,
    "barrier_weight": 0.015,
}


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class PPOSettings(RolloutSettings):
    """The settings of `ippo` and `mappo`."""

    minibatch_size: int = setting(1250, 1, 10**8)
    """The size of a minibatch, where each step of each agent counts as one. A minibatch holds an
    agent's whole rollout or none of it, so that a GRU can run along the steps.
    """
    passes: int = setting(1, 1, 1000)
    """How many times the updates go through each rollout."""
    clip_range: float = setting(0.2, 0, 10)
    """PPO's epsilon. The ratio of an action's new and old probabilities is clipped to 1 ± epsilon.
    """
    value_weight: float = setting(0.5, 0, 1e6)
    """The weight of the critic's loss."""
    entropy_weight: float = setting(0.0, 0, 1e6)
    """The weight of the entropy bonus, which keeps the policy exploring."""
    final_entropy_weight: float | None = setting(None, 0, 1e6)
    """If it is given, the entropy's weight moves linearly to this value over the epochs."""
    barrier_weight: float = setting(0.0, 0, 1e6)
    """The weight of a bonus for the mean log-probability of the options, such as the modes and
    powers. Unlike the entropy bonus, it brings back an option that has become very unlikely. The
    weight falls to 0 over the epochs. Under an MLP, each action counts as an option.
    """


class IPPO(RolloutLearner[PPOSettings]):
    """Independent PPO. All agents share one actor and one critic, with common hidden layers."""

    name = "ippo"
    settings_type = PPOSettings
    samples = takes_continuous = True
    tuned_settings: ClassVar[Tuned] = {
        Scenario: {"discount": 0.8, "entropy_weight": 0.015, "passes": 3, "learning_rate": 0.005},
        Manhattan: {"entropy_weight": 0.01},
        Platoons: {"discount": 0.5},
        Sidelink: ONE_ROAD,
        NRSidelink: FOUR_ROADS,
    }
    track_settings: ClassVar[TunedByTrack] = {"raw": _FOR_RAW}

    @classmethod
    def _tuned_for(cls, scenario: WorldSettings) -> Mapping[str, object]:
        is_for_age = isinstance(scenario, NRSidelink) and scenario.objective == "age"
        return {**super()._tuned_for(scenario), **(_FOR_AGE if is_for_age else {})}

    @classmethod
    def _tuned_for_track(cls, track: str, scenario: WorldSettings) -> Mapping[str, object]:
        # A pass through the per-resource network is slow. With many agents a rollout has many
        # samples, so fewer passes are enough.
        passes = (
            {"passes": min(max(round(40 / scenario.num_agents), 1), 4)} if track == "raw" else {}
        )
        return {**passes, **super()._tuned_for_track(track, scenario)}

    def more_modules(self) -> dict[str, nn.Module]:
        return {"critic": nn.Linear(self.settings.hidden_units, 1)}

    def values(self, features: Tensor, rollout: Rollout, rows: Tensor) -> Tensor:
        """Return the critic's values (T + 1, rows) from the features (T + 1, rows, width)."""
        return self.modules["critic"](features)[..., 0]

    def explore(self, scores: Array, masks: Array, rng: np.random.Generator) -> Array:
        return self.actions.explore(scores, rng)

    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        for loss in self.losses(self.network, self.values, rollout, scores, rng):
            self.descend(loss)

    def _update_bytes(self, samples: int, stored: int, activations: int) -> dict[str, float]:
        copies = min(self.settings.minibatch_size / samples, self.settings.num_envs)
        return {"minibatch_size": copies * activations}

    def count_minibatches(self, samples: int) -> int:
        """Count the minibatches of one pass over this many samples."""
        return max(round(samples / self.settings.minibatch_size), 1)

    def losses(
        self,
        network: nn.Module,
        critic: Callable[[Tensor, Rollout, Tensor], Tensor],
        rollout: Rollout,
        scores: Tensor,
        rng: np.random.Generator,
    ) -> Iterator[Tensor]:
        """Yield the loss of each minibatch. The caller must descend on one before the next."""
        settings = self.settings
        num_rows = rollout.rewards.shape[1]
        old_log_probs, _ = self.actions.likelihood(scores, rollout.actions)
        has_choice = self.actions.has_choice(rollout.masks[:-1])
        columns = (
            rollout.observations,
            rollout.masks,
            rollout.hidden,
            rollout.actions,
            rollout.rewards,
            old_log_probs,
            has_choice,
        )
        minibatches = min(self.count_minibatches(rollout.rewards.numel()), num_rows)
        for _ in range(settings.passes):
            for rows in torch.from_numpy(rng.permutation(num_rows)).tensor_split(minibatches):
                observations, masks, hidden, actions, rewards, old, chooses = (
                    x.index_select(1, rows) for x in columns
                )
                logits, features, _ = network(observations, masks, hidden[0])
                values = critic(features, rollout, rows)

                # These errors are the generalised advantage estimates, under the present critic.
                errors = self.returns(rewards, values) - values[:-1]

                # The actor learns only from the steps at which an agent had a choice.
                (choices,) = chooses.flatten().nonzero(as_tuple=True)
                chosen = (
                    x.flatten(0, 1).index_select(0, choices)
                    for x in (logits, actions, old, errors.detach())
                )
                yield settings.value_weight * errors.square().mean() - self._objective(*chosen)

    def _objective(
        self, logits: Tensor, actions: Tensor, old_log_probs: Tensor, advantages: Tensor
    ) -> Tensor:
        """Return PPO's clipped objective with its bonuses, as a mean over these decisions."""
        settings = self.settings
        advantages = advantages - advantages.mean()
        advantages /= advantages.square().mean().sqrt() + 1e-8
        log_probs, entropy = self.actions.likelihood(logits, actions)
        ratios = (log_probs - old_log_probs).exp()
        clipped = ratios.clamp(1 - settings.clip_range, 1 + settings.clip_range)
        objective = torch.minimum(ratios * advantages, clipped * advantages)
        if settings.barrier_weight:
            weight = settings.barrier_weight * (1 - self.progress) ** 2
            objective = objective + weight * self._barrier(self.actions.logits(logits))
        entropy_weight = settings.entropy_weight
        if settings.final_entropy_weight is not None:
            entropy_weight += self.progress * (settings.final_entropy_weight - entropy_weight)
        return (objective + entropy_weight * entropy).sum() / max(len(objective), 1)

    def _barrier(self, logits: Tensor) -> Tensor:
        """Give the mean log-probability of the legal options, each on its likeliest resource."""
        if self._layout:
            resources, _, _, options = self._layout
            logits = logits[:, -resources * options :].unflatten(1, (resources, options)).amax(1)
        is_legal = logits > FORBIDDEN
        return logits.log_softmax(dim=1).where(is_legal, 0).sum(dim=1) / is_legal.sum(dim=1)
