"""The best constant action, which shows what an interface scores with no learning at all."""

import itertools

import numpy as np
from gymnasium.spaces import Discrete, Space

from cv2x_env import BatchEnv, HybridSpace, Policy, Task, WorldSettings
from cv2x_env.envs.api import scenario_of

from .arrays import Array
from .ranking import Ranking
from .tuning import fitted_on, trial_batch

_MOST_ACTIONS = 256
_POWERS = (-1, 0.1, 0.5, 1)  # A continuous power, and each continuous control, is tried at these.
_TRIAL_AGENT_STEPS, _MOST_COPIES = 200_000, 1000


class Constant:
    """A policy that always takes one action, or the first allowed one while that is masked."""

    def __init__(self, action: int | Array, interface: str, name: str = "best-constant") -> None:
        self.action, self.interface, self.name = action, interface, name

    def __call__(self, observations: Array, masks: Array) -> Array:
        if isinstance(self.action, np.ndarray):
            return np.tile(self.action, (*masks.shape[:2], 1))
        return np.where(masks[..., self.action], self.action, masks.argmax(axis=-1))


def _actions_to_try(space: Space) -> list[int] | list[Array]:
    if isinstance(space, HybridSpace) and len(_POWERS) ** space.num_values <= _MOST_ACTIONS:
        values = np.squeeze(list(itertools.product(_POWERS, repeat=space.num_values)))
        grid = space.encode(np.arange(space.num_choices)[:, None], values)
        return list(grid.reshape(-1, grid.shape[-1]))
    if not isinstance(space, Discrete):
        raise ValueError(f"best-constant needs discrete or small hybrid actions, not {space}")
    return list(range(space.n))


def best_constant(
    source: WorldSettings | BatchEnv, seed: int = 0, task: Task | None = None
) -> Policy:
    """Try every action on the same training drops, and return a policy that takes the best."""
    scenario = scenario_of(source)
    num_envs = _TRIAL_AGENT_STEPS // (scenario.num_agents * scenario.max_cycles)
    batch = trial_batch(min(max(num_envs, 1), _MOST_COPIES), source)
    actions = _actions_to_try(batch.action_space)
    if (count := len(actions)) > _MOST_ACTIONS:
        raise ValueError(
            f"best-constant tries up to {_MOST_ACTIONS} actions, and there are {count}: "
            "it is meant for the shortlist"
        )
    ranking = Ranking.of(scenario, task, anonymous=False)
    policies = [Constant(action, batch.interface) for action in actions]
    return fitted_on(scenario, max(policies, key=lambda policy: ranking.score(policy, batch)))
