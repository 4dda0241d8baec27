"""The two random baselines."""

import numpy as np
from gymnasium.spaces import Box

from cv2x_env import V2V_MODE, BatchEnv, Scenario, WorldSettings, encode_action
from cv2x_env.worlds.crossroad.spaces import as_played

from .arrays import Array, Seeded, random_legal_actions

_POOL_SIZE = 5


class Uniform(Seeded):
    """A policy that draws uniformly among the legal actions."""

    name = "uniform"

    def __init__(self, scenario: WorldSettings | BatchEnv, seed: int = 0) -> None:
        """`scenario` may be a BatchEnv, whose actions it then draws."""
        super().__init__(seed)
        space = scenario.action_space
        self._space = space() if callable(space) else space

    def __call__(self, observations: Array, masks: Array) -> Array:
        if isinstance(space := self._space, Box):
            return self._rng.uniform(space.low, space.high, (*masks.shape[:2], *space.shape))
        return random_legal_actions(masks, self._rng)


def random(scenario: WorldSettings, seed: int = 0) -> Uniform:
    """Make a `Uniform` policy with the name `random`, which is what the papers call it."""
    policy = Uniform(scenario, seed)
    policy.name = "random"
    return policy


class RandomSelection(Seeded):
    """The paper's baseline: one of the 5 least interfered RBs, V2V mode, full power."""

    name = "random-selection"

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__(seed)
        self._scenario = scenario

    def __call__(self, observations: Array, masks: Array) -> Array:
        scenario = self._scenario
        actions = encode_action(
            scenario, np.arange(scenario.num_rbs), V2V_MODE, scenario.num_power_levels - 1
        )
        # An RB is barred only where a cluster limits the pair to its candidate RBs.
        barred = (masks[..., actions] == 0) & (not scenario.continuous_power)
        interference = observations[..., : scenario.num_rbs] + barred
        # Idle RBs tie exactly, and a tie must not favour the low numbers.
        ranked = np.lexsort((self._rng.random(interference.shape), interference))
        pick = self._rng.integers(min(_POOL_SIZE, scenario.num_rbs), size=(*ranked.shape[:-1], 1))
        pick %= np.maximum(scenario.num_rbs - barred.sum(axis=-1, keepdims=True), 1)
        rb = np.take_along_axis(ranked, pick, axis=-1)[..., 0]
        return as_played(scenario, np.where(barred.all(axis=-1), 0, actions[rb]))
