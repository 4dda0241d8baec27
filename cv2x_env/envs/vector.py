"""The Gymnasium vector API: a native batch that behaves as `SyncVectorEnv` does."""

from functools import cached_property
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import BatchViews, Options, Seed
from ..core.seeds import consecutive
from ..core.simulator import UnsupportedError
from .api import RENDER_METADATA, Api, OneCopy, ScenarioLike, team_reward
from .central import by_agent, joint_spaces


class _SubEnv(OneCopy):
    """One copy of the batch, as `call`, `get_attr` and `set_attr` see it."""

    _api: "VectorEnv"
    metadata = RENDER_METADATA

    def __init__(self, api: "VectorEnv", index: int) -> None:
        super().__init__(api, index)
        self.observation_space = api.single_observation_space
        self.action_space = api.single_action_space

    @property
    def spec(self) -> EnvSpec | None:
        return self._api.spec

    def action_masks(self) -> Array:
        self.simulator.require_reset("action_masks")
        return self._api._masks[self._index].reshape(-1).astype(bool)


class VectorEnv(Api, BatchViews, gymnasium.vector.VectorEnv):
    """A Gymnasium vector environment, in which one controller acts for each copy's agents.

    By default, as in Gymnasium, the step after an episode's last step resets the copies.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        num_threads: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **settings: object,
    ) -> None:
        self._open(scenario, settings, render_mode, num_envs, num_threads)
        self.num_envs = self.simulator.num_worlds
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**RENDER_METADATA, "autoreset_mode": self.autoreset_mode}
        self.single_observation_space, self.single_action_space = joint_spaces(self)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.envs = [_SubEnv(self, index) for index in range(self.num_envs)]
        self._seeds: list[int | None] = [None] * self.num_envs
        self._has_ended = False

    def reset(self, *, seed: Seed = None, options: Options = None) -> tuple[Array, Info]:
        mask = np.asarray((options or {}).get("reset_mask", True))
        if mask.shape not in ((), (self.num_envs,)) or not mask.all():
            raise ValueError("reset_mask must cover every copy: they all share one clock")
        observations, info = self.layer_below.reset(seed, consecutive(**options or {}))
        self._has_ended = False
        if self.simulator.seeded:
            self._seeds = self.simulator.seeds.tolist()  # type: ignore[union-attr]
            vars(self).pop("_generators", None)
        return observations.reshape(self.num_envs, -1), self._info(info)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, Info]:
        copies = self.num_envs
        if self._has_ended and self.autoreset_mode == AutoresetMode.NEXT_STEP:
            observations, info = self.layer_below.reset(None, None)
            rewards, finished = np.zeros(copies), False
        else:
            checked = by_agent("actions", actions, self, (copies,))
            observations, rewards, _, truncated, info = self.layer_below.step(checked)
            rewards, finished = team_reward(self.scenario, rewards), bool(truncated[0, 0])
        observations, info = observations.reshape(copies, -1), self._info(info)
        self._has_ended = finished
        if finished and self.autoreset_mode == AutoresetMode.SAME_STEP:
            last = np.fromiter(observations, object, copies)
            final = self._marked({"final_obs": last, "final_info": info})
            observations, info = self.reset()
            info |= final
        return observations, rewards, np.zeros(copies, bool), np.full(copies, finished), info

    def render(self) -> tuple[Array | None, ...]:  # type: ignore[override]
        """Return one image for each copy."""
        return tuple(self.render_worlds(range(self.num_envs)))

    def call(self, name: str, *args: object, **kwargs: object) -> tuple[Any, ...]:
        """Return each copy's attribute of this name, or its result if it is a method."""
        if name in ("np_random", "np_random_seed"):
            return getattr(self, name)
        found = [getattr(env, name) for env in self.envs]
        return tuple(value(*args, **kwargs) if callable(value) else value for value in found)

    get_attr = call

    def set_attr(self, name: str, values: object) -> None:
        """Give each copy an attribute of your own. What the copies share cannot be set."""
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"values must be one, or {self.num_envs}, not {len(values)}")
        if name in self.scenario.to_dict() or name in dir(_SubEnv(self, 0)):
            raise UnsupportedError(f"cannot set {name}: it is fixed when the batch is made")
        for env, value in zip(self.envs, values, strict=True):
            setattr(env, name, value)

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        """Each copy's generator, for wrappers. The simulation itself does not use them."""
        return tuple(generator for generator, _ in self._generators)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seeds of `np_random`."""
        return tuple(seed for _, seed in self._generators)

    def close(self, **_: object) -> None:
        Api.close(self)
        self.closed = True

    @cached_property
    def _generators(self) -> list[tuple[np.random.Generator, int]]:
        return list(map(seeding.np_random, self._seeds))

    def _info(self, info: Info) -> Info:
        self._masks = info["action_mask"].copy()
        self._show()
        return self._marked(self._standard(info))

    def _marked(self, info: Info) -> Info:
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}
