"""The base of the grid's and the platoons' simulators. A step is 1 ms, so `clock` is in ms."""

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
from ..core.snapshot import CopyView
from ..core.threads import run_spans
from ..radio.fading import new_paths
from ..radio.rates import rate_table
from . import channel, streets
from .fading import fill_all_fading
from .kept_drops import chosen_drops, kept_keys
from .settings import UrbanSettings

Span = tuple[int, int]


@dataclasses.dataclass(frozen=True)
class UrbanSnapshot(CopyView):
    """The true state of a copy with V vehicles and F RBs.

    The first N vehicles are the senders, and receiver V is the base station.
    """

    vehicle_positions_m: Array  # (V, 2)
    loss_db: Array  # (V + 1 receivers, N senders) This is the path loss plus the shadowing.
    gain: Array  # (V + 1, N) This is linear, and includes antenna gains and the noise figure.
    # This is the fading's true power in the coming subframe, with a link model's changes.
    fading: Array  # (V + 1, N, F)
    clock_ms: Array  # () This is the time since the drop.
    load_bits: Array  # (agents,) These bits are still to be sent.
    rb: Array  # (agents,) The RB and the power are those of the last subframe.
    power_mw: Array  # (agents,)


Snapshot = TypeVar("Snapshot", bound=UrbanSnapshot)


