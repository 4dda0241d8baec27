"""What every front has in common."""

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Union, cast

import numpy as np
from gymnasium.spaces import Box

from ..core.arrays import Array
from ..core.definition import Task
from ..core.graph import Graph
from ..core.layout import ResourceLayout
from ..core.registry import resolve_scenario
from ..core.scenario import WorldSettings, warn
from ..core.simulator import Simulator
from ..interfaces.simulator import RAW, InterfaceSimulator, checked_interface
from ..moved import takes_pair
from .state import GlobalState

if TYPE_CHECKING:
    from .screen import Screen

RENDER_MODES = ["human", "rgb_array"]
RENDER_METADATA: dict[str, Any] = {"render_modes": RENDER_MODES, "render_fps": 4}
# A task or its name, an environment id, settings, a TOML path, or a BatchEnv, wrapped or not.
ScenarioLike = Union[str, PathLike[str], Task, WorldSettings, "Front", None]


def scenario_of(source: ScenarioLike) -> Any:
    """The settings of anything that a front takes."""
    return source.scenario if isinstance(source, Front) else resolve_scenario(source)


def team_reward(scenario: WorldSettings, rewards: Array) -> Array:
    """One float64 reward per world, for a controller of all the agents."""
    total = rewards.sum(axis=1, dtype=np.float64)
    return total if scenario.rewards_are_shares else total / rewards.shape[1]


class Front:
    """Owns a simulator, and draws its worlds."""

    simulator: Simulator
    render_mode: str | None
    _screen: "Screen | None" = None

    def _open(
        self,
        source: ScenarioLike,
        settings: dict[str, Any],
        render_mode: str | None,
        num_envs: int = 1,
        num_threads: int | None = 1,
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise ValueError(f"render_mode must be one of {RENDER_MODES}, not {render_mode!r}")
        self.render_mode = render_mode
        limit = settings.pop("max_episode_steps", None)  # Gymnasium's name for it
        if limit is not None and settings.setdefault("max_cycles", limit) != limit:
            raise ValueError("max_episode_steps and max_cycles are one setting, and they differ")
        if isinstance(source, Front) and hasattr(source, "copy_simulator"):
            self.simulator = source.copy_simulator(num_envs, num_threads, settings)
            return
        interface = settings.pop("interface", None)
        state = settings.pop("state", "full" if interface in (None, RAW) else "compact")
        scenario = resolve_scenario(source, **settings)
        interface = checked_interface(RAW if interface is None else interface, scenario)
        self.simulator = simulator = scenario.definition.simulator(scenario, num_envs, num_threads)
        simulator.global_state = GlobalState(scenario, state)
        if interface != RAW:
            self.simulator = cast(Simulator, InterfaceSimulator(simulator, interface))
        for concern in scenario.concerns():
            warn(concern)

    @property
    def scenario(self) -> Any:
        """The settings in force: an object of the world's own class, such as `Scenario`."""
        return self.simulator.scenario

    @property
    def interface(self) -> str:
        """What the agents see and pick: "raw", "per-resource" or "shortlist"."""
        return self.simulator.interface

    @property
    def resource_layout(self) -> ResourceLayout | None:
        """The shape of the interface's observations and actions; None for "raw"."""
        return self.simulator.resource_layout

    @cached_property
    def state_space(self) -> Box:
        """The space of one world's `state()`."""
        return self.simulator.chosen_state_space()

    def render(self) -> Any:
        """Draw the first copy.

        Returns:
            An RGB image (height, width, 3) in "rgb_array" mode. In "human" mode it shows a window,
                and returns None.
        """
        return self.render_worlds([0])[0]

    def render_worlds(self, worlds: Any) -> list[Any]:
        """As `render`, for each of these worlds. One window shows the first of them."""
        if self.render_mode is None:
            return [None for _ in worlds]
        views = self._look("snapshot")
        if self._screen is None:
            from .screen import Screen

            self._screen = Screen(self.simulator.viewer)
        if self.render_mode == "rgb_array":
            return [self._screen.image(world, views.world(world)) for world in worlds]
        self._screen.show(worlds[0], views.world(worlds[0]), 1 / RENDER_METADATA["render_fps"])
        return [None for _ in worlds]

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._screen is not None:
            self._screen.close()
            self._screen = None

    def _look(self, method: str) -> Any:
        self.simulator.require_reset(method)
        return getattr(self.simulator, method)()

    def _show(self) -> None:
        if self.render_mode == "human":
            self.render()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_screen": None}  # a copy opens its own window


class BatchFront(Front):
    """The privileged views of many worlds. Each array has a leading axis of worlds."""

    def metrics(self) -> dict[str, Array]:
        """Measure the episode so far.

        Returns:
            An array (worlds,) under each metric's name, with NaN where there is nothing to average.
                A name ends in its unit, if it has one.
        """
        return self._look("metrics")

    def snapshot(self) -> Any:
        """Copy all that a central scheduler may know, such as positions and gains.

        Returns:
            The world's own dataclass of arrays, such as a `Snapshot`, with a leading axis of
                worlds. Its `world(i)` gives one copy's.
        """
        return self._look("snapshot")

    def graph(self) -> Graph:
        """Find the agents that are in radio range of each other now.

        Returns:
            A `Graph` on the flattened rows, where row `world * agents + agent` is one agent.

        Examples:
            >>> env = cv2x_env.BatchEnv(2, "dense")
            >>> _ = env.reset(seed=0)
            >>> graph = env.graph()
            >>> graph.num_nodes, graph.edges.shape == (2, len(graph.gain_db))
            (40, True)
        """
        return self._look("graph")

    def state(self) -> Array:
        """Give the global state, for a centralised critic.

        Returns:
            float32 (worlds, size), in `state_space`.
        """
        return self.simulator.chosen_state()

    @takes_pair
    def set_active(self, agent: int, active: bool = True, world: int | None = None) -> None:
        """Switch an agent on or off until the next seeded reset.

        Args:
            agent: Its index.
            active: An agent that is switched off drops its message, and gets no more.
            world: The index of one copy. By default all.

        Raises:
            ValueError: In a world that does not offer it.
        """
        self.simulator.set_active(agent, active, world)


class SingleFront(Front):
    """The privileged views of one world."""

    _index = 0

    def metrics(self) -> dict[str, float]:
        """The episode so far; NaN where there is nothing to average."""
        return {name: float(values[self._index]) for name, values in self._look("metrics").items()}

    def snapshot(self) -> Any:
        """Positions, channels and all else that a central scheduler may know."""
        return self._look("snapshot").world(self._index)

    def graph(self) -> Graph:
        """The agents that are in radio range of each other now, as a `Graph` on their indices."""
        whole, agents = self._look("graph"), self.scenario.num_agents
        own = whole.edges[0] // agents == self._index
        return Graph(whole.edges[:, own] % agents, whole.gain_db[own], agents)

    def state(self) -> Array:
        """The global state, for centralised critics."""
        return self.simulator.chosen_state()[self._index]

    @takes_pair
    def set_active(self, agent: int, active: bool = True) -> None:
        """Switch an agent on or off until the next seeded reset."""
        self.simulator.set_active(agent, active, self._index)


class OneWorld(SingleFront):
    """One world of a batch, as the sub-environment that other libraries expect to find."""

    def __init__(self, front: Front, index: int) -> None:
        self._front, self._index = front, index
        self.simulator, self.render_mode = front.simulator, front.render_mode

    def render(self) -> Any:
        return self._front.render_worlds([self._index])[0]

    def reset(self, *_: Any, **__: Any) -> None:
        raise ValueError("the worlds of a batch share one clock, so none can reset or step alone")

    step = reset
