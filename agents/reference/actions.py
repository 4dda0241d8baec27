"""From a network's scores to actions: a discrete choice, continuous values, or both."""

import math
from typing import Self

import numpy as np
import torch
from gymnasium.spaces import Box, Discrete
from torch import Tensor

from cv2x_env import HybridSpace
from cv2x_env.core.arrays import Array

from ..runs.tensors import Tensors

_UNBOUNDED = 1e30
_LEAST_LOG = -60.0  # A forbidden action's chance would underflow, which makes exp ten times slower.
_FIRST_LOG_DEVIATION = math.log(0.5)
_LOG_DEVIATIONS = (-4.0, 1.0)


def sample(logits: Array, rng: np.random.Generator) -> Array:
    """Draw one action from the softmax of each row of `logits`, which is (rows, actions)."""
    so_far = np.exp(logits - logits.max(axis=1, keepdims=True)).cumsum(axis=1)
    draws = rng.random((len(so_far), 1)) * so_far[:, -1:]
    return (so_far > draws).argmax(axis=1)


class DiscreteActions:
    """A score is an action's logit or Q-value, and an action is its index."""

    scores_per_choice = 1

    def __init__(self, num_choices: int) -> None:
        self.num_choices = num_choices

    def allowed(self, masks: Array) -> Array:
        """Return the masks as bools. An agent without a legal action is allowed action 0."""
        allowed = masks != 0
        if not allowed[..., 0].all():
            allowed[..., 0] |= ~allowed.any(axis=-1)
        return allowed

    def has_choice(self, allowed: Tensor) -> Tensor:
        """Return whether each agent has more than one legal action."""
        return allowed.sum(dim=-1) > 1

    def exploit(self, scores: Array, rng: np.random.Generator | None) -> Array:
        """Draw each row's action from its scores, or without `rng` take the best one."""
        return scores.argmax(axis=1) if rng is None else sample(scores, rng)

    explore = exploit  # Training draws in the same way.

    def likelihood(self, scores: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Return each action's log-probability under `explore`, and the entropy of those draws."""
        logs = scores.log_softmax(dim=-1)
        chances = logs.clamp(min=_LEAST_LOG).exp()
        return logs.gather(-1, actions[..., None])[..., 0], -(chances * logs).sum(dim=-1)

    def logits(self, scores: Tensor) -> Tensor:
        """Pick the logits of the choices out of the scores."""
        return scores

    def for_environment(self, actions: Array) -> Array:
        """Convert rows of actions to the form that the environment takes."""
        return actions.astype(np.int32)

    def tensors(self) -> Tensors:
        """Return no tensors, since a stored policy needs only `num_choices`."""
        return {}


class ContinuousActions:
    """Actions that are a choice with continuous values. A plain Box has a single choice.

    Each choice's scores are its logit, then its values' means, then their log-deviations. An action
    is the choice's index, followed by the values. The values -1 and 1 stand for the bounds of the
    action space. Values are clipped only when they are passed to the environment, so that a mean
    can rest at a bound, such as silence.
    """

    def __init__(self, space: Box) -> None:
        self.space = space
        hybrid = space if isinstance(space, HybridSpace) else None
        self.num_choices = hybrid.num_choices if hybrid else 1
        self._bounds = np.nan_to_num(np.array([space.low, space.high], np.float32))
        first_value = len(hybrid.choices) if hybrid else 0
        low, high = self._bounds.reshape(2, -1)[:, first_value:].astype(float)
        is_bounded = (low > -_UNBOUNDED) & (high < _UNBOUNDED)
        self._centre = np.where(is_bounded, (low + high) / 2, 0)
        self._radius = np.where(is_bounded, (high - low) / 2, 1)
        self._low = np.where(is_bounded, -1, low)
        self._high = np.where(is_bounded, 1, high)
        self.num_values = len(low)
        self.scores_per_choice = 1 + 2 * self.num_values

    @classmethod
    def stored(cls, weights: Tensors) -> Self | None:
        """Rebuild the actions from what `tensors` stored. Return None if they are discrete."""
        if "choices" in weights:
            return cls(HybridSpace(weights["choices"].tolist(), int(weights.get("values", 1))))
        if "bounds" not in weights:
            return None
        low, high = weights["bounds"].numpy()
        return cls(Box(np.asarray(low), np.asarray(high)))

    def tensors(self) -> Tensors:
        """Return the tensors from which `stored` rebuilds the action space."""
        if isinstance(self.space, HybridSpace):
            several = {"values": torch.tensor(self.num_values)} if self.num_values > 1 else {}
            return {"choices": torch.tensor(self.space.choices), **several}
        return {"bounds": torch.tensor(self._bounds)}

    def allowed(self, masks: Array) -> Array:
        """Return one True for each agent, since masks do not restrict continuous actions."""
        return np.ones((*masks.shape[:-1], 1), bool)

    def has_choice(self, allowed: Tensor) -> Tensor:
        """Return True for every agent, since each can always choose its continuous values."""
        return allowed[..., 0]

    def parts(self, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Split scores into logits (..., choices), means and log-deviations.

        The means and the log-deviations are (..., choices, values).
        """
        each = scores.unflatten(-1, (self.num_choices, -1))
        logits, means, spreads = each.split([1, self.num_values, self.num_values], dim=-1)
        return logits[..., 0], means, (spreads + _FIRST_LOG_DEVIATION).clamp(*_LOG_DEVIATIONS)

    def logits(self, scores: Tensor) -> Tensor:
        """Pick the logits of the choices out of the scores."""
        return self.parts(scores)[0]

    def cut(self, values: Tensor) -> Tensor:
        """Clip values (..., values) to their range."""
        return values.clamp(*(torch.tensor(x, dtype=values.dtype) for x in (self._low, self._high)))

    def explore(self, scores: Array, rng: np.random.Generator) -> Array:
        """Draw a choice for each row of scores, and draw its values around their means."""
        actions, logs = self.exploit(scores, rng), self.parts(torch.from_numpy(scores))[2].numpy()
        deviations = np.exp(logs[np.arange(len(logs)), actions[:, 0].astype(np.int64)])
        actions[:, 1:] += deviations * rng.standard_normal(deviations.shape, np.float32)
        return actions

    def exploit(self, scores: Array, rng: np.random.Generator | None) -> Array:
        """Draw a choice, or without `rng` take the best one. Its values are their means."""
        logits, means, _ = (part.numpy() for part in self.parts(torch.from_numpy(scores)))
        choices = logits.argmax(axis=1) if rng is None else sample(logits, rng)
        return np.column_stack([choices, means[np.arange(len(means)), choices]]).astype(np.float32)

    def likelihood(self, scores: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
        """Return each action's log-density under `explore`, and the entropy, up to constants."""
        logits, means, log_deviations = self.parts(scores)
        logs, spreads = logits.log_softmax(dim=-1), log_deviations.sum(dim=-1)
        errors = ((actions[..., None, 1:] - means) / log_deviations.exp()).square().sum(dim=-1)
        density = (logs - spreads - errors / 2).gather(-1, actions[..., :1].long())[..., 0]
        return density, (logs.exp() * (spreads - logs)).sum(dim=-1)

    def for_environment(self, actions: Array) -> Array:
        """Convert rows of actions to the form that the environment takes."""
        values = self._centre + self._radius * actions[:, 1:].clip(self._low, self._high)
        if isinstance(self.space, HybridSpace):
            return self.space.encode(actions[:, 0], values if self.num_values > 1 else values[:, 0])
        return values.reshape(-1, *self.space.shape).astype(np.float32).clip(*self._bounds)


Actions = DiscreteActions | ContinuousActions


def actions_of(space: Discrete | Box) -> Actions:
    """Return the object that turns scores into actions of this space."""
    return (
        DiscreteActions(int(space.n)) if isinstance(space, Discrete) else ContinuousActions(space)
    )
