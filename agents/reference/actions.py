"""From a network's scores to actions: a discrete choice, continuous values, or both."""

import math
from typing import Self

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor

from cv2x_env import HybridSpace
from cv2x_env.core.arrays import Array

from ..runs.learner import Tensors

_UNBOUNDED = 1e30
_LEAST_LOG = -60.0  # A forbidden action's chance would underflow, which makes exp ten times slower.
_FIRST_LOG_DEVIATION, _LOG_DEVIATIONS = math.log(0.5), (-4.0, 1.0)


def sample(logits: Array, rng: np.random.Generator) -> Array:
    """One draw from the softmax of each row of (rows, actions)."""
    so_far = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
    draws = rng.random((len(so_far), 1)) * so_far[:, -1:]
    return (so_far > draws).argmax(axis=1)


class DiscreteActions:
    """A score is an action's logit or Q-value, and an action is its index."""

    scores_per_choice = 1

    def __init__(self, num_choices: int) -> None:
        self.num_choices = num_choices

    def allowed(self, masks: Array) -> Array:
        """As bools. An agent without a legal action takes action 0, as one that must wait."""
        allowed = masks != 0
        if not allowed[..., 0].all():
            allowed[..., 0] |= ~allowed.any(axis=-1)
        return allowed

    def has_choice(self, allowed: Tensor) -> Tensor:
        """Whether each agent can do more than one thing."""
        return allowed.sum(dim=-1) > 1

    def exploit(self, scores: Array, rng: np.random.Generator | None) -> Array:
        """What a trained policy does: a draw, or without `rng` the best."""
        return scores.argmax(axis=1) if rng is None else sample(scores, rng)

    explore = exploit  # Training draws in the same way.

    def likelihood(self, scores: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The log-probability of each action under `explore`, and the entropy of those draws."""
        logs = scores.log_softmax(dim=-1)
        chances = logs.clamp(min=_LEAST_LOG).exp()
        return logs.gather(-1, actions[..., None])[..., 0], -(chances * logs).sum(dim=-1)

    def logits(self, scores: Tensor) -> Tensor:
        """Pick the logits of the choices out of the scores."""
        return scores

    def for_environment(self, actions: Array) -> Array:
        """Rows of actions as the environment takes them."""
        return actions.astype(np.int32)

    def tensors(self) -> Tensors:
        """What a stored policy needs beside `num_choices`."""
        return {}


class ContinuousActions:
    """A choice with its continuous values. A plain Box has one choice.

    Each choice's scores are its logit, then its values' means, then their log-deviations. An action
    is the choice's index and then the values, whose range in the world is -1 to 1. They are cut
    to that only on their way to the world, so a mean can rest at a bound, such as silence.
    """

    def __init__(self, space: Box) -> None:
        self.space, hybrid = space, space if isinstance(space, HybridSpace) else None
        self.num_choices = hybrid.num_choices if hybrid else 1
        self._bounds = np.nan_to_num(np.array([space.low, space.high], np.float32))
        first_value = len(hybrid.choices) if hybrid else 0
        low, high = self._bounds.reshape(2, -1)[:, first_value:].astype(float)
        is_bounded = (low > -_UNBOUNDED) & (high < _UNBOUNDED)
        self._centre = np.where(is_bounded, (low + high) / 2, 0)
        self._radius = np.where(is_bounded, (high - low) / 2, 1)
        self._low, self._high = np.where(is_bounded, -1, low), np.where(is_bounded, 1, high)
        self.num_values = len(low)
        self.scores_per_choice = 1 + 2 * self.num_values

    @classmethod
    def stored(cls, weights: Tensors) -> Self | None:
        """Undo `tensors`; None for discrete actions."""
        if "choices" in weights:
            return cls(HybridSpace(weights["choices"].tolist(), int(weights.get("values", 1))))
        if "bounds" not in weights:
            return None
        low, high = weights["bounds"].numpy()
        return cls(Box(np.asarray(low), np.asarray(high)))

    def tensors(self) -> Tensors:
        """What a stored policy needs."""
        if isinstance(self.space, HybridSpace):
            several = {"values": torch.tensor(self.num_values)} if self.num_values > 1 else {}
            return {"choices": torch.tensor(self.space.choices), **several}
        return {"bounds": torch.tensor(self._bounds)}

    def allowed(self, masks: Array) -> Array:
        """Masks say nothing of a Box, so one True stands for all the scores."""
        return np.ones((*masks.shape[:-1], 1), bool)

    def has_choice(self, allowed: Tensor) -> Tensor:
        """Every agent has."""
        return allowed[..., 0]

    def parts(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logits (..., choices), and the means and log-deviations (..., choices, values)."""
        each = scores.unflatten(-1, (self.num_choices, -1))
        logits, means, spreads = each.split([1, self.num_values, self.num_values], dim=-1)
        return logits[..., 0], means, (spreads + _FIRST_LOG_DEVIATION).clamp(*_LOG_DEVIATIONS)

    def logits(self, scores: Tensor) -> Tensor:
        """Pick the logits of the choices out of the scores."""
        return self.parts(scores)[0]

    def cut(self, values: Tensor) -> Tensor:
        """Values (..., values) within their range."""
        return values.clamp(*(torch.tensor(x, dtype=values.dtype) for x in (self._low, self._high)))

    def explore(self, scores: Array, rng: np.random.Generator) -> Array:
        """For each row of scores, a drawn choice with values drawn round its means."""
        actions, logs = self.exploit(scores, rng), self.parts(torch.from_numpy(scores))[2].numpy()
        deviations = np.exp(logs[np.arange(len(logs)), actions[:, 0].astype(np.int64)])
        actions[:, 1:] += deviations * rng.standard_normal(deviations.shape, np.float32)
        return actions

    def exploit(self, scores: Array, rng: np.random.Generator | None) -> Array:
        """A drawn choice, or without `rng` the best, with the means of its values."""
        logits, means, _ = (part.numpy() for part in self.parts(torch.from_numpy(scores)))
        choices = logits.argmax(axis=1) if rng is None else sample(logits, rng)
        return np.column_stack([choices, means[np.arange(len(means)), choices]]).astype(np.float32)

    def likelihood(self, scores: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """The log-density of each action under `explore`, and the entropy, each less a constant."""
        logits, means, log_deviations = self.parts(scores)
        logs, spreads = logits.log_softmax(dim=-1), log_deviations.sum(dim=-1)
        errors = ((actions[..., None, 1:] - means) / log_deviations.exp()).square().sum(dim=-1)
        density = (logs - spreads - errors / 2).gather(-1, actions[..., :1].long())[..., 0]
        return density, (logs.exp() * (spreads - logs)).sum(dim=-1)

    def for_environment(self, actions: Array) -> Array:
        """Rows of actions as the environment takes them."""
        values = self._centre + self._radius * actions[:, 1:].clip(self._low, self._high)
        if isinstance(self.space, HybridSpace):
            return self.space.encode(actions[:, 0], values if self.num_values > 1 else values[:, 0])
        return values.reshape(-1, *self.space.shape).astype(np.float32).clip(*self._bounds)


Actions = DiscreteActions | ContinuousActions


def actions_of(space: Discrete | Box) -> Actions:
    """Those of an environment's action space."""
    return (
        DiscreteActions(int(space.n)) if isinstance(space, Discrete) else ContinuousActions(space)
    )
