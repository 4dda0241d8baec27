"""The grid's simulator: its arrays, metrics and records."""

import numpy as np

from ...core.ages import age_metrics
from ...core.arrays import Array, Layout, ratio, summed
from ...core.frames import Info
from ...core.graph import Graph
from ...core.records import MessageRecorder
from ...core.simulator import Recorder, Viewer
from ...urban.channel import SAME_STREET_M, channel_layout
from ...urban.simulator import Span, UrbanSimulator
from ...urban.streets import drop_vehicles
from . import subframe
from .payloads import choose_receivers
from .state import ARRIVAL, LINK, SERVICE, TOTALS, ManhattanSnapshot, State


class ManhattanSimulator(UrbanSimulator):
    """Its agents are the V2V links."""

    info_keys = subframe.INFO_KEYS
    state_type = State
    kernels = subframe
    agents_name = "links"
    sum_names = ("totals", "service")

    def state_layout(self) -> Layout:
        scenario = self.scenario
        count = scenario.num_vehicles
        links = (scenario.num_agents,)
        possible = max(int(round(scenario.receiver_share * count, 6)) - 1, scenario.num_neighbours)
        return channel_layout(count, count) | {
            "links": (links, LINK),
            "totals": ((), TOTALS),
            "age_ms": (links, np.int64),
            "service": (links, SERVICE),
            "arrivals": (links, ARRIVAL),
            "nearest": ((count, possible), np.int64),
            "past_links": ((scenario.csi_delay_ms, *links), LINK),
        }

    def place_vehicles(self, span: Span) -> None:
        if self.clock == 0:
            self._call(drop_vehicles, self._packed, self.keys, self._state.vehicles, *span)
        self._call(choose_receivers, self._packed, self._state, self.clock, *span)

    def time_left_ms(self) -> Array:
        """(copies, links) to each link's deadline, and 0 where it waits for a payload."""
        deadline_ms = self.scenario.deadline_ms
        if self.scenario.arrive_together:
            return np.full(self.agents_shape, deadline_ms - self.clock % deadline_ms)
        return np.maximum(self._state.arrivals["last_ms"] + deadline_ms - self.clock, 0)

    def metrics(self) -> dict[str, Array]:
        totals = self.measured("totals")
        metrics = self.metrics_of(np.ones(self.agents_shape, bool))
        capacity_mbps = ratio(totals["capacity"], totals["subframes"])
        return {"score": metrics["score"], "sum_capacity_mbps": capacity_mbps} | metrics

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        totals = self.measured("totals")
        sums = summed(self.measured("service"), agents)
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
        sender = np.indices(self.agents_shape)[1] // self.scenario.num_neighbours
        return self.take_snapshot(
            ManhattanSnapshot, sender=sender, time_left_ms=self.time_left_ms()
        )

    def recorder(self) -> Recorder:
        return _PayloadRecorder(self)

    def time_series(self, info: Info) -> dict[str, Array]:
        load_kbit = self._state.links["load_bits"] / 1000
        return {"load left (kbit)": load_kbit, "rate (Mbit/s)": info["rate_mbps"]}

    def viewer(self) -> Viewer:
        from .picture import ManhattanViewer

        return ManhattanViewer(self.scenario)


class _PayloadRecorder(MessageRecorder):
    """Writes a row for each payload. Its link is described as it was at the arrival."""

    def __init__(self, simulator: ManhattanSimulator) -> None:
        super().__init__("link", simulator.agents_shape)
        self._simulator = simulator
        self._start_payloads()

    def after_step(self, info: Info) -> None:
        self.count(info, info["power_mw"])
        self.write(self._left_ms == 1)
        self._start_payloads()

    def _start_payloads(self) -> None:
        simulator = self._simulator
        self._left_ms = simulator.time_left_ms()
        has_arrived = self._left_ms == simulator.scenario.deadline_ms
        world, link = np.nonzero(has_arrived)
        places_m = simulator.arrays["vehicles"]["position_m"]
        sender = link // simulator.scenario.num_neighbours
        receiver = simulator.arrays["links"]["receiver"][has_arrived]
        offsets_m = abs(places_m[world, receiver] - places_m[world, sender])
        self.start(
            has_arrived,
            distance_m=np.linalg.norm(offsets_m, axis=1).astype(np.float32),
            los=offsets_m.min(axis=1) < SAME_STREET_M,
            mode=np.int8(0),
        )
