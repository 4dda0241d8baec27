"""The control for an interface: what it scores with no learning at all."""

import numpy as np

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.benchmark.evaluation import ranking_metric
from cv2x_env.core.registry import matching_task
from cv2x_env.envs.front import scenario_of

from .arrays import Array
from .tuning import mean_score, trial_batch

_MOST_ACTIONS = 256
_TRIAL_AGENT_STEPS, _MOST_WORLDS = 200_000, 1000


class Constant:
    """Always one action, or while that is masked the first that is not."""

    def __init__(self, action: int, interface: str, name: str = "best-constant") -> None:
        self.action, self.interface, self.name = action, interface, name

    def __call__(self, observations: Array, masks: Array) -> Array:
        return np.where(masks[..., self.action], self.action, masks.argmax(axis=-1))


def best_constant(source: WorldSettings | BatchEnv, seed: int = 0) -> Policy:
    """Try every action on the same training drops, and keep to the best."""
    scenario = scenario_of(source)
    worlds = _TRIAL_AGENT_STEPS // (scenario.num_agents * scenario.max_cycles)
    batch = trial_batch(min(max(worlds, 1), _MOST_WORLDS), source, world="fresh")
    count = int(batch.action_space.n)
    if count > _MOST_ACTIONS:
        raise ValueError(
            f"best-constant tries up to {_MOST_ACTIONS} actions, and there are {count}: "
            "it is meant for the shortlist"
        )
    task = matching_task(scenario)
    metric = task.metric if task else ranking_metric(scenario, anonymous=False)
    policies = [Constant(action, batch.interface) for action in range(count)]
    pick = min if scenario.definition.less_is_better(metric) else max
    return pick(policies, key=lambda policy: mean_score(lambda: policy, batch, metric, 0))
