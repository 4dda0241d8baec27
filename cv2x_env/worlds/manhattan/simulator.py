"""The grid's simulator: it runs the kernels in order."""

import functools

import numpy as np

from ...core.ages import age_metrics
from ...core.arrays import Array, Layout, ratio
from ...core.compiling import SameTypes
from ...core.frames import Frame, Info
from ...core.graph import Graph
from ...core.simulator import Recorder, Simulator, Viewer
from ...core.threads import run_spans
from ...radio import urban
from ...radio.rates import rate_table
from ...roads import blocks
from . import difference
from .payloads import choose_receivers
from .records import PayloadRecorder
from .scenario import Manhattan
from .snapshot import ManhattanSnapshot, take_snapshot
from .state import INFO_KEYS, State, new_air, pack_constants, world_layout
from .subframe import ADMIT, OBSERVE, PLAY, advance

_ALL = PLAY | ADMIT | OBSERVE
_Span = tuple[int, int]
_Actions = tuple[Array, Array]  # indices and hybrid actions, of which the kernels read one
_NO_INDICES, _NO_HYBRID = _NO_ACTIONS = np.zeros((0, 0), np.int64), np.zeros((0, 0, 2), np.float32)


class ManhattanSimulator(Simulator):
    """A step is a 1 ms subframe, so `clock` is in ms."""

    info_keys = INFO_KEYS
    scenario: Manhattan

    def __init__(
        self, scenario: Manhattan, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._state = State(self.keys, **self.arrays)
        self._packed, self._call = pack_constants(scenario), SameTypes()
        table = rate_table(scenario, scenario.rb_bandwidth_hz)
        self._air = {span: new_air(scenario, table) for span in self.spans}
        self._first_air = self._air[self.spans[0]]
        self._move_ms = scenario.deadline_ms * scenario.payloads_per_move
        self._is_one_call = len(self.spans) == 1 and scenario.reward == "team"

    def layout(self) -> Layout:
        return world_layout(self.scenario)

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        for totals in (self._state.totals, self._state.ages):
            totals.view(np.uint8).fill(0)
        if new_worlds:
            self._state.age_ms.fill(0)
            self._state.past_links.view(np.uint8).fill(0)
        frame.table[...] = frame.rewards[...] = 0
        run_spans(functools.partial(self._begin_span, frame, new_worlds), self.spans)

    def advance(self, actions: Array, frame: Frame) -> None:
        chosen, clock = self._by_kind(actions), self.clock
        if self._is_one_call and clock % self._move_ms and (run := self._call.get(advance)):
            (indices, hybrid), (seen, masks, table, rewards) = chosen, frame
            packed, state, air, worlds = self._packed, self._state, self._first_air, self.num_worlds
            run(
                packed,
                state,
                air,
                indices,
                hybrid,
                seen,
                masks,
                table,
                rewards,
                _ALL,
                clock,
                0,
                worlds,
            )
        else:
            run_spans(functools.partial(self._advance_span, chosen, frame), self.spans)

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._run(OBSERVE, _NO_ACTIONS, frame, span)

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """SINR and rate (W, L + 1, L + M) of the coming subframe without each link in turn."""
        links, chosen = self.scenario.num_agents, self._by_kind(actions)
        shape = (self.num_worlds, links + 1, links + self.scenario.ivue_count)
        sinr, rate = np.empty(shape, np.float32), np.empty(shape, np.float32)

        def work(span: _Span) -> None:
            given = (self._packed, self._state, self._air[span], *chosen, sinr, rate)
            self._call(difference.play_without_each_link, *given, self.clock, *span)

        run_spans(work, self.spans)
        return sinr, rate

    def metrics(self) -> dict[str, Array]:
        totals = self._state.totals
        delivery_rate = ratio(totals["delivered"], totals["messages"])
        kept = ratio(totals["capacity"], totals["undisturbed_capacity"])
        return {
            "score": delivery_rate * (kept if self.scenario.ivue_count else 1),
            "sum_capacity_mbps": ratio(totals["capacity"], totals["subframes"]),
            "delivery_rate": delivery_rate,
            "mean_latency_ms": ratio(totals["latency_ms"], totals["delivered"]),
            "messages": totals["messages"].copy(),
            **age_metrics(self._state.ages),
        }

    def graph(self) -> Graph:
        state, each = self._state, self.scenario.num_neighbours

        def gain_db(world: Array, one: Array, other: Array, _distance_m: Array) -> Array:
            return -state.loss_db[world, state.links["receiver"][world, other], one // each]

        senders_m = state.vehicles["position_m"].repeat(each, axis=1)
        return Graph.in_range(senders_m, self.scenario.neighbour_range_m, gain_db)

    def snapshot(self) -> ManhattanSnapshot:
        paths = self._first_air.paths
        return take_snapshot(self.scenario, self._packed, self._state, paths, self.clock)

    def recorder(self) -> Recorder:
        return PayloadRecorder(self.scenario, self._state)

    def time_series(self, info: Info) -> dict[str, Array]:
        load_kbit = self._state.links["load_bits"] / 1000
        return {"load left (kbit)": load_kbit, "rate (Mbit/s)": info["rate_mbps"]}

    def viewer(self) -> Viewer:
        from .picture import ManhattanViewer

        return ManhattanViewer(self.scenario)

    def _by_kind(self, actions: Array) -> _Actions:
        """The one argument from outside, in the type that `SameTypes` relies on."""
        if self.scenario.continuous_power:
            return _NO_INDICES, np.ascontiguousarray(actions, np.float32)
        return np.ascontiguousarray(actions, np.int64), _NO_HYBRID

    def _begin_span(self, frame: Frame, new_worlds: bool, span: _Span) -> None:
        if new_worlds:
            self._call(blocks.drop_vehicles, self._packed, self.keys, self._state.vehicles, *span)
            self._follow_vehicles(span)
        self._run(ADMIT * new_worlds | OBSERVE, _NO_ACTIONS, frame, span)

    def _advance_span(self, actions: _Actions, frame: Frame, span: _Span) -> None:
        if self.scenario.reward == "difference":
            given = (self._packed, self._state, self._air[span], *actions, frame.rewards)
            self._call(difference.pay_difference, *given, self.clock - 1, *span)
        if self.clock % self._move_ms:
            return self._run(_ALL, actions, frame, span)
        self._run(PLAY, actions, frame, span)
        moving = (self._packed, self.keys, self._state.vehicles)
        self._call(blocks.move_vehicles, *moving, self.clock, self.scenario.deadline_ms, *span)
        self._follow_vehicles(span)
        self._run(ADMIT | OBSERVE, actions, frame, span)

    def _follow_vehicles(self, span: _Span) -> None:
        scenario, state, call = self.scenario, self._state, self._call
        channel = urban.Channel(*state[: len(urban.Channel._fields)])
        call(urban.renew_losses, self._packed, channel, self.clock, scenario.deadline_ms, *span)
        if scenario.path_loss is not None:
            urban.apply_own_loss(scenario.path_loss, scenario.base_station_m, channel, *span)
        call(urban.set_gains, channel, *span)
        call(choose_receivers, self._packed, state, self.clock, *span)

    def _run(self, parts: int, actions: _Actions, frame: Frame, span: _Span) -> None:
        given = (self._packed, self._state, self._air[span], *actions, *frame)
        self._call(advance, *given, parts, self.clock, *span)
