"""The layer that shows an environment through an interface."""

from types import SimpleNamespace

import numpy as np
from gymnasium.spaces import Box, Discrete

from ..core.actions import HybridSpace
from ..core.arrays import Array, layout_bytes
from ..core.compiling import SameTypes
from ..core.frames import KEPT_FRAMES, FrameSource, Info, frame_layout
from ..core.layer import Layer, Options, Seed, Start, Transition, layers_from
from ..core.layout import SpaceLayout
from ..core.scenario import WorldSettings
from ..core.threads import run_spans
from . import kernels
from .memory import LIMIT, make_tables, memory_layout, new_memory, new_scratch, shown_layout

RAW = "raw"
INTERFACES = (RAW, "per-resource", "shortlist")


def checked_interface(name: object, scenario: WorldSettings) -> str:
    """Return `name`, or raise an error that lists the interfaces which the scenario has."""
    lack = None
    if name != RAW and not isinstance(scenario.action_space(), Discrete | HybridSpace):
        lack = "this scenario's actions are neither discrete nor a HybridSpace"
    elif name != RAW and scenario.space_layout() is None:
        lack = f"{type(scenario).__name__} defines no space_layout()"
    choices = ", ".join((RAW,) if lack else INTERFACES)
    if not isinstance(name, str) or name not in INTERFACES:
        raise ValueError(f"unknown interface {name!r}; choose from {choices}")
    if lack:
        raise ValueError(f"there is no interface {name!r}, as {lack}; choose from {choices}")
    return name


def _layout_below(layer: Layer, interface: str) -> SpaceLayout:
    """Return the layout of the layer below an interface, or raise an error if it has none."""
    scenario = layer.simulator.scenario
    own_spaces = ((scenario.observation_size,), scenario.action_space())
    layout = layer.space_layout()
    if layout is None and (layer.observation_space.shape, layer.action_space) != own_spaces:
        raise ValueError(
            f"a wrapper below the interface {interface!r} must keep the environment's "
            f"{scenario.observation_size} observed values and its actions, {own_spaces[1]}; "
            f"{type(layer).__name__} has {layer.observation_space.shape} and {layer.action_space}. "
            "To append values, set added_per_resource or added_own. To change the actions, stand "
            "inside WithControls"
        )
    return layout or scenario.space_layout()


class Interface(Layer):
    """The layer that gives the agents the spaces of "per-resource" or "shortlist".

    The agents' memory starts anew with each drop. It lasts across episodes while the drop persists.
    """

    saved_attributes = ("memory", "masks", "continuous")

    def __init__(self, below: Layer, name: str, road_indices: Array | None = None) -> None:
        """In a mixed fleet, `road_indices` (copies, agents) says which agent each row is now."""
        self.interface = name
        self.layer_below = below
        self.simulator = simulator = below.simulator
        scenario = simulator.scenario
        shortlists = name == "shortlist"
        layout = _layout_below(below, name)
        raw_size = below.observation_space.shape[0]
        self._tables = make_tables(scenario, layout, raw_size, shortlists)
        self._columns, self._road_indices = self._tables.columns, None
        if road_indices is not None and (self._columns != self._columns[0]).any():
            # `_observed` first gathers each agent's values into this order.
            in_order = np.indices(self._columns.shape, np.uint32)[1]
            self._tables, self._road_indices = self._tables._replace(columns=in_order), road_indices
        agents = simulator.agents_shape[1]
        self.resource_layout = shown = shown_layout(layout, shortlists)[0]
        self.observation_space = Box(-LIMIT, LIMIT, (shown.observation_size,), np.float32)
        self.action_space = Discrete(shown.num_actions)
        if isinstance(below.action_space, HybridSpace):
            options = (shown.options,) if shown.options > 1 else ()
            self.action_space = HybridSpace((shown.num_resources, *options))
        self._raw_action_shape = simulator.agents_shape + (below.action_space.shape or ())
        remembered = memory_layout(layout, shown, agents)
        outputs = frame_layout(agents, shown.observation_size, shown.num_actions, 0)
        more_bytes = layout_bytes(remembered) + KEPT_FRAMES * layout_bytes(outputs)
        simulator.check_memory(simulator.world_bytes + more_bytes)
        self.memory = new_memory(remembered, simulator.num_worlds)
        self.memory.listed[...] = np.arange(shown.num_resources)
        self._powers = np.ones(simulator.agents_shape, np.float32)
        # Checkpoints store the powers under this name.
        self.continuous = SimpleNamespace(last_power=self._powers)
        self._scratch = {span: new_scratch(self._tables) for span in simulator.spans}
        self._frames = FrameSource(outputs, simulator.num_worlds)
        self._call = SameTypes()
        self.masks = np.zeros((simulator.num_worlds, *outputs["masks"][0]), np.int8)
        self._raw_shapes = [(*simulator.agents_shape, x) for x in (raw_size, scenario.num_actions)]

    def space_layout(self) -> None:
        """Return None, since `resource_layout` describes an interface's spaces."""

    def reset(self, seed: Seed, options: Options) -> Start:
        raw, info = self.layer_below.reset(seed, options)
        return self._show(raw, info, is_news=self.simulator.clock == 0)

    def step(self, actions: Array) -> Transition:
        raw_actions = self._raw_actions(actions, is_played=True)
        raw, rewards, terminated, truncated, info = self.layer_below.step(raw_actions)
        observations, info = self._show(raw, info, is_news=True)
        return observations, rewards, terminated, truncated, info

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        return self.layer_below.leave_one_out(self._raw_actions(actions, is_played=False))

    def observations(self) -> Array:
        """Return the present observations again, without a step."""
        frame = self.simulator.look()
        return self._observed(frame.observations, frame.masks, is_news=False)[0]

    def _raw_actions(self, actions: Array, is_played: bool) -> Array:
        raw = np.empty(self._raw_action_shape, self.action_space.dtype)
        actions = np.ascontiguousarray(actions, raw.dtype)
        state = (self._tables, self.memory, self.masks, self._powers)
        self._call(kernels.translate, *state, actions, raw, is_played)
        return raw

    def _show(self, raw: Array, info: Info, is_news: bool) -> Start:
        # The kernel checks nothing, and a wrapper below may have returned anything.
        raw = np.ascontiguousarray(raw, np.float32)
        raw_masks = np.ascontiguousarray(info["action_mask"], np.int8)
        if [raw.shape, raw_masks.shape] != self._raw_shapes:
            raise ValueError(
                f"a wrapper below the interface gave observations {raw.shape} and masks "
                f"{raw_masks.shape}, not {self._raw_shapes[0]} and {self._raw_shapes[1]}"
            )
        observations, masks = self._observed(raw, raw_masks, is_news)
        # The interface keeps a copy, because the caller may change its masks.
        self.masks[...] = masks
        return observations, {**info, "action_mask": masks}

    def _observed(self, raw: Array, raw_masks: Array, is_news: bool) -> tuple[Array, Array]:
        if is_news and self._road_indices is not None:
            raw = np.take_along_axis(raw, self._columns[self._road_indices], axis=2)
        observations, masks, _, _ = self._frames.new()
        arguments = (self._powers, raw, raw_masks, observations, masks, is_news)

        def work(span: tuple[int, int]) -> None:
            given = (self._tables, self.memory, self._scratch[span], *arguments)
            self._call(kernels.observe, *given, self.simulator.clock, *span)

        run_spans(work, self.simulator.spans)
        return observations, masks


def interface_in(top: Layer) -> Interface | None:
    """Return the stack's `Interface`, or None if the stack is raw."""
    return next((one for one in layers_from(top) if isinstance(one, Interface)), None)
