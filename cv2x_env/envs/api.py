"""What the APIs have in common."""

from collections.abc import Sequence
from functools import partial
from os import PathLike
from typing import TYPE_CHECKING, Any, NoReturn, Union

import numpy as np

from ..core.arrays import Array
from ..core.definition import Task
from ..core.frames import Info
from ..core.graph import Graph
from ..core.layer import Layer, OnLayer, Snapshot, layers_from
from ..core.registry import resolve_scenario
from ..core.scenario import WorldSettings, warn
from ..interfaces.simulator import RAW, Interface, checked_interface
from .mixed import new_simulator
from .simulator_layer import SimulatorLayer

if TYPE_CHECKING:
    from .screen import Screen

RENDER_MODES = ["human", "rgb_array"]
_FRAMES_PER_S = 4
RENDER_METADATA = {"render_modes": RENDER_MODES, "render_fps": _FRAMES_PER_S}
# A task or its name, an environment id, settings, a TOML path, or a BatchEnv, wrapped or not.
ScenarioLike = Union[str, PathLike[str], Task, WorldSettings, "Api", None]


def scenario_of(source: ScenarioLike) -> Any:
    """Return the scenario of anything that an API accepts as one."""
    return source.scenario if isinstance(source, Api) else resolve_scenario(source)


def team_reward(scenario: WorldSettings, rewards: Array) -> Array:
    """Return one float64 reward for each copy, for a controller of all the agents."""
    total = rewards.sum(axis=1, dtype=np.float64)
    return total if scenario.rewards_are_shares else total / rewards.shape[1]


def check_team_reward(scenario: WorldSettings) -> None:
    """Raise if the agents' rewards do not add up to a team's reward, for code that sums them."""
    reward = vars(scenario).get("reward")
    if reward == "difference":
        raise ValueError(
            "difference rewards add up to no team's reward, and their sum pays for jamming: take "
            'reward="fair" or "team" where the environment has one, and else its default'
        )
    is_shared_out = reward in ("local", "fair-local") and scenario.rewards_are_shares
    if is_shared_out and scenario.is_part_of_fleet:
        raise ValueError(f'your shares of "{reward}" leave the others out: take reward="fair"')


def new_layers(
    source: object, num_envs: int, num_threads: int | None, settings: dict[str, Any]
) -> Layer:
    """Make a new simulator, under the interface that `settings` names."""
    interface = settings.pop("interface", None)
    state = settings.pop("state", "full" if interface in (None, RAW) else "compact")
    scenario = resolve_scenario(source, **settings)
    interface = checked_interface(RAW if interface is None else interface, scenario)
    simulator = new_simulator(scenario, num_envs, num_threads)
    top: Layer = SimulatorLayer(simulator, state)
    if interface != RAW:
        top = Interface(top, interface, simulator.road_indices)
    for concern in scenario.concerns():
        warn(concern)
    return top


