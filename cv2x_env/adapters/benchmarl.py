"""Our tasks as a BenchMARL task."""

from collections.abc import Callable

from ..core.extras import needs_extra
from ..core.registry import matching_task, resolve_scenario
from ..core.seeds import MAX_RUN_SEED
from ..envs.api import ScenarioLike
from ..envs.batch import BatchEnv

with needs_extra("benchmarl"):
    from benchmarl.environments.common import TaskClass
    from torchrl.data import Composite

from .torchrl import TorchEnv


class _TestEnv(TorchEnv):
    """BenchMARL's test environment, whose drops are neither training's nor those of `evaluate`."""

    _seeded_split = "evaluation"

    def _set_seed(self, seed: int | None) -> None:
        super()._set_seed(None if seed is None else MAX_RUN_SEED - seed)


class BenchMARLTask(TaskClass):
    """One of our tasks, for BenchMARL's `Experiment`.

    Args:
        task: Anything that `BatchEnv` takes as its scenario.
        pair_index: Whether each observation ends in the agent's one-hot index.
        **settings: Any keyword of `BatchEnv`, such as `interface` and `reward`.
    """

    def __init__(
        self, task: ScenarioLike = None, *, pair_index: bool = True, **settings: object
    ) -> None:
        self._template = BatchEnv(1, task, **settings)  # type: ignore[arg-type]
        scenario = self._template.scenario
        known = matching_task(resolve_scenario()) if task is None else None
        name = task if isinstance(task, str) else known.name if known else "custom"
        super().__init__(name, {"pair_index": pair_index, **scenario.to_dict()})
        self._as_given = scenario.to_dict()
        self._envs_asked_for = 0

    def get_env_fun(
        self, num_envs: int, continuous_actions: bool, seed: int | None, device: object
    ) -> Callable[[], TorchEnv]:
        # BenchMARL asks for its test env, then its training env, with one seed for both.
        self._envs_asked_for += 1
        kind = _TestEnv if self._envs_asked_for % 2 else TorchEnv
        edits = {key: x for key, x in self.config.items() if self._as_given.get(key, ...) != x}

        def make() -> TorchEnv:
            env = kind(num_envs, self._template, **edits)
            env._set_seed(seed)
            return env

        return make

    def supports_continuous_actions(self) -> bool:
        return bool(self._template.action_space.shape)

    def supports_discrete_actions(self) -> bool:
        return not self.supports_continuous_actions()

    def has_render(self, env: TorchEnv) -> bool:
        return False

    def max_steps(self, env: TorchEnv) -> int:
        return env.worlds.simulator.max_cycles

    def group_map(self, env: TorchEnv) -> dict[str, list[str]]:
        return {env.group: env.possible_agents}

    def observation_spec(self, env: TorchEnv) -> Composite:
        return _of_agents(env, "observation")

    def action_mask_spec(self, env: TorchEnv) -> Composite | None:
        return _of_agents(env, "action_mask") if self.supports_discrete_actions() else None

    def state_spec(self, env: TorchEnv) -> Composite | None:
        state = env.full_observation_spec_unbatched.get("state", None)
        return None if state is None else Composite(state=state.clone())

    def info_spec(self, env: TorchEnv) -> None:
        return None

    def action_spec(self, env: TorchEnv) -> Composite:
        return env.full_action_spec_unbatched

    @staticmethod
    def env_name() -> str:
        return "cv2x"


def _of_agents(env: TorchEnv, key: str) -> Composite:
    group = env.full_observation_spec_unbatched[env.group]
    return Composite({env.group: Composite({key: group[key].clone()}, shape=group.shape)})
