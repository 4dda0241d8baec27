"""The base of the simulators among the city blocks. A step is 1 ms, so `clock` is in ms."""

import dataclasses
import functools
from abc import abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import numpy as np

from ..core.actions import NO_ACTIONS, as_numbers
from ..core.arrays import Array, Layout, pack, require_memory
from ..core.compiling import SameTypes
from ..core.frames import Frame
from ..core.simulator import Simulator
from ..core.snapshot import WorldView
from ..core.threads import run_spans
from ..radio.fading import new_paths
from ..radio.rates import rate_table
from . import channel, streets
from .fading import fill_all_fading
from .settings import UrbanSettings

Span = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class UrbanSnapshot(WorldView):
    """For V vehicles, of which the first N send, and F RBs. Receiver V is the base station."""

    vehicle_positions_m: Array  # (V, 2)
    loss_db: Array  # (V + 1 receivers, N senders) path loss and shadowing
    gain: Array  # the same, linear, with antenna gains and the noise figure
    fading: Array  # (V + 1, N, F) true power, in the coming subframe
    clock_ms: Array  # () since the drop
    load_bits: Array  # (agents,) still to send
    rb: Array  # (agents,) in the last subframe
    power_mw: Array  # (agents,) in the last subframe


Snapshot = TypeVar("Snapshot", bound=UrbanSnapshot)


