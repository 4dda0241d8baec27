"""The lowest layer of a stack: a simulator, and the global state that a critic reads of it."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from ..core.arrays import Array, require_memory
from ..core.frames import Frame, Info
from ..core.layer import Layer, Options, Seed, Start, Transition
from ..core.layout import SpaceLayout
from ..core.simulator import Simulator, UnsupportedError
from ..interfaces.memory import LIMIT, make_tables
from ..interfaces.simulator import RAW

_FALSE = np.broadcast_to(False, (1, 1))
_TRUE = np.broadcast_to(True, (1, 1))


class SimulatorLayer(Layer):
    """Shows a simulator as a layer.

    Args:
        simulator: The simulator of any environment.
        state_kind: What `state` gives. "full" is the environment's own state. "compact" is each
            resource feature's mean over the agents, and then every agent's own features, all
            standardised as the environment's layout says. None means that there is no state.

    Attributes:
        is_private: An API of a single copy sets this if no user's code sees what the layer returns.
            The info then holds the frame's `table` whole, and `terminated` and `truncated` are
            shared arrays. Naming the table's rows and making new flags would take a fifth of a
            step.
    """

    interface = RAW
    resource_layout = None
    state_kind: str | None = None
    is_private = False

    def __init__(self, simulator: Simulator, state_kind: str | None = None) -> None:
        if state_kind not in ("full", "compact", None):
            raise ValueError(f"state must be 'full', 'compact' or None, not {state_kind!r}")
        self.simulator = simulator
        # A simulator has the same views as a layer, such as `metrics`.
        self.layer_below: Any = simulator
        self.state_kind = state_kind
        self.observation_space = simulator.observation_space
        self.action_space = simulator.action_space
        if state_kind == "compact":
            scenario = simulator.scenario
            layout = scenario.space_layout()
            if layout is None:
                name = type(scenario).__name__
                raise ValueError(f"state='compact' needs {name} to define space_layout()")
            self._tables = make_tables(scenario, layout, scenario.observation_size, False)
            places = np.arange(len(self._tables.centre))
            self._num_heard = len(places) - len(layout.own_features)
            heard, own = np.split(places, [self._num_heard])
            # This gives the place in the tables of each value of the state.
            self._places = np.append(heard, np.tile(own, simulator.agents_shape[1]))
            columns = self._tables.columns[:, heard]
            self._hear_alike = (columns == columns[0]).all()

    def reset(self, seed: Seed, options: Options) -> Start:
        frame = self.simulator.reset(seed, options)
        if self.is_private:
            return frame.observations, {"table": frame.table, "action_mask": frame.masks}
        return frame.observations, self._info(frame)

    def step(self, actions: Array) -> Transition:
        simulator = self.simulator
        observations, masks, table, rewards = frame = simulator.step_checked(actions)
        finished = simulator.steps >= simulator.max_cycles
        if self.is_private:
            info = {"table": table, "action_mask": masks}
            return observations, rewards, _FALSE, _TRUE if finished else _FALSE, info
        terminated = np.zeros(simulator.agents_shape, bool)
        truncated = ~terminated if finished else terminated.copy()
        return observations, rewards, terminated, truncated, self._info(frame)

    def _info(self, frame: Frame) -> Info:
        info = frame.info(self.simulator.info_keys)
        if self.simulator.shared_info_keys:
            info |= self.simulator.shared_info()
        return info

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        copies, agents = self.simulator.agents_shape
        require_memory(8 * copies * agents**2, "leave_one_out", "lower num_envs or the agents")
        return self.simulator.leave_one_out(actions)

    def space_layout(self) -> SpaceLayout | None:
        return self.simulator.scenario.space_layout()

    @property
    def state_space(self) -> Box:
        if self._has_full_state():
            return self.simulator.state_space
        return Box(-LIMIT, LIMIT, self._places.shape, np.float32)

    def state(self, observations: Array | None = None) -> Array:
        """Return the state, float32 (copies, size). Passing the raw observations saves time."""
        simulator = self.simulator
        simulator.require_reset("state")
        is_full = self._has_full_state()
        if is_full and type(simulator).state is not Simulator.state:
            return simulator.state()
        seen = simulator.observations() if observations is None else observations
        if is_full:
            return simulator.state_from(seen)
        tables = self._tables
        # In a mixed fleet, `road_indices` (copies, agents) picks each agent's columns. Otherwise it
        # is None, and indexing by None adds the axis of copies.
        columns = tables.columns[simulator.road_indices]
        heard, own = np.split(columns, [self._num_heard], axis=2)
        if self._hear_alike:  # This is far faster where there are many resources.
            means = seen.mean(axis=1)[:, heard[0, 0]]
        else:
            means = np.take_along_axis(seen, heard, axis=2).mean(axis=1)
        values = np.hstack([means, np.take_along_axis(seen, own, axis=2).reshape(len(seen), -1)])
        values = (values - tables.centre[self._places]) * tables.per_spread[self._places]
        return values.clip(-LIMIT, LIMIT)

    def _has_full_state(self) -> bool:
        if self.state_kind is None:
            raise UnsupportedError("this environment was made with state=None")
        return self.state_kind == "full"
