"""An interface under continuous power: it translates the choices, and the power passes through."""

import numpy as np

from ..core.actions import HybridSpace
from ..core.arrays import Array
from ..core.layout import ResourceLayout, SpaceLayout


class ContinuousPower:
    """An action is the place of a resource, the option if there are several, and the power."""

    saved_attributes = ("last_power",)

    def __init__(self, raw_space: HybridSpace, layout: SpaceLayout, shown: ResourceLayout) -> None:
        options = (shown.options,) if shown.options > 1 else ()
        self.space, self._raw_space = HybridSpace((shown.num_resources, *options)), raw_space
        can_be_silent = layout.idle_action is not None
        self._silent_power = layout.silent_power if can_be_silent else -2.0
        self._idle_action, self._options = layout.idle_action, shown.options
        own_values = 2 * len(layout.own_features)
        self._sent_column = shown.num_resources * shown.resource_features + own_values
        self.last_power = np.zeros((1, 1), np.float32)

    def indices(self, actions: Array) -> Array:
        """The discrete interface's actions, (worlds, agents)."""
        choices, power = self.space.decode(actions)
        return (1 + choices) * (power > self._silent_power)

    def raw_actions(self, raw_choices: Array, actions: Array, is_played: bool) -> Array:
        """The world's actions, from its choices and the agents' own powers."""
        power = self.space.decode(actions)[1]
        if is_played:
            self.last_power = power.copy()
        return self._raw_space.encode(raw_choices, power)

    def allowed_choices(self, raw_masks: Array) -> Array:
        """Those that the world allows at some power, unless it allows nothing but idling."""
        idle = 0 if self._idle_action is None else raw_masks[..., self._idle_action]
        may_send = (np.count_nonzero(raw_masks, axis=2) > idle)[..., None]
        count = self._raw_space.num_choices
        if raw_masks.shape[2] % count:  # a mask that does not go by the choices
            return may_send.astype(np.int8).repeat(count, axis=2)
        by_choice = raw_masks.reshape(*raw_masks.shape[:2], count, -1).any(axis=3)
        return (by_choice & may_send).astype(np.int8)

    def show_power(self, observations: Array) -> None:
        """The last option's column rises with the power, to its full value at full power."""
        sent, option = (observations[..., self._sent_column + step] for step in (0, 1))
        option -= sent * (1 - self.last_power) / (2 * self._options)
