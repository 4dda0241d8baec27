"""Letting the agents choose a link model's controls."""

import math
from typing import Self

import numpy as np
from gymnasium.spaces import Discrete

from ..core.actions import ActionSpace, HybridSpace
from ..core.arrays import Array
from ..core.frames import Info
from .batch import BatchEnv
from .wrappers import BatchWrapper


class WithControls(BatchWrapper):
    """Adds the `controls` of the scenario's `LinkModel` to each agent's action.

    If the actions are `Discrete(n)` and the controls `Discrete(k)`, the new action is
    `action * k + control`, and the mask allows every control with every allowed action.

    Otherwise the new space is a `HybridSpace`. Its choices are the action's, and then a discrete
    control. Its continuous values are those of a `Box` of controls, where -1 and 1 stand for the
    bounds, and then a continuous power. The mask is then that of the inner environment.

    The controls are added to the interface's actions, whether you name the interface inside this
    wrapper or outside it.

    Args:
        env: A `BatchEnv`, or another wrapper.

    Raises:
        ValueError: If the scenario has no controls, or the actions are a `Box` without bounds.

    Examples:
        >>> from gymnasium.spaces import Discrete
        >>> class Beams(cv2x_env.LinkModel):
        ...     controls = Discrete(3)
        >>> env = cv2x_env.BatchEnv(2, cv2x_env.Manhattan(link_model=Beams()))
        >>> int(env.action_space.n), int(cv2x_env.WithControls(env).action_space.n)
        (16, 48)
    """

    adds_controls = True

    def __init__(self, env: BatchEnv) -> None:
        super().__init__(env)
        self._set_spaces()

    def _set_spaces(self) -> None:
        controls = self.scenario.control_space
        if controls is None:
            raise ValueError("WithControls needs a scenario whose link_model has controls")
        inner = self.env.action_space
        choices = (*_choices(inner), *_choices(controls))
        num_values = _num_values(inner) + _num_values(controls)
        self.observation_space = self.env.observation_space
        if num_values:
            self.action_space = HybridSpace(choices or (1,), num_values)
        else:
            self.action_space = Discrete(math.prod(choices))

    def copy_onto(self, inner: BatchEnv) -> Self:
        twin = super().copy_onto(inner)
        twin._set_spaces()
        return twin

    def action(self, actions: Array) -> Array:
        choice = actions
        values = np.zeros((*actions.shape[:2], 0))
        if isinstance(self.action_space, HybridSpace):
            choice = self.action_space.decode(actions)[0]
            values = actions[..., len(self.action_space.choices) :]
        controls = self.scenario.control_space
        inner_choice, control_choice = np.divmod(choice, math.prod(_choices(controls)))
        control_values, inner_values = np.split(values, [_num_values(controls)], axis=-1)
        self.env.set_controls(_element(controls, control_choice, control_values))
        return _element(self.env.action_space, inner_choice, inner_values)

    def mask(self, masks: Array, info: Info) -> Array:
        if isinstance(self.action_space, HybridSpace):
            return masks
        return masks.repeat(self.scenario.control_space.n, axis=2)


def _choices(space: ActionSpace) -> tuple[int, ...]:
    """The number of values of each of the space's discrete choices."""
    return (int(space.n),) if isinstance(space, Discrete) else getattr(space, "choices", ())


def _num_values(space: ActionSpace) -> int:
    """How many continuous values an element of the space has."""
    if isinstance(space, Discrete):
        return 0
    if not space.is_bounded():
        raise ValueError(f"WithControls needs a Box with bounds, not {space}")
    return space.low.size - len(_choices(space))


def _element(space: ActionSpace, choice: Array, values: Array) -> Array:
    """Build each agent's element of the space from its choice and its values from -1 to 1."""
    if isinstance(space, Discrete):
        return choice
    if isinstance(space, HybridSpace):
        return space.encode(choice, values[..., 0] if space.num_values == 1 else values)
    shares = (values.reshape(*choice.shape, *space.shape) + 1) / 2
    return space.low + shares * (space.high - space.low)
