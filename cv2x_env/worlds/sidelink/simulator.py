"""The sidelink's simulator: it runs the kernels in order."""

import numpy as np

from ...broadcast.metrics import road_metrics, senders_metrics
from ...broadcast.simulator import BroadcastSimulator
from ...broadcast.views import common_views
from ...core.arrays import Array, Layout, summed
from ...core.frames import Frame
from ...core.simulator import Recorder, Viewer
from ...core.threads import run_spans
from ...roads.base import NOBODY
from . import difference, period
from .air import Air, new_air
from .records import PacketRecorder
from .scenario import Sidelink
from .snapshot import SidelinkSnapshot
from .state import OUTCOMES, State, make_tables, world_layout

_Span = tuple[int, int]


class SidelinkSimulator(BroadcastSimulator):
    """A step is one period, in which every vehicle sends one packet."""

    scenario: Sidelink

    def __init__(self, scenario: Sidelink, num_worlds: int, num_threads: int | None = None) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._state = State(self.keys, **self.arrays)
        self._tables = make_tables(scenario, self.shared_rules())
        self._air = {span: new_air(scenario) for span in self.spans}
        self._scratch = {span: difference.new_scratch(scenario.num_agents) for span in self.spans}
        self._recorder: PacketRecorder | None = None

    def layout(self) -> Layout:
        return world_layout(self.scenario)

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        self._recorder = None
        super().begin(frame, new_worlds)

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
        self.check_overflow(state.totals)

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._observe(frame, span)

    def metrics(self) -> dict[str, Array]:
        self.check_ages(self._state, slots_per_ms=1)
        of_all = self.metrics_of(np.ones(self.agents_shape, bool))
        return of_all | road_metrics(self._state, self._state.outcomes, OUTCOMES)

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        return senders_metrics(summed(self._state.service, agents))

    def snapshot(self) -> SidelinkSnapshot:
        names = ("resource", "is_last", "receivers", "received", "collided")
        common = common_views(self.poses(), self.roads.ring_m, self.clock * self.scenario.period_ms)
        return SidelinkSnapshot(
            **common, **{name: self._state.agents[name].copy() for name in names}
        )

    def recorder(self) -> Recorder:
        self._recorder = PacketRecorder(self.scenario, self._state.agents)
        return self._recorder

    def viewer(self) -> Viewer:
        from .picture import SidelinkViewer

        return SidelinkViewer(self.scenario, self.roads)

    def _play(self, actions: Array, frame: Frame, air: Air, worlds: _Span) -> None:
        order = self.order_by_x(slice(*worlds), air.clear)
        given = (self._tables, self._state, air, order, actions)
        sampling = self._recorder is not None
        period.play(*given, frame.table, frame.rewards, self.clock, sampling, *worlds)

    def _play_one_by_one(self, actions: Array, frame: Frame, span: _Span) -> None:
        """For what needs `air` before or after a world's period, as it holds one world."""
        given = (self._tables, self._state, self._air[span], self._scratch[span], frame.rewards)
        for world in range(*span):
            self._play(actions, frame, self._air[span], (world, world + 1))
            if self.scenario.reward == "difference":
                count = int(np.count_nonzero(self._state.holders[world] != NOBODY))
                difference.pay_difference(*given, count, self.clock, world)

    def _seat(self, span: _Span) -> None:
        period.seat_vehicles(
            self._state, self._air[span], self.scenario.num_resources, self.clock, *span
        )

    def _observe(self, frame: Frame, span: _Span) -> None:
        outputs = (frame.observations, frame.masks, frame.table)
        period.observe(self._tables, self._state, self._air[span], *outputs, *span)