class Api(OnLayer):
    """The base of the APIs. It builds a stack of layers, and renders its copies."""

    render_mode: str | None
    _screen: "Screen | None" = None

    def _open(
        self,
        source: ScenarioLike,
        settings: dict[str, object],
        render_mode: str | None,
        num_envs: int = 1,
        num_threads: int | None = 1,
    ) -> None:
        if render_mode is not None and render_mode not in RENDER_MODES:
            raise ValueError(f"render_mode must be one of {RENDER_MODES}, not {render_mode!r}")
        self.render_mode = render_mode
        limit = settings.pop("max_episode_steps", None)  # This is Gymnasium's name for max_cycles.
        if limit is not None and settings.setdefault("max_cycles", limit) != limit:
            raise ValueError("max_episode_steps and max_cycles are one setting, and they differ")
        # Of the APIs, only a BatchEnv may serve as a scenario.
        build = getattr(source, "copy_layers", partial(new_layers, source))
        self.stand_on(build(num_envs, num_threads, settings))
        *layers, lowest, _simulator = layers_from(self.layer_below)
        self._is_wrapped = any(isinstance(one, Api) for one in layers)
        lowest.is_private = isinstance(self, SingleApi) and not self._is_wrapped

    def _standard(self, info: Info) -> Info:
        """Keep the masks and the keys with one number per agent, as a wrapper may add anything."""
        for key in self.simulator.shared_info_keys:
            info.pop(key, None)
        if not self._is_wrapped:
            return info
        shape = self.simulator.agents_shape
        kept = {key: np.asarray(x, np.float32) for key, x in info.items() if np.shape(x) == shape}
        return kept | {"action_mask": info["action_mask"]}

    @property
    def scenario(self) -> Any:
        """The scenario, as an object of the environment's settings class, such as `Scenario`."""
        return self.simulator.scenario

    def render(self) -> Any:
        """Draw the first copy.

        Returns:
            An RGB image (height, width, 3) in "rgb_array" mode. In "human" mode it shows a window,
                and returns None.
        """
        return self.render_worlds([0])[0]

    def render_worlds(self, worlds: Sequence[int]) -> list[Array | None]:
        """Render each of these copies. In "human" mode, the window shows the first of them."""
        if self.render_mode is not None:
            views = self.layer_below.snapshot()
            if self._screen is None:
                from .screen import Screen

                self._screen = Screen(self.simulator.viewer)
            if self.render_mode == "rgb_array":
                return [self._screen.image(index, views.world(index)) for index in worlds]
            self._screen.show(worlds[0], views.world(worlds[0]), 1 / _FRAMES_PER_S)
        return [None] * len(worlds)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._screen is not None:
            self._screen.close()
            self._screen = None

    def _show(self) -> None:
        if self.render_mode == "human":
            self.render()

    def __getstate__(self) -> dict[str, object]:
        # A pickled or copied environment opens its own window.
        return {name: value for name, value in vars(self).items() if name != "_screen"}


class SingleApi(Api):
    """The base of the APIs of a single copy, with its metrics, snapshot, graph and state."""

    _index = 0

    def _table(self, info: Info) -> tuple[tuple[str, ...], Array]:
        """Return the info's keys other than the mask's, and their values (keys, agents)."""
        if not self._is_wrapped:
            return tuple(self.simulator.info_keys), info["table"][0]
        named = self._standard(info)
        del named["action_mask"]
        return tuple(named), np.concatenate([*named.values()] or [[]])

    def metrics(self) -> dict[str, float]:
        """Measure the episode so far. A metric is NaN where there is nothing to average."""
        metrics = self.layer_below.metrics()
        return {name: float(values[self._index]) for name, values in metrics.items()}

    def snapshot(self) -> Snapshot:
        """Return the positions, channels and all else that a central scheduler may know."""
        return self.layer_below.snapshot().world(self._index)

    def graph(self) -> Graph:
        """Return a `Graph` of the agents that are in radio range of each other now."""
        copies, agents = self.simulator.agents_shape
        return self.layer_below.graph().among(np.arange(copies).repeat(agents) == self._index)

    def state(self) -> Array:
        """Return the global state, for centralized critics."""
        return self.layer_below.state()[self._index]

    def set_active(self, agent: int, active: bool = True) -> None:
        """Switch an agent on or off until the next seeded reset."""
        self.layer_below.set_active(agent, active, self._index)


class OneCopy(SingleApi):
    """One copy of a batch, as the sub-environment that other libraries expect to find."""

    def __init__(self, api: Api, index: int) -> None:
        self._api = api
        self._index = index
        self.render_mode = api.render_mode
        self.stand_on(api)

    def render(self) -> Array | None:
        return self._api.render_worlds([self._index])[0]

    def reset(self, *_: object, **__: object) -> NoReturn:
        raise ValueError("the copies of a batch share one clock, so none can reset or step alone")

    step = reset
