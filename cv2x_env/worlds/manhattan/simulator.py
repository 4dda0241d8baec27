"""The grid's simulator: it runs the kernels in order."""

import numpy as np

from ...core.ages import age_metrics
from ...core.arrays import Array, Layout, ratio, summed
from ...core.frames import Frame, Info
from ...core.graph import Graph
from ...core.records import MessageRecorder
from ...core.simulator import Recorder, Viewer
from ...radio.rates import rate_table
from ...urban.channel import SAME_STREET_M
from ...urban.fading import all_fading
from ...urban.simulator import Actions, Span, UrbanSimulator
from ...urban.streets import drop_vehicles
from . import difference, subframe
from .payloads import choose_receivers, time_left_ms
from .scenario import Manhattan
from .snapshot import ManhattanSnapshot, take_snapshot
from .state import INFO_KEYS, State, new_air, pack_constants, world_layout


class ManhattanSimulator(UrbanSimulator):
    """A step is a 1 ms subframe, so `clock` is in ms."""

    info_keys, kernel = INFO_KEYS, staticmethod(subframe.advance)
    scenario: Manhattan
    _state: State

    def __init__(
        self, scenario: Manhattan, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._state, self._packed = State(self.keys, **self.arrays), pack_constants(scenario)
        table = rate_table(scenario, scenario.rb_bandwidth_hz)
        self._air = {span: new_air(scenario, table) for span in self.spans}

    def layout(self) -> Layout:
        return world_layout(self.scenario)

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        for totals in (self._state.totals, self._state.service):
            totals.view(np.uint8).fill(0)
        if new_worlds:
            self._state.age_ms.fill(0)
            self._state.past_links.view(np.uint8).fill(0)
        super().begin(frame, new_worlds)

    def place_vehicles(self, span: Span) -> None:
        if self.clock == 0:
            self._call(drop_vehicles, self._packed, self.keys, self._state.vehicles, *span)
        self.renew_channel(span)
        self._call(choose_receivers, self._packed, self._state, self.clock, *span)

    def pay_difference(self, actions: Actions, rewards: Array, span: Span) -> None:
        self.call(difference.pay_difference, span, *actions, rewards, self.clock - 1)

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """SINR and rate (W, L + 1, L + M) of the coming subframe without each link in turn."""
        senders = self.scenario.num_agents + self.scenario.ivue_count
        return self.without_each(difference.play_without_each_link, actions, senders)

    def metrics(self) -> dict[str, Array]:
        totals, metrics = self._state.totals, self.metrics_of(np.ones(self.agents_shape, bool))
        capacity_mbps = ratio(totals["capacity"], totals["subframes"])
        return {"score": metrics["score"], "sum_capacity_mbps": capacity_mbps} | metrics

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        totals, sums = self._state.totals, summed(self._state.service, agents)
        delivery_rate = ratio(sums["delivered"], sums["messages"])
        kept = ratio(totals["capacity"], totals["undisturbed_capacity"])
        return {
            "score": delivery_rate * (kept if self.scenario.ivue_count else 1),
            "delivery_rate": delivery_rate,
            "mean_latency_ms": ratio(sums["latency_ms"], sums["delivered"]),
            "messages": sums["messages"].copy(),
            **age_metrics(sums),
        }

    def graph(self) -> Graph:
        state, each = self._state, self.scenario.num_neighbours

        def gain_db(world: Array, one: Array, other: Array, _distance_m: Array) -> Array:
            return -state.loss_db[world, state.links["receiver"][world, other], one // each]

        senders_m = state.vehicles["position_m"].repeat(each, axis=1)
        return Graph.in_range(senders_m, self.scenario.neighbour_range_m, gain_db)

    def snapshot(self) -> ManhattanSnapshot:
        fading = all_fading(self._packed, self.channel, self._air[self.spans[0]][0], self.clock)
        return take_snapshot(self.scenario, self._state, fading, self.clock)

    def recorder(self) -> Recorder:
        return _PayloadRecorder(self.scenario, self._state)

    def time_series(self, info: Info) -> dict[str, Array]:
        load_kbit = self._state.links["load_bits"] / 1000
        return {"load left (kbit)": load_kbit, "rate (Mbit/s)": info["rate_mbps"]}

    def viewer(self) -> Viewer:
        from .picture import ManhattanViewer

        return ManhattanViewer(self.scenario)


class _PayloadRecorder(MessageRecorder):
    """Writes a row for each payload. Its link is described as it was at the arrival."""

    def __init__(self, scenario: Manhattan, state: State) -> None:
        super().__init__("link", state.links.shape)
        self._scenario = scenario
        self._state = state
        self._start_payloads()

    def after_step(self, info: Info) -> None:
        self.count(info, info["power_mw"])
        self.write(self._left_ms == 1)
        self._start_payloads()

    def _start_payloads(self) -> None:
        self._left_ms = time_left_ms(self._scenario, self._state, self.clock_ms)
        has_arrived = self._left_ms == self._scenario.deadline_ms
        world, link = np.nonzero(has_arrived)
        places_m = self._state.vehicles["position_m"]
        sender = link // self._scenario.num_neighbours
        receiver = self._state.links["receiver"][has_arrived]
        offsets_m = abs(places_m[world, receiver] - places_m[world, sender])
        self.start(
            has_arrived,
            distance_m=np.linalg.norm(offsets_m, axis=1).astype(np.float32),
            los=offsets_m.min(axis=1) < SAME_STREET_M,
            mode=np.int8(0),
        )
