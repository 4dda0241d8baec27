"""A rule on the shortlist that learns nothing, and that comes close to the learners."""

import numpy as np

from cv2x_env import Scenario

from ..arrays import Array

# These are indices into the shortlist's observation.
_INTERFERENCE = 0  # This column holds the standardised interference on the first RB.
_IS_SPOILED = -3


class SendIfQuiet:
    """Starts on the shortlist's first RB if that is quiet, and stays until its message is spoiled.

    It sends in V2V mode at full power.
    """

    name = "send-if-quiet"
    interface = "shortlist"

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        # An RB shows more features where the traffic has a period.
        self._just_used = 10 if scenario.cycle_steps > 1 else 7
        self._is_continuous = scenario.continuous_power

    def __call__(self, observations: Array, masks: Array) -> Array:
        is_free = (observations[..., self._just_used] > 0) | (observations[..., _INTERFERENCE] < 0)
        sends = is_free & (observations[..., _IS_SPOILED] == 0)
        if self._is_continuous:  # An action is then the place, the mode and the power.
            return np.where(sends[..., None], [-1.0, -1.0, 1.0], -1.0)
        return (sends & (masks[..., 1] != 0)).astype(int)