class UrbanSimulator(Simulator):
    """It runs an environment's kernels in order, and moves the vehicles between them.

    Attributes:
        state_type: A named tuple of the keys and the arrays that the kernels read. It has those of
            `channel_layout`.
        kernels: A module with the kernels `advance` and `play_without_each`.
        agents_name: The array with a record for each agent.
        sum_names: The arrays that hold sums over the episode, as records of float64 fields.
    """

    state_type: type[channel.AnyState]
    kernels: ModuleType
    agents_name: str
    sum_names: tuple[str, ...]

    def __init__(
        self, scenario: UrbanSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        arrays = self.arrays | {"keys": self.keys}
        self._state = self.state_type(*(arrays[name] for name in self.state_type._fields))
        self._packed = pack(self.scenario.constants())
        _, receivers, senders = self._state.gain.shape
        scratch_size = max(senders * self._packed["num_rbs"][0], 2 * scenario.num_agents)
        table = rate_table(scenario, self.scenario.rb_bandwidth_hz)
        self._air = {
            span: (new_paths(senders, receivers), np.zeros(scratch_size, np.float32), table)
            for span in self.spans
        }
        self._call = SameTypes()

    @abstractmethod
    def state_layout(self) -> Layout:
        """The shape and type of each array of `state_type`, for one copy."""

    @abstractmethod
    def place_vehicles(self, span: Span) -> None:
        """Finish a move of the vehicles, or drop them at a `clock` of 0."""

    def layout(self) -> Layout:
        layout = self.state_layout()
        return layout | {f"{name}_at_deadline": layout[name] for name in self.sum_names}

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        # An episode that begins within a payload inherits the subframes that this has had.
        is_within = self.scenario.arrive_together and self.clock % self.scenario.deadline_ms
        for name in self.sum_names:
            running = self.arrays[name].view(float)
            at_deadline = self.arrays[f"{name}_at_deadline"].view(float)
            running[...] = running - at_deadline if is_within else 0
            at_deadline[...] = 0

        if new_worlds:
            for array in self.arrays.values():
                array.view(np.uint8).fill(0)
        frame.table[...] = frame.rewards[...] = 0
        run_spans(functools.partial(self._renew if new_worlds else self._run, frame), self.spans)

    def advance(self, actions: Array, frame: Frame) -> None:
        actions = as_numbers(actions)
        is_deadline = self.clock % self.scenario.deadline_ms == 0
        if (
            len(self.spans) == 1
            and not is_deadline
            and (run := self._call.get(self.kernels.advance))
        ):
            # Going through `_run` would add several calls to a step of a few microseconds.
            (air,) = self._air.values()
            seen, masks, table, paid = frame
            # fmt: off
            return run(
                self._packed, self._state, air, actions, seen, masks, table, paid,
                True, self.clock, 0, self.num_worlds,
            )
            # fmt: on
        run_spans(functools.partial(self._advance_span, actions, frame), self.spans)
        if is_deadline and self.scenario.arrive_together:
            for name in self.sum_names:
                self.arrays[f"{name}_at_deadline"][...] = self.arrays[name]

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._run(frame, span)

    def measured(self, name: str) -> Array:
        """One of `sum_names`, over the payloads that have fallen due in this episode.

        The start of a payload is busier than its end, so a payload that is cut off would bias every
        mean over time. Before the first deadline, a running episode shows its subframes so far.
        """
        scenario = self.scenario
        if scenario.arrive_together:
            is_cut = self.finished or self.steps > self.clock % scenario.deadline_ms
        else:
            is_cut = self.finished and self.clock < scenario.least_cycles
        return self.arrays[f"{name}_at_deadline" if is_cut else name]

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        agents = self.agents_shape[1]
        victims = agents + getattr(self.scenario, "ivue_count", 0)
        sinr, rate = np.empty((2, self.num_worlds, agents + 1, victims), np.float32)
        records = self.arrays[self.agents_name]
        before = records.copy()  # The kernel notes the actions in them.
        arguments = (as_numbers(actions), sinr, rate, self.clock)
        run_spans(
            lambda span: self.call(self.kernels.play_without_each, span, *arguments), self.spans
        )
        records[...] = before
        return sinr, rate

    def take_snapshot(self, kind: type[Snapshot], **more: Array) -> Snapshot:
        """Copy the state. Fields of `kind` that the agents' records have are taken from those."""
        state = self._state
        rbs = int(self._packed["num_rbs"][0])
        remedy = "lower num_envs, num_rbs or the number of vehicles"
        require_memory(state.gain.nbytes * rbs, "the snapshot's fading", remedy)
        fading = np.empty((*state.gain.shape, rbs), np.float32)
        for span in self.spans:
            self.call(fill_all_fading, span, fading.reshape(*fading.shape[:2], -1), self.clock)
        records = self.arrays[self.agents_name]
        names = kind.__dataclass_fields__.keys() & records.dtype.names  # type: ignore[operator]
        return kind(
            vehicle_positions_m=state.vehicles["position_m"].copy(),
            loss_db=state.loss_db.copy(),
            gain=state.gain.copy(),
            fading=fading,
            clock_ms=np.full(self.num_worlds, self.clock),
            **{name: records[name].copy() for name in names} | more,
        )

    def call(self, kernel: Callable[..., None], span: Span, *arguments: object) -> None:
        """Call a kernel with the constants, the state, scratch, these arguments and the span."""
        self._call(kernel, self._packed, self._state, self._air[span], *arguments, *span)

    def _renew(self, frame: Frame, span: Span) -> None:
        """Work out the slow channel after a drop or a move, and observe."""
        self.place_vehicles(span)
        self._call(channel.renew_losses, self._packed, self._state, self.clock, *span)
        if (path_loss := self.scenario.path_loss) is not None:
            channel.apply_own_loss(path_loss, self.scenario.base_station_m, self._state, *span)
        channel.set_gains(self._state, *span)
        self._run(frame, span)

    def _advance_span(self, actions: Array, frame: Frame, span: Span) -> None:
        scenario = self.scenario
        moves = self.clock % (scenario.deadline_ms * scenario.payloads_per_move) == 0
        self._run(frame, span, actions, observes=not moves)
        if moves:
            moving = (self._packed, self.keys, self._state.vehicles, self.clock)
            self._call(streets.move_vehicles, *moving, scenario.deadline_ms, *span)
            self._renew(frame, span)

    def _run(
        self, frame: Frame, span: Span, actions: Array = NO_ACTIONS, observes: bool = True
    ) -> None:
        """Play any actions, and observe. A second call would cost more than one copy's work."""
        self.call(self.kernels.advance, span, actions, *frame, observes, self.clock)
