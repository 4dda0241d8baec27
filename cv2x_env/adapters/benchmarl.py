"""Our tasks as a BenchMARL task."""

from collections.abc import Callable
from typing import Any

from ..core.extras import needs_extra
from ..core.registry import get_task
from ..core.seeds import MAX_RUN_SEED
from ..scenario import Scenario

with needs_extra("benchmarl"):
    from benchmarl.environments.common import TaskClass
    from torchrl.data import Composite

from .torchrl import GROUP, CrossroadTorchEnv


class CrossroadTask(TaskClass):
    """A task's name or a Scenario, with any settings changed.

    Observations end in a one-hot pair index unless `pair_index=False`.
    """

    def __init__(
        self, task: str | Scenario = "k10", *, pair_index: bool = True, **settings: Any
    ) -> None:
        name, scenario = (
            ("custom", task) if isinstance(task, Scenario) else (task, get_task(task).scenario)
        )
        super().__init__(name, {"pair_index": pair_index, **scenario.replace(**settings).to_dict()})
        self._envs_asked_for = 0

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: Any
    ) -> Callable[[], CrossroadTorchEnv]:
        # BenchMARL asks for its test env, then its training env, with one seed for both.
        self._envs_asked_for += 1
        if seed is not None and self._envs_asked_for % 2:
            seed = MAX_RUN_SEED - 1 - seed

        def make() -> CrossroadTorchEnv:
            env = CrossroadTorchEnv(num_envs, **self.config)
            env._set_seed(seed)
            return env

        return make

    def supports_continuous_actions(self) -> bool:
        return False

    def supports_discrete_actions(self) -> bool:
        return True

    def has_render(self, env: Any) -> bool:
        return False

    def max_steps(self, env: Any) -> int:
        return self.config["max_cycles"]

    def group_map(self, env: Any) -> dict[str, list[str]]:
        return {GROUP: [f"pair_{index}" for index in range(self.config["num_pairs"])]}

    def observation_spec(self, env: Any) -> Composite:
        return _of_pairs(env, "observation")

    def action_mask_spec(self, env: Any) -> Composite:
        return _of_pairs(env, "action_mask")

    def state_spec(self, env: Any) -> Composite:
        return Composite(state=env.full_observation_spec_unbatched["state"].clone())

    def info_spec(self, env: Any) -> None:
        return None

    def action_spec(self, env: Any) -> Composite:
        return env.full_action_spec_unbatched

    @staticmethod
    def env_name() -> str:
        return "cv2x"


def _of_pairs(env: Any, key: str) -> Composite:
    group = env.full_observation_spec_unbatched[GROUP]
    return Composite({GROUP: Composite({key: group[key].clone()}, shape=group.shape)})
