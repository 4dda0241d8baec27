"""The grid's simulator: it runs the kernels in order."""

import numpy as np

from ...core.ages import age_metrics
from ...core.arrays import Array, Layout, pack, ratio
from ...core.frames import Frame
from ...core.graph import Graph
from ...core.simulator import Recorder, Simulator, Viewer
from ...core.threads import run_spans
from . import channel, difference, streets, subframe
from .records import PayloadRecorder
from .scenario import Manhattan
from .snapshot import ManhattanSnapshot, take_snapshot
from .state import INFO_KEYS, State, world_layout

_Span = tuple[int, int]


class ManhattanSimulator(Simulator):
    """A step is a 1 ms subframe, so `clock` is in ms."""

    info_keys = INFO_KEYS
    scenario: Manhattan

    def __init__(
        self, scenario: Manhattan, num_worlds: int, num_threads: int | None = None
    ) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._state = State(self.keys, **self.arrays)
        self._fading = {span: np.zeros(scenario.num_vehicles**2, np.float32) for span in self.spans}
        self._unpaid = np.zeros((self.num_worlds, scenario.num_agents), np.float32)
        names = ("num_neighbours", "deadline_ms", "corrected", "v2i_weight")
        self._packed = pack(
            {name: getattr(scenario, name) for name in names}
            | dict(zip(("mast_x_m", "mast_y_m"), scenario.base_station_m, strict=True))
            | {"payload_bits": 8.0 * scenario.payload_bytes}
        )

    def layout(self) -> Layout:
        return world_layout(self.scenario)

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        for totals in (self._state.totals, self._state.ages):
            totals.view(np.uint8).fill(0)
        if new_worlds:
            self._state.age_ms.fill(0)
        frame.table[...] = frame.rewards[...] = 0

        def work(span: _Span) -> None:
            if new_worlds:
                streets.drop_vehicles(self.keys, self._state.vehicles, *span)
                self._renew(span)
            self._observe(frame, span)

        run_spans(work, self.spans)

    def advance(self, actions: Array, frame: Frame) -> None:
        scenario, state = self.scenario, self._state
        if scenario.continuous_power:
            actions, power = self.action_space.decode(actions)
            powers_mw = scenario.power_mw(power)
        else:
            powers_mw = subframe.POWERS_MW[actions // scenario.num_vehicles]

        def work(span: _Span) -> None:
            given, rewards = (self._packed, state, actions, powers_mw), frame.rewards
            if scenario.reward == "difference":
                difference.pay_difference(*given, self._fading[span], rewards, self.clock, *span)
                rewards = self._unpaid
            subframe.play(*given, frame.table, rewards, self.clock, *span)
            if self.clock % (scenario.deadline_ms * scenario.payloads_per_move) == 0:
                moving = (self.clock, scenario.deadline_ms, scenario.corrected)
                streets.move_vehicles(self.keys, state.vehicles, *moving, *span)
                self._renew(span)
            elif self.clock % scenario.deadline_ms == 0:
                self._hand_out_payloads(span)
            self._observe(frame, span)

        run_spans(work, self.spans)

    def observe(self, frame: Frame) -> None:
        for span in self.spans:
            self._observe(frame, span)

    def metrics(self) -> dict[str, Array]:
        totals = self._state.totals
        delivery_rate = ratio(totals["delivered"], totals["messages"])
        return {
            "score": delivery_rate * ratio(totals["capacity"], totals["undisturbed_capacity"]),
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
        return take_snapshot(self._state, self.clock)

    def recorder(self) -> Recorder:
        return PayloadRecorder(self.scenario, self._state)

    def viewer(self) -> Viewer:
        from .picture import ManhattanViewer

        return ManhattanViewer(self.scenario)

    def _renew(self, span: _Span) -> None:
        channel.renew_channel(self._packed, self._state, self.clock, *span)
        if self.scenario.path_loss is not None:
            channel.apply_own_loss(self.scenario, self._state, *span)
        channel.set_gains(self._state, *span)
        self._hand_out_payloads(span)

    def _hand_out_payloads(self, span: _Span) -> None:
        links = self._state.links[slice(*span)]
        links["load_bits"], links["power_mw"], links["rb"] = self._packed["payload_bits"], 0, 0

    def _observe(self, frame: Frame, span: _Span) -> None:
        frame.masks[slice(*span)] = 1
        subframe.observe(
            self._packed, self._state, self._fading[span], frame.observations, self.clock, *span
        )
