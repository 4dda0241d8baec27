"""The two random baselines."""

import numpy as np

from cv2x_env import V2V_MODE, Scenario, encode_action

from ..arrays import Array, random_legal_actions, silence_idle

_POOL_SIZE = 5


class Uniform:
    """A uniform draw among the legal actions."""

    name = "uniform"

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self._rng = np.random.default_rng(seed)

    def __call__(self, observations: Array, masks: Array) -> Array:
        return random_legal_actions(masks, self._rng)


class RandomSelection:
    """The paper's baseline: one of the 5 least interfered RBs, V2V mode, full power."""

    name = "random-selection"

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        self._scenario = scenario
        self._rng = np.random.default_rng(seed)

    def __call__(self, observations: Array, masks: Array) -> Array:
        scenario = self._scenario
        interference = observations[..., : scenario.num_rbs]
        # Idle RBs tie exactly, and a tie must not favour the low numbers.
        ranked = np.lexsort((self._rng.random(interference.shape), interference))
        pick = self._rng.integers(min(_POOL_SIZE, scenario.num_rbs), size=(*ranked.shape[:-1], 1))
        rb = np.take_along_axis(ranked, pick, axis=-1)[..., 0]
        actions = encode_action(scenario, rb, V2V_MODE, scenario.num_power_levels - 1)
        return silence_idle(actions, masks)
