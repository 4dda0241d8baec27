"""A native Stable-Baselines3 VecEnv with one slot for each pair, for parameter sharing."""

from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.extras import needs_extra
from ..core.seeds import training_seed
from ..envs.batch import BatchEnv
from ..envs.front import unit_box
from ..scenario import ScenarioLike
from .pair_index import with_pair_index

with needs_extra("sb3"):
    from stable_baselines3.common.vec_env import VecEnv


class PairVecEnv(VecEnv):
    """Slot `world * K + pair` is that pair. `pair_index` appends a one-hot index to observations.

    A model's `seed` numbers a training run: different seeds share no world.
    """

    def __init__(
        self,
        num_worlds: int = 1,
        scenario: ScenarioLike = None,
        *,
        pair_index: bool = False,
        **settings: Any,
    ) -> None:
        self.batch = BatchEnv(num_worlds, scenario, **settings)
        self._pair_index, pairs = pair_index, self.batch.num_pairs
        self._next_seed: int | None = None
        self._masks: Array | None = None
        space = unit_box(self.batch.scenario.observation_size + pairs * pair_index)
        super().__init__(self.batch.num_envs * pairs, space, self.batch.action_space)

    def seed(self, seed: int | None = None) -> list[int | None]:
        self._next_seed = None if seed is None else training_seed(seed)
        return [seed] * self.num_envs

    def reset(self) -> Array:
        observations, info = self.batch.reset(self._next_seed)
        self._next_seed, self._masks = None, info["action_mask"]
        return self._by_slot(observations)

    def step_async(self, actions: Array) -> None:
        if np.shape(actions) != (self.num_envs,):
            raise ValueError(f"actions must have shape ({self.num_envs},), not {np.shape(actions)}")
        self._actions = np.reshape(actions, (self.batch.num_envs, -1))

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        observations, rewards, _, truncated, info = self.batch.step(self._actions)
        self._masks = info["action_mask"]
        return self._by_slot(observations), rewards.ravel(), truncated.ravel(), self._infos(info)

    def action_masks(self) -> Array:
        """(slots, actions) of bool."""
        if self._masks is None:
            raise RuntimeError("call reset() before action_masks()")
        return self._masks.reshape(self.num_envs, -1).view(bool)

    def _by_slot(self, observations: Array) -> Array:
        seen = with_pair_index(observations) if self._pair_index else observations
        return seen.reshape(self.num_envs, -1)

    def _infos(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        if "final_observation" not in info:
            return [{"TimeLimit.truncated": False} for _ in range(self.num_envs)]
        scores = info["final_metrics"]["score"].repeat(self.batch.num_pairs).tolist()
        return [
            {"TimeLimit.truncated": True, "terminal_observation": last, "score": score}
            for last, score in zip(self._by_slot(info["final_observation"]), scores, strict=True)
        ]

    def close(self) -> None:
        self.batch.close()

    def render(self, mode: str | None = None) -> Any:
        return self.batch.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        owner = self if attr_name == "action_masks" else self.batch
        return [getattr(owner, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        raise AttributeError(f"cannot set {attr_name}: all slots share one frozen scenario")

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> Any:
        slots = list(self._get_indices(indices))
        if method_name == "action_masks":
            return self.action_masks()[slots]
        return [getattr(self.batch, method_name)(*args, **kwargs)] * len(slots)

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
