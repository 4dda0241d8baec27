"""What every front has in common."""

from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box

from ..scenario import Scenario, ScenarioLike, resolve_scenario
from ..sim.simulator import Simulator
from ..sim.snapshot import Snapshot
from ..sim.state import Array

if TYPE_CHECKING:
    from ..render import Viewer

ENV_ID = "CV2X-Crossroad-v0"
RENDER_MODES = ["human", "rgb_array"]
RENDER_METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 4}


def unit_box(*shape: int) -> Box:
    """The space of float32 arrays within [0, 1]."""
    return Box(0.0, 1.0, shape, np.float32)


def team_reward(scenario: Scenario, rewards: Array) -> Array:
    """One float64 reward per world, for a controller of all the pairs."""
    if scenario.reward == "local":
        return rewards.sum(axis=1, dtype=np.float64)
    return rewards[:, 0].astype(np.float64)


class Front:
    """Owns a simulator, and draws its first world."""

    render_mode: str | None
    _viewer: "Viewer | None" = None

    def _open(
        self,
        scenario: ScenarioLike,
        settings: dict[str, Any],
        render_mode: str | None,
        num_envs: int = 1,
        num_threads: int | None = 1,
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise ValueError(f"render_mode must be one of {RENDER_MODES}, not {render_mode!r}")
        self.render_mode = render_mode
        self._simulator = Simulator(resolve_scenario(scenario, **settings), num_envs, num_threads)
        self.state_space = unit_box(self._simulator.state_size)

    @property
    def scenario(self) -> Scenario:
        """The settings in force."""
        return self._simulator.scenario

    def render(self) -> Any:
        """Return an RGB image in "rgb_array" mode; show it in "human" mode."""
        if self.render_mode is None:
            return None
        snapshot = self._simulator.snapshot().world(0)
        if self._viewer is None:
            from ..render import Viewer

            self._viewer = Viewer(self.scenario, self._simulator.traffic)
        if self.render_mode == "rgb_array":
            return self._viewer.image(snapshot)
        self._viewer.show(snapshot, 1 / RENDER_METADATA["render_fps"])
        return None

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._viewer is not None:
            self._viewer.close()
            self._viewer = None

    def _show(self) -> None:
        if self.render_mode == "human":
            self.render()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_viewer": None}  # a copy opens its own window


class BatchFront(Front):
    """The privileged views of many worlds. Each array has a leading axis of worlds."""

    def metrics(self) -> dict[str, Array]:
        """The episode so far; NaN where there is nothing to average."""
        return self._simulator.metrics()

    def snapshot(self) -> Snapshot:
        """Positions, LOS states and large-scale gains."""
        return self._simulator.snapshot()

    def state(self) -> Array:
        """The global state, for centralised critics."""
        return self._simulator.state()

    def set_active(self, pair: int, active: bool = True, world: int | None = None) -> None:
        """Switch a pair on or off, in one world or in all, until the next seeded reset."""
        self._simulator.set_active(pair, active, world)


class SingleFront(Front):
    """The privileged views of one world."""

    def metrics(self) -> dict[str, float]:
        """The episode so far; NaN where there is nothing to average."""
        return {name: float(values[0]) for name, values in self._simulator.metrics().items()}

    def snapshot(self) -> Snapshot:
        """Positions, LOS states and large-scale gains."""
        return self._simulator.snapshot().world(0)

    def state(self) -> Array:
        """The global state, for centralised critics."""
        return self._simulator.state()[0]

    def set_active(self, pair: int, active: bool = True) -> None:
        """Switch a pair on or off until the next seeded reset."""
        self._simulator.set_active(pair, active)
