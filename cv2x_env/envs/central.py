"""The Gymnasium fronts, in which one controller acts for all the pairs."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ..actions import checked_indices
from ..scenario import Scenario, ScenarioLike
from ..sim.frames import Frame
from ..sim.simulator import Seed
from ..sim.state import Array
from .front import RENDER_METADATA, BatchFront, SingleFront, team_reward, unit_box


def _spaces(scenario: Scenario) -> tuple[Box, MultiDiscrete]:
    return (
        unit_box(scenario.num_pairs * scenario.observation_size),
        MultiDiscrete(np.full(scenario.num_pairs, scenario.num_actions)),
    )


class CrossroadGymEnv(SingleFront, gymnasium.Env):
    """Observations are the pairs' ones end to end. Info holds one value per pair under each key."""

    metadata = RENDER_METADATA

    def __init__(
        self, scenario: ScenarioLike = None, *, render_mode: str | None = None, **settings: Any
    ) -> None:
        self._open(scenario, settings, render_mode)
        self.observation_space, self.action_space = _spaces(self.scenario)
        self._masks: Array | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        frame = self._simulator.reset(seed, options)
        super().reset(seed=None if seed is None else int(seed))
        return frame.observations.reshape(-1), self._info(frame)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        self._simulator.require_running()
        row = checked_indices("action", action, self.scenario.num_actions)
        if row.shape != self.action_space.shape:
            raise ValueError(f"action must have shape {self.action_space.shape}, not {row.shape}")
        frame = self._simulator.step_checked(row[None])
        reward = float(team_reward(self.scenario, frame.rewards)[0])
        finished = self._simulator.finished
        return frame.observations.reshape(-1), reward, False, finished, self._info(frame)

    def action_masks(self) -> Array:
        """The pairs' masks end to end, as sb3-contrib's MaskablePPO asks for them."""
        if self._masks is None:
            raise RuntimeError("call reset() before action_masks()")
        return self._masks.copy()

    def _info(self, frame: Frame) -> dict[str, Any]:
        self._masks = frame.masks.reshape(-1).astype(bool)
        self._show()
        return {key: values[0] for key, values in frame.info().items()}


class CrossroadVectorEnv(BatchFront, VectorEnv):
    """A native batch. As is Gymnasium's default, the step after an episode's last one resets."""

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self._open(scenario, settings, render_mode, num_envs, num_threads)
        self.num_envs = self._simulator.num_worlds
        self.single_observation_space, self.single_action_space = _spaces(self.scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: Seed = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        if not np.all((options or {}).get("reset_mask", True)):
            raise ValueError("reset_mask must cover every world: they all share one clock")
        frame = self._simulator.reset(seed, options)
        return frame.observations.reshape(self.num_envs, -1), self._info(frame)

    def step(self, actions: Any) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator = self._simulator
        frame = simulator.reset() if simulator.finished else simulator.step(actions)
        return (
            frame.observations.reshape(self.num_envs, -1),
            team_reward(self.scenario, frame.rewards),
            np.zeros(self.num_envs, bool),
            np.full(self.num_envs, simulator.finished),
            self._info(frame),
        )

    def render(self) -> Any:
        """Draw the first world only, as a tuple of one frame."""
        image = super().render()
        return None if image is None else (image,)

    def close(self, **_: Any) -> None:
        BatchFront.close(self)
        self.closed = True

    def _info(self, frame: Frame) -> dict[str, Any]:
        self._show()
        info = frame.info()
        return info | {f"_{key}": np.ones(self.num_envs, bool) for key in info}
