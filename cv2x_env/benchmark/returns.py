"""The metric `return`: the team's reward under the problem's own settings, summed over an episode.

A method may train on any reward, and its wrappers may change that again. Neither counts here, so
that the rows of one table can be compared.
"""

import numpy as np

from ..core.arrays import Array
from ..core.layer import Layer, Options, Seed, Start, Transition
from ..core.records import Columns
from ..core.scenario import WorldSettings
from ..envs.api import team_reward

RETURN = "return"


def reward_settings(problem: WorldSettings) -> dict[str, object]:
    """Return the settings of the reward that the metric `return` sums.

    The sum of difference rewards does not measure how well a team does, so the environment's
    default reward is used in their place.
    """
    found = {name: x for name, x in vars(problem).items() if name in problem.reward_fields}
    if found.get("reward") == "difference":
        found["reward"] = problem.__dataclass_fields__["reward"].default
    return found


def with_reward_of(problem: WorldSettings, scenario: WorldSettings) -> WorldSettings:
    """Return the scenario with the reward that the problem's `return` sums."""
    changes = {k: x for k, x in reward_settings(problem).items() if x != vars(scenario)[k]}
    return scenario.replace(**changes) if changes else scenario


class WithReturn(Layer):
    """Adds `return` to the metrics of the simulator right below it."""

    def reset(self, seed: Seed, options: Options) -> Start:
        self._sums = np.zeros((self.simulator.num_worlds, self.simulator.scenario.num_agents))
        return self.layer_below.reset(seed, options)

    def step(self, actions: Array) -> Transition:
        transition = self.layer_below.step(actions)
        # A mixed fleet's metrics are those of the whole road.
        self._sums += getattr(self.simulator, "road_rewards", transition[1])
        return transition

    def metrics(self) -> Columns:
        # A user's environment may have a metric of this name already, which then stays.
        returns = {RETURN: team_reward(self.simulator.scenario, self._sums)}
        metrics = self.simulator.metrics()
        return metrics | {name: x for name, x in returns.items() if name not in metrics}
