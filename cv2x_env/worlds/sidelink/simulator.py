"""The sidelink's simulator: it runs the kernels in order."""

import numpy as np

from ...core.arrays import Array, Layout
from ...core.frames import Frame
from ...core.simulator import Recorder, Simulator, Viewer
from ...core.threads import run_spans
from ...roads.base import NOBODY, X_M, Y_M, Fleet
from ...roads.own import OwnTraffic
from . import difference, period
from .air import Air, new_air
from .metrics import episode_metrics
from .records import PacketRecorder
from .scenario import Sidelink
from .snapshot import SidelinkSnapshot, agent_positions_m, take_snapshot
from .state import INFO_KEYS, State, make_tables, world_layout

_Span = tuple[int, int]


class SidelinkSimulator(Simulator):
    """A step is one period, in which every vehicle sends one packet."""

    info_keys = INFO_KEYS
    scenario: Sidelink

    def __init__(self, scenario: Sidelink, num_worlds: int, num_threads: int | None = None) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self.roads = scenario.open_roads()
        if self.roads.vehicle_slots != scenario.num_agents:
            raise ValueError("the traffic has changed since this scenario was made; make it again")
        self.roads.allocate(self.num_worlds)
        self._state = State(self.keys, **self.arrays)
        self._fleet = Fleet(self.keys, self._state.vehicles, self._state.holders)
        self._tables = make_tables(scenario, self.roads.ring_m)
        self._air = {span: new_air(scenario) for span in self.spans}
        self._scratch = {span: difference.new_scratch(scenario.num_agents) for span in self.spans}
        self._recorder: PacketRecorder | None = None

    def layout(self) -> Layout:
        return world_layout(self.scenario)

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        self._recorder = None
        for counts in (self._state.totals.view(np.uint8), self._state.outcomes, self._state.gaps):
            counts.fill(0)
        frame.table[...] = frame.rewards[...] = 0

        def work(span: _Span) -> None:
            if new_worlds:
                self.roads.drop(self._fleet, *span)
                self._seat(span)
            self._observe(frame, span)

        run_spans(work, self.spans)

    def advance(self, actions: Array, frame: Frame) -> None:
        state, period_ms, recorder = self._state, self.scenario.period_ms, self._recorder

        def work(span: _Span) -> None:
            rows = slice(*span)
            if self.scenario.reward == "difference" or self.scenario.has_own_clear:
                self._play_one_by_one(actions, frame, span)
            else:
                self._play(actions, frame, self._air[span], span)
            if recorder:
                recorder.sent[rows], recorder.active[rows] = (
                    state.agents[rows],
                    state.holders[rows] != NOBODY,
                )
            self.roads.move(self._fleet, self.clock * period_ms, period_ms, *span)
            self._seat(span)
            self._observe(frame, span)

        run_spans(work, self.spans)
        if state.totals["overflow"].any():
            raise ValueError(
                f"a vehicle has more than {state.neighbours.shape[2]:,} others within "
                f"prr_range_m={self.scenario.prr_range_m:g}, which is the limit; lower that"
            )

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._observe(frame, span)

    def metrics(self) -> dict[str, Array]:
        return episode_metrics(self._state)

    def snapshot(self) -> SidelinkSnapshot:
        return take_snapshot(self._state, self.roads.ring_m, self.clock * self.scenario.period_ms)

    def recorder(self) -> Recorder:
        self._recorder = PacketRecorder(self.scenario, self._state.agents)
        return self._recorder

    def viewer(self) -> Viewer:
        from .picture import SidelinkViewer

        return SidelinkViewer(self.scenario, self.roads)

    def _play(self, actions: Array, frame: Frame, air: Air, worlds: _Span) -> None:
        x_m = agent_positions_m(self._state, slice(*worlds), X_M)
        order = np.argsort(x_m, axis=1, kind="stable")
        if len(air.clear):
            self._ask_what_is_clear(air, worlds[0], order[0])
        given = (self._tables, self._state, air, order, actions)
        sampling = self._recorder is not None
        period.play(*given, frame.table, frame.rewards, self.clock, sampling, *worlds)

    def _ask_what_is_clear(self, air: Air, world: int, order: Array) -> None:
        assert isinstance(self.roads, OwnTraffic)
        slots = self._state.holders[world, order]
        slots = slots[slots != NOBODY]
        places_m = self._state.vehicles[world, X_M : Y_M + 1].T[slots]
        reach_m = self.scenario.interference_range_m + 1  # as the kernel rounds otherwise
        self.roads.mark_clear_within(places_m, reach_m, air.clear[: len(slots), : len(slots)])

    def _play_one_by_one(self, actions: Array, frame: Frame, span: _Span) -> None:
        """For what needs `air` before or after a world's period, as it holds one world."""
        given = (self._tables, self._state, self._air[span], self._scratch[span], frame.rewards)
        for world in range(*span):
            self._play(actions, frame, self._air[span], (world, world + 1))
            if self.scenario.reward == "difference":
                count = int(np.count_nonzero(self._state.holders[world] != NOBODY))
                difference.pay_difference(*given, count, self.clock, world)

    def _seat(self, span: _Span) -> None:
        scratch = self._air[span].busy
        period.seat_vehicles(self._state, scratch, self.scenario.num_resources, self.clock, *span)

    def _observe(self, frame: Frame, span: _Span) -> None:
        outputs = (frame.observations, frame.masks, frame.table)
        period.observe(self._tables, self._state, self._air[span], *outputs, *span)
