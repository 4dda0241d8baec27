"""The protocol that simulators, interfaces, wrappers and the judge's blinds all meet.

A stack of layers has a simulator at the bottom, and an API on top. No layer resets by itself.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, cast

from gymnasium.spaces import Box, Discrete

from .arrays import Array
from .frames import Info
from .graph import Graph
from .layout import ResourceLayout

if TYPE_CHECKING:
    from .simulator import Simulator

Seed = int | Sequence[int] | None
Options = Mapping[str, object] | None
ActionSpace = Discrete | Box
Snapshot = Any  # each world has a dataclass of its own
Start = tuple[Array, Info]
Transition = tuple[Array, Array, Array, Array, Info]  # as `BatchEnv.step` returns it


class Layer(Protocol):
    """`BatchEnv` documents each member. Two names differ, as users override `reset` and `step`."""

    observation_space: Box
    action_space: ActionSpace

    @property
    def layer_below(self) -> "Layer | None": ...
    @property
    def interface(self) -> str: ...
    @property
    def resource_layout(self) -> ResourceLayout | None: ...

    def reset_layer(self, seed: Seed, options: Options) -> Start: ...
    def step_layer(self, actions: Array) -> Transition:
        """Play actions that have been checked against `action_space`. It may keep them."""

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]: ...
    def chosen_state(self) -> Array: ...
    def chosen_state_space(self) -> Box: ...
    def metrics(self) -> dict[str, Array]: ...
    def snapshot(self) -> Snapshot: ...
    def graph(self) -> Graph: ...
    def set_active(self, agent: int, active: bool, world: int | None) -> None: ...


def layers_from(top: Layer | None) -> Iterator[Layer]:
    """That layer, and each one under it."""
    while top is not None:
        yield top
        top = top.layer_below


def simulator_under(top: Layer) -> "Simulator":
    """The lowest layer."""
    *_, lowest = layers_from(top)
    return cast("Simulator", lowest)


class OnLayer:
    """Stands on a layer, and hands every question down to it."""

    layer_below: Layer
    simulator: "Simulator"

    def stand_on(self, layer: Layer) -> None:
        """Have that layer below from now on."""
        self.layer_below, self.simulator = layer, simulator_under(layer)

    @property
    def interface(self) -> str:
        """What the agents see and pick: "raw", "per-resource" or "shortlist"."""
        return self.layer_below.interface

    @property
    def resource_layout(self) -> ResourceLayout | None:
        """The shape of the interface's observations and actions; None for "raw"."""
        return self.layer_below.resource_layout

    def _after_reset(self, method: str) -> Layer:
        self.simulator.require_reset(method)
        return self.layer_below


class BatchViews(OnLayer):
    """The privileged views of many worlds. Each array has a leading axis of worlds."""

    def metrics(self) -> dict[str, Array]:
        """Measure the episode so far.

        Returns:
            An array (worlds,) under each metric's name, with NaN where there is nothing to average.
                A name ends in its unit, if it has one.
        """
        return self._after_reset("metrics").metrics()

    def snapshot(self) -> Snapshot:
        """Copy all that a central scheduler may know, such as positions and gains.

        Returns:
            The world's own dataclass of arrays, such as a `Snapshot`, with a leading axis of
                worlds. Its `world(i)` gives one copy's.
        """
        return self._after_reset("snapshot").snapshot()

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
        return self._after_reset("graph").graph()

    def state(self) -> Array:
        """Give the global state, for a centralised critic.

        Returns:
            float32 (worlds, size), in `state_space`.
        """
        return self.layer_below.chosen_state()

    def set_active(self, agent: int, active: bool = True, world: int | None = None) -> None:
        """Switch an agent on or off until the next seeded reset.

        Args:
            agent: Its index.
            active: An agent that is switched off drops its message, and gets no more.
            world: The index of one copy. By default all.

        Raises:
            ValueError: In a world that does not offer it.
        """
        self.layer_below.set_active(agent, active, world)


class PassThrough(BatchViews):
    """A layer that changes nothing, for a subclass to change something."""

    observation_space: Box
    action_space: ActionSpace

    def stand_on(self, layer: Layer) -> None:
        """Have that layer below from now on, and take its spaces."""
        super().stand_on(layer)
        self.observation_space, self.action_space = layer.observation_space, layer.action_space

    def reset_layer(self, seed: Seed, options: Options) -> Start:
        return self.layer_below.reset_layer(seed, options)

    def step_layer(self, actions: Array) -> Transition:
        return self.layer_below.step_layer(actions)

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        return self.layer_below.leave_one_out(actions)

    def chosen_state(self) -> Array:
        return self.state()

    def chosen_state_space(self) -> Box:
        return self.layer_below.chosen_state_space()
