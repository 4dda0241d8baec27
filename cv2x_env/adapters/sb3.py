"""A native Stable-Baselines3 VecEnv with one slot for each agent, for parameter sharing."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.arrays import Array
from ..core.extras import needs_extra
from ..core.frames import Info
from ..core.scenario import warn
from ..core.seeds import consecutive, training_seed
from ..envs.api import RENDER_METADATA, OneCopy, ScenarioLike
from ..envs.batch import BatchEnv
from ..envs.parallel import checked_keys, dicts_of
from ..envs.training_note import mark_space
from .pair_index import batch_of, observed_space, with_pair_index

with needs_extra("sb3"):
    from stable_baselines3.common.monitor import Monitor
    from stable_baselines3.common.vec_env import VecEnv
    from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, tile_images


class PairVecEnv(VecEnv):
    """A Stable-Baselines3 VecEnv with a slot for each agent, so that all share one network.

    Slot `copy * agents + agent` holds that agent of that copy. A model's `seed` is read as the
    number of a training run, so different seeds share no episode.

    Args:
        num_worlds: The number of copies of the scenario, or a `BatchEnv` with or without wrappers.
        scenario: As for `BatchEnv`.
        pair_index: Whether each observation ends in the agent's one-hot index.
        info_keys: The keys that the infos hold. Filling them takes longer than the simulation, so
            pass `()` if you need none.
        **settings: Any keyword of `BatchEnv`, such as `interface` and `reward`.
    """

    def __init__(
        self,
        num_worlds: int | BatchEnv = 1,
        scenario: ScenarioLike = None,
        *,
        pair_index: bool = False,
        info_keys: Sequence[str] | None = None,
        **settings: object,
    ) -> None:
        self.batch = batch_of(num_worlds, scenario, settings)
        self._pair_index = pair_index
        self._info_keys = info_keys
        self._copies = [OneCopy(self.batch, index) for index in range(self.batch.num_envs)]
        # This holds the attributes that `set_attr` has given to slots.
        self._own: dict[tuple[int, str], object] = {}
        self._next_seed: int | None = None
        slots = self.batch.num_envs * self.batch.num_agents
        observed = observed_space(self.batch, pair_index)
        mark_space(observed, self.batch)
        super().__init__(slots, observed, self.batch.action_space)
        self.metadata: dict[str, Any] = dict(RENDER_METADATA)

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed the next reset, and return the seed of each slot's copy."""
        self._next_seed = training_seed(secrets.randbits(32) if seed is None else seed)
        return [self._next_seed + slot // self.batch.num_agents for slot in range(self.num_envs)]

    def reset(self) -> Array:
        options = self._options[0]
        if any(other != options for other in self._options):
            raise ValueError("set_options must give every slot the same: they all reset together")
        observations, info = self.batch.reset(self._next_seed, consecutive(**options))
        self._next_seed = None
        self._reset_options()
        self._masks, self.reset_infos = info["action_mask"], self._infos(info)
        return self._by_slot(observations)

    def step_async(self, actions: Array) -> None:
        shape = (self.num_envs, *(self.batch.action_space.shape or ()))
        if np.shape(actions) != shape:
            raise ValueError(f"actions must have shape {shape}, not {np.shape(actions)}")
        self._actions = np.reshape(actions, (self.batch.num_envs, -1, *shape[1:]))

    def step_wait(self) -> tuple[Array, Array, Array, list[Info]]:
        observations, rewards, _, truncated, info = self.batch.step(self._actions)
        finished, infos = truncated.item(0), self._infos(info)
        for own in infos:
            own["TimeLimit.truncated"] = finished
        if finished:
            metric = next(iter(self.batch.scenario.main_metrics()))
            scores = self.batch.metrics()[metric].repeat(self.batch.num_agents).tolist()
            for own, last, score in zip(infos, self._by_slot(observations), scores, strict=False):
                own["terminal_observation"], own[metric] = last, score
            observations, info = self.batch.reset()
            self.reset_infos = self._infos(info)
        self._masks = info["action_mask"]
        return self._by_slot(observations), rewards.ravel(), truncated.ravel(), infos

    def action_masks(self) -> Array:
        """Return which actions each slot may take, as bool (slots, actions)."""
        self.batch.simulator.require_reset("action_masks")
        return self._masks.reshape(self.num_envs, -1) != 0

    def _by_slot(self, observations: Array) -> Array:
        seen = with_pair_index(observations) if self._pair_index else observations
        return seen.reshape(self.num_envs, -1)

    def _infos(self, info: Info) -> list[Info]:
        columns = {}
        for key in info if self._info_keys is None else checked_keys(self._info_keys, info):
            values = info[key]
            simulator = self.batch.simulator
            # A shared array may have the shape (copies, agents) by chance, so its key decides.
            is_shared = key in simulator.shared_info_keys
            if is_shared and self._info_keys:
                columns[key] = values.repeat(simulator.agents_shape[1], axis=0)
            elif np.shape(values)[:2] == simulator.agents_shape and not is_shared:
                values = np.asarray(values)
                flat = values.reshape(self.num_envs, *values.shape[2:])
                columns[key] = flat.tolist() if flat.ndim == 1 else flat
        return dicts_of(tuple(columns), columns.values(), self.num_envs)

    def close(self) -> None:
        self.batch.close()

    def get_images(self) -> list[Array | None]:
        """Return for each slot a picture of its copy."""
        if self.render_mode != "rgb_array":
            warn(f'get_images() needs render_mode="rgb_array", not {self.render_mode!r}')
            return [None] * self.num_envs
        return self.env_method("render")

    def render(self, mode: str | None = None) -> Array | None:
        """Render as SB3 does, but with one tile for each copy instead of each slot."""
        if self.render_mode == "rgb_array" and mode in (None, "rgb_array"):
            images = self.batch.render_worlds(range(self.batch.num_envs))
            return tile_images([image for image in images if image is not None])
        return super().render(mode)

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[object]:
        return [self._attribute(slot, attr_name) for slot in self._slots(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set a wrapper's attribute for all slots, or give some slots an attribute of your own."""
        slots = self._slots(indices)
        owners = [wrapper for wrapper in self.batch.wrappers() if attr_name in vars(wrapper)]
        if owners and len(set(slots)) == self.num_envs:
            setattr(owners[-1], attr_name, value)
        elif attr_name in self.batch.scenario.to_dict() or hasattr(self.batch, attr_name):
            raise AttributeError(f"cannot set {attr_name}: all slots share one frozen scenario")
        else:
            self._own |= {(slot, attr_name): value for slot in slots}

    def env_method(
        self, method_name: str, *args: object, indices: VecEnvIndices = None, **kwargs: object
    ) -> list[Any]:
        """Call a method once on each copy that these slots belong to, and answer for each slot."""
        slots = self._slots(indices)
        if method_name == "action_masks":
            return list(self.action_masks()[slots])
        methods = [self._attribute(slot, method_name) for slot in slots]
        is_shared = any(isinstance(getattr(x, "__self__", None), BatchEnv) for x in methods)
        if is_shared and len(set(slots)) < self.num_envs:
            raise ValueError(f"{method_name} acts on every copy, so it takes no indices")
        answers = {method: method(*args, **kwargs) for method in dict.fromkeys(methods)}
        return [answers[method] for method in methods]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        if wrapper_class is Monitor and self.batch.num_agents > 1:
            # Only evaluate_policy and VecMonitor ask this. VecMonitor goes on after an
            # AttributeError, and the mean return that it logs is right.
            message = (
                f"SB3 counts the {self.batch.num_agents} agents of one copy as separate episodes, "
                "so evaluate_policy plays far fewer than it says, and its spread is wrong; use "
                "cv2x_env.evaluate(cv2x_env.from_sb3(model), task)"
            )
            warn(message)
            raise AttributeError(message)
        wrapped = any(isinstance(wrapper, wrapper_class) for wrapper in self.batch.wrappers())
        return [wrapped] * len(self._slots(indices))

    def _slots(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[index] for index in self._get_indices(indices)]

    def _attribute(self, slot: int, name: str) -> Any:
        if (slot, name) in self._own:
            return self._own[slot, name]
        if name == "action_masks":
            return lambda: self.action_masks()[slot]
        if name in ("observation_space", "action_space", "metadata"):
            return vars(self)[name]
        sub_env = self._copies[slot // self.batch.num_agents]
        return getattr(sub_env if hasattr(sub_env, name) else self.batch, name)
