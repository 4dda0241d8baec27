"""The base of the layers between a simulator and an API.

Interfaces, wrappers and the checks of an evaluation are layers, and stack in any order. No layer
resets by itself: only the API on top does.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from gymnasium.spaces import Box

from .actions import ActionSpace
from .arrays import Array
from .frames import Info
from .graph import Graph
from .layout import ResourceLayout, SpaceLayout
from .simulator import Options, Seed, Simulator, Snapshot

Start = tuple[Array, Info]
Transition = tuple[Array, Array, Array, Array, Info]  # `BatchEnv.step` returns this.


class OnLayer:
    """The base of layers and of APIs, both of which are built on a layer below them.

    Attributes:
        interface: What the agents see and pick: "raw", "per-resource" or "shortlist".
        resource_layout: The shape of the interface's observations and actions; None for "raw".
    """

    layer_below: "Layer"
    simulator: Simulator
    interface: str
    resource_layout: ResourceLayout | None

    def stand_on(self, layer: Any) -> None:
        """Make `layer` the layer below this one."""
        self.layer_below = layer
        self.simulator = layer.simulator
        self.interface = layer.interface
        self.resource_layout = layer.resource_layout

    @cached_property
    def state_space(self) -> Box:
        """The space of one copy's `state()`."""
        return self.layer_below.state_space

    @property
    def state_kind(self) -> str | None:
        """The argument `state` with which the stack was made."""
        return self.layer_below.state_kind


class BatchViews(OnLayer):
    """The metrics, snapshot, graph and state of a batch. Each array has a first axis of copies."""

    def metrics(self) -> dict[str, Array]:
        """Measure the episode so far.

        Returns:
            An array (copies,) under each metric's name, with NaN where there is nothing to average.
                A name ends in its unit, if it has one.
        """
        self.simulator.require_reset("metrics")
        return self.layer_below.metrics()

    def snapshot(self) -> Snapshot:
        """Copy all that a central scheduler may know, such as positions and gains.

        Returns:
            The environment's own dataclass of arrays, such as a `Snapshot`, with a leading axis of
                copies. Its method `world(i)` gives the snapshot of copy i.
        """
        self.simulator.require_reset("snapshot")
        return self.layer_below.snapshot()

    def graph(self) -> Graph:
        """Find the agents that are in radio range of each other now.

        Returns:
            A `Graph` on the flattened rows, where row `copy * agents + agent` is one agent.

        Examples:
            >>> env = cv2x_env.BatchEnv(2, "dense")
            >>> _ = env.reset(seed=0)
            >>> graph = env.graph()
            >>> graph.num_nodes, graph.edges.shape == (2, len(graph.gain_db))
            (40, True)
        """
        self.simulator.require_reset("graph")
        return self.layer_below.graph()

    def state(self) -> Array:
        """Give the global state, for a centralized critic.

        Returns:
            float32 (copies, size), in `state_space`.
        """
        return self.layer_below.state()

    def set_active(self, agent: int, active: bool = True, world: int | None = None) -> None:
        """Switch an agent on or off until the next seeded reset.

        Args:
            agent: The agent's index.
            active: False switches the agent off. It then drops its message, and gets no more
                messages.
            world: The index of one copy. By default the agent is switched in all copies.

        Raises:
            ValueError: If the environment cannot switch agents off.
        """
        self.layer_below.set_active(agent, active, world)


class Layer(BatchViews):
    """A layer that passes every call on to the layer below. Subclasses override what they change.

    `BatchEnv` documents each method. A `BatchEnv` without autoreset is a layer too, and so is a
    wrapper.
    """

    observation_space: Box
    action_space: ActionSpace

    def __init__(self, below: "Layer") -> None:
        self.stand_on(below)

    def stand_on(self, layer: "Layer") -> None:
        """Make `layer` the layer below this one, and take over its spaces."""
        super().stand_on(layer)
        self.observation_space = layer.observation_space
        self.action_space = layer.action_space

    def reset(self, seed: Seed, options: Options) -> Start:
        return self.layer_below.reset(seed, options)

    def step(self, actions: Array) -> Transition:
        """Play actions that were checked against `action_space`. The layer may keep the array."""
        return self.layer_below.step(actions)

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        return self.layer_below.leave_one_out(actions)

    def set_controls(self, controls: Array) -> None:
        """Pass a link model's checked controls down, for use with the coming step's actions."""
        self.layer_below.set_controls(controls)

    def space_layout(self) -> SpaceLayout | None:
        """Say what the raw observations and actions mean, with any values that wrappers add.

        Returns:
            The layout, or None above an interface or a wrapper that changes the spaces otherwise.
        """
        return self.layer_below.space_layout()


def layers_from(top: Any) -> Iterator[Any]:
    """Yield `top`, and then each layer under it."""
    while top is not None:
        yield top
        top = getattr(top, "layer_below", None)
