"""The base of the simulators among the city blocks. A step is 1 ms, so `clock` is in ms."""

import functools
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..core.arrays import Array
from ..core.compiling import SameTypes
from ..core.frames import Frame
from ..core.scenario import WorldSettings
from ..core.simulator import Simulator
from ..core.threads import run_spans
from . import channel, streets

# What a world's kernel does, in this order. One does all, as a call costs more than one world.
PLAY, ADMIT, OBSERVE = 1, 2, 4
_ALL = PLAY | ADMIT | OBSERVE
Span = tuple[int, int]
Actions = tuple[Array, Array]  # indices and hybrid actions, of which the kernels read one
_NO_INDICES, _NO_HYBRID = _NO_ACTIONS = np.zeros((0, 0), np.int64), np.zeros((0, 0, 2), np.float32)


class UrbanSimulator(Simulator):
    """Its layout has the arrays of a `Channel`, and its constructor sets the attributes below."""

    derived = ("channel", "_packed", "_state", "_air", "_fading", "_unpaid")
    kernel: Callable[..., None]  # of those, the actions, a frame, the parts, the clock and a span
    _packed: Array
    _state: tuple[Array, ...]
    _air: dict[Span, tuple[Array, ...]]  # each thread's scratch

    def __init__(
        self, scenario: WorldSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        arrays = self.arrays | {"keys": self.keys}
        self.channel = channel.Channel(*(arrays[name] for name in channel.Channel._fields))
        self._move_ms = self.scenario.deadline_ms * self.scenario.payloads_per_move
        self._call = SameTypes()
        self._is_one_call = len(self.spans) == 1 and self.scenario.reward != "difference"

    @abstractmethod
    def place_vehicles(self, span: Span) -> None:
        """After a move, or at a `clock` of 0 for a drop. Then call `renew_channel`."""

    @abstractmethod
    def pay_difference(self, actions: Actions, rewards: Array, span: Span) -> None:
        """Fill the difference reward, before the subframe is played."""

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        def work(span: Span) -> None:
            if new_worlds:
                self.place_vehicles(span)
            self._run(ADMIT * new_worlds | OBSERVE, _NO_ACTIONS, frame, span)

        frame.table[...] = frame.rewards[...] = 0
        run_spans(work, self.spans)

    def advance(self, actions: Array, frame: Frame) -> None:
        chosen, clock = self.by_kind(actions), self.clock
        if self._is_one_call and clock % self._move_ms and (run := self._call.get(self.kernel)):
            # Unpacking in the call would take a twentieth of one world's step.
            (indices, hybrid), (seen, masks, table, paid) = chosen, frame
            packed, state, (air,), end = self._packed, self._state, self._air.values(), len(paid)
            run(packed, state, air, indices, hybrid, seen, masks, table, paid, _ALL, clock, 0, end)
        else:
            run_spans(functools.partial(self._advance_span, chosen, frame), self.spans)

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._run(OBSERVE, _NO_ACTIONS, frame, span)

    def by_kind(self, actions: Array) -> Actions:
        """The one argument from outside, in the type that `SameTypes` relies on."""
        if self.scenario.continuous_power:
            return _NO_INDICES, np.ascontiguousarray(actions, np.float32)
        return np.ascontiguousarray(actions, np.int64), _NO_HYBRID

    def call(self, kernel: Callable[..., None], span: Span, *arguments: object) -> None:
        """With the constants, the state and that span's scratch first, and the span last."""
        self._call(kernel, self._packed, self._state, self._air[span], *arguments, *span)

    def without_each(
        self, kernel: Callable[..., None], actions: Array, senders: int
    ) -> tuple[Array, Array]:
        """`leave_one_out`, by a kernel that fills its two arrays."""
        shape, chosen = (self.num_worlds, self.agents_shape[1] + 1, senders), self.by_kind(actions)
        sinr, rate = np.empty(shape, np.float32), np.empty(shape, np.float32)
        run_spans(lambda span: self.call(kernel, span, *chosen, sinr, rate, self.clock), self.spans)
        return sinr, rate

    def renew_channel(self, span: Span) -> None:
        """Work out the losses and gains where the vehicles now are."""
        scenario, own = self.scenario, self.channel
        self._call(channel.renew_losses, self._packed, own, self.clock, scenario.deadline_ms, *span)
        if scenario.path_loss is not None:
            channel.apply_own_loss(scenario.path_loss, scenario.base_station_m, own, *span)
        self._call(channel.set_gains, own, *span)

    def _advance_span(self, actions: Actions, frame: Frame, span: Span) -> None:
        if self.scenario.reward == "difference":
            self.pay_difference(actions, frame.rewards, span)
        if self.clock % self._move_ms:
            return self._run(_ALL, actions, frame, span)
        self._run(PLAY, actions, frame, span)
        moving = (self._packed, self.keys, self.channel.vehicles)
        self._call(streets.move_vehicles, *moving, self.clock, self.scenario.deadline_ms, *span)
        self.place_vehicles(span)
        self._run(ADMIT | OBSERVE, actions, frame, span)

    def _run(self, parts: int, actions: Actions, frame: Frame, span: Span) -> None:
        self.call(self.kernel, span, *actions, *frame, parts, self.clock)
