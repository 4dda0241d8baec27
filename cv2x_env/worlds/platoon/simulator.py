"""The platoons' simulator, its snapshot and its records."""

import dataclasses

import numpy as np

from ...core.arrays import Array, Layout, ratio, summed
from ...core.frames import Frame, Info
from ...core.graph import Graph
from ...core.records import MessageRecorder
from ...core.simulator import Recorder, Viewer
from ...core.snapshot import WorldView
from ...radio.fading import new_paths
from ...radio.rates import rate_table
from ...urban.fading import all_fading
from ...urban.simulator import Actions, Span, UrbanSimulator
from . import difference, subframe
from .links import line_up
from .scenario import PLATOON, Platoons
from .state import INFO_KEYS, LEADER, Air, State, pack_constants, world_layout


@dataclasses.dataclass(frozen=True)
class PlatoonSnapshot(WorldView):
    """For P platoons of S vehicles, and F RBs.

    The leaders come first, and then the followers, platoon by platoon. Receiver P S is the base
    station.
    """

    vehicle_positions_m: Array  # (P S, 2)
    loss_db: Array  # (P S + 1 receivers, P leaders) path loss and shadowing
    gain: Array  # the same, linear, with antenna gains and the noise figure
    fading: Array  # (P S + 1, P, F) true power, in the coming subframe
    age_ms: Array  # (P,)
    load_bits: Array  # (P,) still to send
    rb: Array  # (P,) in the last subframe, as are the mode and the power
    mode: Array
    power_mw: Array
    clock_ms: Array  # () since the world was dropped


class PlatoonSimulator(UrbanSimulator):
    """A step is a 1 ms subframe."""

    info_keys, kernel = INFO_KEYS, staticmethod(subframe.advance)
    scenario: Platoons
    _state: State

    def __init__(self, scenario: Platoons, num_worlds: int, num_threads: int | None = None) -> None:
        super().__init__(scenario, num_worlds, num_threads)
        self._state, self._packed = State(self.keys, **self.arrays), pack_constants(scenario)
        table, ends = rate_table(scenario, scenario.rb_bandwidth_hz), self.channel.gain.shape[1:]
        self._air = {x: Air(new_paths(*ends), np.zeros(ends[1], LEADER), table) for x in self.spans}

    def layout(self) -> Layout:
        return world_layout(self.scenario)

    def links_per_world(self) -> int:
        return self.scenario.num_agents * self.scenario.observation_size

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        state = self._state
        for cleared in (state.totals, *(state.leaders, state.past_leaders) * new_worlds):
            cleared.view(np.uint8).fill(0)
        super().begin(frame, new_worlds)

    def place_vehicles(self, span: Span) -> None:
        self.call(line_up, span, self.clock == 0)
        self.renew_channel(span)

    def pay_difference(self, actions: Actions, rewards: Array, span: Span) -> None:
        self.call(difference.pay_difference, span, *actions, rewards, self.clock - 1)

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """SINR and rate (W, P + 1, P) of the coming subframe without each leader in turn."""
        return self.without_each(difference.play_without_each_leader, actions, self.agents_shape[1])

    def metrics(self) -> dict[str, Array]:
        return self.metrics_of(np.ones(self.agents_shape, bool))

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        sums = summed(self._state.totals, agents)

        def mean(part: str, whole: str) -> Array:
            return ratio(sums[part], sums[whole])

        return {
            "score": mean("delivered", "messages") / mean("age_ms", "subframes"),
            "mean_power_mw": mean("power_mw", "subframes"),
            "mean_age_ms": mean("age_ms", "subframes"),
            "delivery_rate": mean("delivered", "messages"),
            "sum_capacity_mbps": mean("report_mbps", "subframes") * agents.sum(axis=1),
            "peak_age_ms": mean("peak_ms", "reports"),
            "mean_latency_ms": mean("latency_ms", "delivered"),
            "messages": sums["messages"].copy(),
        }

    def time_series(self, info: Info) -> dict[str, Array]:
        load_kbit, rate_mbps = self._state.leaders["load_bits"] / 1000, info["rate_mbps"]
        return {
            "load left (kbit)": load_kbit,
            "rate (Mbit/s)": rate_mbps,
            "age (ms)": info["age_ms"],
        }

    def graph(self) -> Graph:
        def gain_db(world: Array, one: Array, other: Array, _distance_m: Array) -> Array:
            return -self.channel.loss_db[world, other, one]

        leaders_m = self.channel.vehicles["position_m"][:, : self.scenario.num_platoons]
        return Graph.in_range(leaders_m, self.scenario.neighbour_range_m, gain_db)

    def snapshot(self) -> PlatoonSnapshot:
        state, own = self._state, ("age_ms", "load_bits", "rb", "mode", "power_mw")
        return PlatoonSnapshot(
            vehicle_positions_m=state.vehicles["position_m"].copy(),
            loss_db=state.loss_db.copy(),
            gain=state.gain.copy(),
            fading=all_fading(self._packed, self.channel, self._air[self.spans[0]][0], self.clock),
            clock_ms=np.full(self.num_worlds, self.clock),
            **{name: state.leaders[name].copy() for name in own},
        )

    def recorder(self) -> Recorder:
        return _PayloadRecorder(self.scenario, self.agents_shape)

    def viewer(self) -> Viewer:
        from .picture import PlatoonViewer

        return PlatoonViewer(self.scenario)


class _PayloadRecorder(MessageRecorder):
    """Writes a row for each payload, with the platoon's reports and age in that time."""

    def __init__(self, scenario: Platoons, shape: tuple[int, int]) -> None:
        super().__init__("platoon", shape)
        self._deadline_ms = scenario.deadline_ms
        self.start(np.ones(shape, bool), distance_m=(scenario.platoon_size - 1) * scenario.gap_m)

    def after_step(self, info: Info) -> None:
        serves = (info["mode"] == PLATOON) & (self.sums["latency_ms"] == 0)
        self.count(info, info["power_mw"] * serves, reports=info["reported"], age=info["age_ms"])
        is_due = np.full(serves.shape, self.clock_ms % self._deadline_ms == 0)
        self.write(
            is_due,
            reports=self.sums["reports"][is_due].astype(np.int16),
            mean_age_ms=self.sums["age"][is_due] / self._deadline_ms,
        )
        self.start(is_due)
