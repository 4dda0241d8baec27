"""A simulator seen through an interface, so that every front can stand on it."""

from collections.abc import Mapping

import numpy as np
from gymnasium.spaces import Box, Discrete

from ..core.arrays import Array, layout_bytes
from ..core.compiling import SameTypes
from ..core.frames import KEPT_FRAMES, Frame, FrameSource, frame_layout
from ..core.scenario import WorldSettings
from ..core.simulator import Seed, Simulator, SimulatorProxy
from ..core.threads import run_spans
from . import kernels
from .memory import LIMIT, Scratch, make_tables, memory_layout, new_memory, shown_layout

RAW = "raw"
INTERFACES = (RAW, "per-resource", "shortlist")


def checked_interface(name: object, scenario: WorldSettings) -> str:
    """Return `name`, or raise an error that lists the interfaces which the scenario has."""
    lack = None
    if name != RAW and not isinstance(scenario.action_space(), Discrete):
        lack = "this scenario's actions are not discrete"
    elif name != RAW and scenario.space_layout() is None:
        lack = f"{type(scenario).__name__} defines no space_layout()"
    choices = ", ".join((RAW,) if lack else INTERFACES)
    if not isinstance(name, str) or name not in INTERFACES:
        raise ValueError(f"unknown interface {name!r}; choose from {choices}")
    if lack:
        raise ValueError(f"there is no interface {name!r}, as {lack}; choose from {choices}")
    return name


class InterfaceSimulator(SimulatorProxy):
    """Its memory starts anew with each new world, and goes on while a persistent one does."""

    def __init__(self, inner: Simulator, interface: str) -> None:
        self.inner, self.interface = inner, interface
        scenario, shortlists = inner.scenario, interface == "shortlist"
        layout = scenario.space_layout()
        self._tables = make_tables(scenario, layout, shortlists)
        self.resource_layout = shown = shown_layout(layout, shortlists)[0]
        self.observation_space = Box(-LIMIT, LIMIT, (shown.observation_size,), np.float32)
        self.action_space = Discrete(shown.num_actions)
        remembered = memory_layout(layout, shown, scenario.num_agents)
        outputs = frame_layout(scenario.num_agents, shown.observation_size, shown.num_actions, 0)
        more_bytes = layout_bytes(remembered) + KEPT_FRAMES * layout_bytes(outputs)
        self.world_bytes = inner.world_bytes + more_bytes
        inner.check_memory(self.world_bytes)
        self._memory = new_memory(remembered, inner.num_worlds)
        self._memory.listed[...] = np.arange(shown.num_resources)
        values, resources = np.zeros_like(self._tables.centre), np.zeros_like(self._tables.shared)
        self._scratch = {
            span: Scratch(values.copy(), resources.copy(), resources.astype(np.int64))
            for span in inner.spans
        }
        self._frames, self._call = FrameSource(outputs, inner.num_worlds), SameTypes()
        self._masks = np.zeros((inner.num_worlds, *outputs["masks"][0]), np.int8)

    def reset(self, seed: Seed = None, options: Mapping[str, object] | None = None) -> Frame:
        """As `Simulator.reset`."""
        frame = self.inner.reset(seed, options)
        return self._shown(frame, is_news=self.inner.clock == 0)

    def step_checked(self, actions: Array) -> Frame:
        """As `Simulator.step_checked`."""
        frame = self.inner.step_checked(self._raw_actions(actions, is_played=True))
        return self._shown(frame, is_news=True)

    def observations(self) -> Array:
        """What the agents see now, again."""
        return self._shown(self.inner.look(), is_news=False).observations

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """As `Simulator.leave_one_out`."""
        return self.inner.leave_one_out(self._raw_actions(actions, is_played=False))

    def _raw_actions(self, actions: Array, is_played: bool) -> Array:
        actions = np.ascontiguousarray(actions, np.int64)
        raw = np.empty_like(actions)
        given = (self._tables, self._memory, self._masks, actions, raw, is_played)
        self._call(kernels.translate, *given)
        return raw

    def _shown(self, raw: Frame, is_news: bool) -> Frame:
        observations, masks, _, _ = self._frames.new()
        arrays = (raw.observations, raw.masks, observations, self._masks)

        def work(span: tuple[int, int]) -> None:
            given = (self._tables, self._memory, self._scratch[span], *arrays)
            self._call(kernels.observe, *given, is_news, self.inner.clock, *span)

        run_spans(work, self.inner.spans)
        masks[...] = self._masks  # the caller may change its own
        return Frame(observations, masks, raw.table, raw.rewards)
