"""Which mode and RB each of the crossroad's actions stands for, in any interface."""

import numpy as np

from cv2x_env import V2V_MODE, Scenario, decode_action
from cv2x_env.interfaces.memory import shown_layout
from cv2x_env.interfaces.simulator import RAW

from ..baselines.arrays import Array


def world_actions(scenario: Scenario, interface: str) -> Array:
    """The world's action for each of the interface's. On the shortlist its RB means nothing."""
    if interface == RAW:
        return np.arange(scenario.num_actions)
    layout = scenario.space_layout()
    shown, _ = shown_layout(layout, interface == "shortlist")
    return np.append(layout.idle_action or 0, np.asarray(layout.actions)[: shown.num_resources])


def is_direct(scenario: Scenario, interface: str) -> Array:
    """Whether each action is in V2V mode."""
    return decode_action(scenario, world_actions(scenario, interface)).mode == V2V_MODE