class UrbanSimulator(Simulator):
    """A simulator that runs an environment's kernels, and moves the vehicles between the calls.

    Attributes:
        state_type: A named tuple of the keys and the arrays that the kernels read. It has those of
            `channel_layout`.
        kernels: A module with the kernels `advance`, `take_actions` and `play_without_each`.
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
        is_one_drop = len(scenario.fixed_drops()) == 1
        if scenario.world == "persistent" and scenario.drops is not None and not is_one_drop:
            raise ValueError(
                'with world="persistent" each copy would stay in its first drop, and never meet '
                'the rest of drops: use world="fresh", or give a single drop'
            )
        arrays = self.arrays | {"keys": self.keys}
        self._state = self.state_type(*(arrays[name] for name in self.state_type._fields))
        self._packed = pack(self.scenario.constants())
        # A drop from a fixed set has its own random key, so it is the same whenever it is played.
        self._slow_state = self._state._replace(keys=self.arrays.get("drop_keys", self.keys))
        receivers, senders, rbs = self._gains_shape()
        scratch_size = max(senders * rbs, scenario.observation_size, 2 * scenario.num_agents)
        self._rate_table = rate_table(scenario, self.scenario.rb_bandwidth_hz)
        self._air = {
            span: (
                new_paths(senders, receivers),
                np.zeros(scratch_size, np.float32),
                self._rate_table,
                self.arrays.get("observed_fading"),
            )
            for span in self.spans
        }
        self._call = SameTypes()
        # This says whether one call of a kernel can both play a subframe and observe the next.
        self._is_one_call = scenario.link_model is None

    @abstractmethod
    def state_layout(self) -> Layout:
        """Return the shape and type of each array of `state_type`, for one copy."""

    @abstractmethod
    def place_vehicles(self, span: Span) -> None:
        """Finish a move of the vehicles, or drop them at a `clock` of 0."""

    def layout(self) -> Layout:
        scenario = self.scenario
        layout = self.state_layout()
        layout |= {f"{name}_at_deadline": layout[name] for name in self.sum_names}
        if scenario.drops is not None or scenario.evaluation_drops is not None:
            layout["drop_keys"] = ((), np.uint64)
        return layout

    def links_per_copy(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        # An episode that begins partway through a payload keeps the sums over that payload's
        # subframes so far.
        is_within = self.scenario.arrive_together and self.clock % self.scenario.deadline_ms
        for name in self.sum_names:
            running = self.arrays[name].view(float)
            at_deadline = self.arrays[f"{name}_at_deadline"].view(float)
            running[...] = running - at_deadline if is_within else 0
            at_deadline[...] = 0

        frame.table[...] = frame.rewards[...] = 0
        if not new_worlds:
            return run_spans(functools.partial(self._run, frame), self.spans)
        for array in self.arrays.values():
            array.view(np.uint8).fill(0)
        if "drop_keys" in self.arrays:
            self.choose_drops()
        run_spans(self._renew, self.spans)
        self._observe_anew(frame)

    def choose_drops(self) -> None:
        """Give each copy the key of a drop from the fixed set, or its own key if there is none."""
        count = self.scenario.evaluation_drops if self.is_held_out else self.scenario.drops
        keys = kept_keys(chosen_drops(self, count), self.is_held_out) if count else self.keys
        self.arrays["drop_keys"][...] = keys

    @property
    def is_held_out(self) -> bool:
        """Whether the drops are those of `evaluation_drops`."""
        return self.is_evaluation and self.scenario.evaluation_drops is not None

    def advance(self, actions: Array, frame: Frame) -> None:
        actions = as_numbers(actions)
        is_deadline = self.clock % self.scenario.deadline_ms == 0
        if (
            len(self.spans) == 1
            and self._is_one_call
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
        self._before_kernels(actions, frame)
        moves = self.clock % (self.scenario.deadline_ms * self.scenario.payloads_per_move) == 0
        observes = self._is_one_call and not moves
        run_spans(lambda span: self._run(frame, span, actions, observes), self.spans)
        if moves:
            run_spans(self._move, self.spans)
        if not observes:
            self._observe_anew(frame)
        if is_deadline and self.scenario.arrive_together:
            for name in self.sum_names:
                self.arrays[f"{name}_at_deadline"][...] = self.arrays[name]

    def _before_kernels(self, actions: Array, frame: Frame) -> None:
        """Do the work of a step that must precede the kernels. Subclasses may override this."""

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._run(frame, span)

    def measured(self, name: str) -> Array:
        """Return one array of `sum_names`, summed over this episode's payloads that fell due.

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
        before = records.copy()  # The kernels note the actions in them.
        self._play_without_each(as_numbers(actions), sinr, rate)
        records[...] = before
        return sinr, rate

    def _play_without_each(self, actions: Array, sinr: Array, rate: Array) -> None:
        self._call_all(self.kernels.play_without_each, actions, sinr, rate, self.clock)

    def take_snapshot(self, kind: type[Snapshot], **more: Array) -> Snapshot:
        """Copy the state. Fields of `kind` that the agents' records have are taken from those."""
        state = self._state
        rbs = int(self._packed["num_rbs"][0])
        remedy = "lower num_envs, num_rbs or the number of vehicles"
        require_memory(state.gain.nbytes * rbs, "the snapshot's fading", remedy)
        records = self.arrays[self.agents_name]
        names = kind.__dataclass_fields__.keys() & records.dtype.names  # type: ignore[operator]
        return kind(
            vehicle_positions_m=state.vehicles["position_m"].copy(),
            loss_db=state.loss_db.copy(),
            gain=state.gain.copy(),
            fading=self._coming_fading(),
            clock_ms=np.full(self.num_worlds, self.clock),
            **{name: records[name].copy() for name in names} | more,
        )

    def call(self, kernel: Callable[..., None], span: Span, *arguments: object) -> None:
        """Call a kernel with the constants, the state, scratch, these arguments and the span."""
        self._call(kernel, self._packed, self._state, self._air[span], *arguments, *span)

    def _call_all(self, kernel: Callable[..., None], *arguments: object) -> None:
        run_spans(lambda span: self.call(kernel, span, *arguments), self.spans)

    def _gains_shape(self) -> tuple[int, ...]:
        return (*self.state_layout()["gain"][0], int(self.scenario.constants()["num_rbs"]))

    def _move(self, span: Span) -> None:
        if not self.scenario.has_own_drops:
            moving = (self._packed, self._slow_state.keys, self._state.vehicles, self.clock)
            self._call(streets.move_vehicles, *moving, self.scenario.deadline_ms, *span)
        self._renew(span)

    def _renew(self, span: Span) -> None:
        """Work out the slow channel after a drop or a move."""
        scenario = self.scenario
        self.place_vehicles(span)
        self._call(channel.renew_losses, self._packed, self._slow_state, self.clock, *span)
        if scenario.path_loss is not None:
            geometry = (scenario.base_station_m, scenario.same_street_m)
            channel.apply_own_loss(scenario.path_loss, *geometry, self._state, *span)
        channel.set_gains(self._state, scenario.budgets_db, *span)

    def _observe_anew(self, frame: Frame) -> None:
        run_spans(functools.partial(self._run, frame), self.spans)

    def _coming_fading(self) -> Array:
        return self._fading(self.clock)

    def _fading(self, ms: int, error: float = 0.0) -> Array:
        """Return the built-in fading of the subframe that starts at `ms`, without a link model."""
        out = np.empty((*self._state.gain.shape, self._packed["num_rbs"][0]), np.float32)
        arguments = (out.reshape(*out.shape[:2], -1), ms, error)

        def fill(span: Span) -> None:
            air = (*self._air[span][:3], None)
            self._call(fill_all_fading, self._packed, self._state, air, *arguments, *span)

        run_spans(fill, self.spans)
        return out

    def _run(
        self, frame: Frame, span: Span, actions: Array = NO_ACTIONS, observes: bool = True
    ) -> None:
        """Play any actions and observe, in one kernel call.

        A second call would take longer than simulating one copy does.
        """
        self.call(self.kernels.advance, span, actions, *frame, observes, self.clock)
