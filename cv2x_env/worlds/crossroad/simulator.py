"""The crossroad's simulator: it runs the kernels in order."""

from functools import partial
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box

from ...core.actions import NO_ACTIONS, as_numbers
from ...core.arrays import Array, Layout
from ...core.compiling import SameTypes
from ...core.first_run import compiling_meanwhile
from ...core.frames import Frame, Info
from ...core.graph import Graph
from ...core.scenario import MAX_CYCLES, warn
from ...core.settings import SettingTypeError, whole_number
from ...core.simulator import Recorder, Simulator, Viewer
from ...core.threads import run_spans
from ...roads.base import Fleet
from ...roads.choice import open_roads
from . import channel, messages, rewards, subframe
from .links import Air, new_air
from .metrics import OF_ALL_PAIRS, PairRecorder, episode_metrics
from .roles import assign_roles
from .scenario import Scenario
from .spaces import mask_table
from .state import INFO_KEYS, Radio, Scene, Snapshot, copy_layout, pack_constants, take_snapshot
from .subframe import OBSERVE, PLAY, START

_SCORE_REWARDS = {
    "score": rewards.pay_score,
    "fair": rewards.pay_fair_score,
    "fair-local": rewards.pay_fair_score,
}
_SETTLING_SHARE = 20  # Each move in `_settle` covers the time left divided by this.
_MANY_INACTIVE = 0.25


class _Span(NamedTuple):
    """The range of copies that one thread simulates, and that thread's scratch arrays."""

    copies: tuple[int, int]
    air: Air
    per_vehicle: Array
    per_link: Array
    per_heard: Array


class CrossroadSimulator(Simulator):
    """The simulator of the crossroad. A step is a 1 ms subframe, so `clock` is in ms."""

    info_keys = INFO_KEYS
    scenario: Scenario

    _measured_cycles = 0  # The constant `measured_ms` was last set for this `max_cycles`.

    def __init__(self, scenario: Scenario, num_worlds: int, num_threads: int | None = None) -> None:
        self.roads = open_roads(
            scenario,
            scenario.mean_vehicles,
            scenario.num_roles,
            scenario.max_cycles,
            scenario.steady,
        )
        super().__init__(scenario, num_worlds, num_threads)
        arrays = self.arrays | {"keys": self.keys}
        self._fleet = Fleet(*(arrays[name] for name in Fleet._fields))
        self.scene = Scene(*(arrays[name] for name in Scene._fields))
        self.radio = Radio(*(arrays[name] for name in Radio._fields))
        self.roads.allocate(self.num_worlds)
        self._packed, self._call = pack_constants(scenario), SameTypes()
        self._mask_rows = mask_table(scenario)
        self._scratch = [
            _Span(
                copies,
                new_air(scenario),
                np.zeros(self.roads.vehicle_slots, np.float32),
                np.zeros((channel.SCRATCH_ROWS, self.links_per_copy()), np.float32),
                np.zeros((scenario.num_rbs + 1) * (scenario.num_pairs + 1), np.float32),
            )
            for copies in self.spans
        ]
        # With steady traffic, the traffic's clock runs this far ahead of the simulator's.
        self._head_start_ms = self.roads.settling_ms * scenario.steady
        self._enable_as_in_scenario()
        self._has_looked_for_pairs = False

    def layout(self) -> Layout:
        return copy_layout(self.scenario, self.roads.vehicle_slots)

    def links_per_copy(self) -> int:
        return self.scenario.num_senders * (self.scenario.num_pairs + 1)

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        self.roads.is_evaluation = self.is_evaluation
        self._measure_whole_periods()
        if self.seeded:
            self._enable_as_in_scenario()

        def work(span: _Span) -> None:
            rows = slice(*span.copies)
            frame.table[rows] = frame.rewards[rows] = 0
            for totals in (self.radio.totals, self.radio.service, self.radio.ages):
                totals[rows].view(np.uint8).fill(0)
            if new_worlds and self._has_looked_for_pairs:
                self._drop(span)
            elif new_worlds:  # This is the first drop, so the subframe's kernel compiles meanwhile.
                first = self._arguments(OBSERVE, span, frame, NO_ACTIONS)
                with compiling_meanwhile(subframe.advance, *first):
                    self._drop(span)
            self._run(START * new_worlds | OBSERVE, span, frame)

        run_spans(work, self._scratch)
        if not self._has_looked_for_pairs:
            self._warn_of_inactive_pairs()

    def _measure_whole_periods(self) -> None:
        """Leave a last, unfinished period out of the metrics if the messages arrive together.

        The start of such a period is busier than its end, so it would bias the means.
        """
        period_ms = self.scenario.cycle_steps if self.scenario.arrivals == "together" else 1
        whole_ms = self.max_cycles // period_ms * period_ms
        self._packed["measured_ms"] = whole_ms if 0 < whole_ms < self.max_cycles else MAX_CYCLES
        self._measured_cycles = self.max_cycles

    def advance(self, actions: Array, frame: Frame) -> None:
        if self.max_cycles != self._measured_cycles:  # A user may set it after the reset.
            self._measure_whole_periods()
        run_spans(partial(self._advance_span, as_numbers(actions), frame), self._scratch)

    def _advance_span(self, actions: Array, frame: Frame, span: _Span) -> None:
        moves = self.clock % self.scenario.update_period_ms == 0
        pay = _SCORE_REWARDS.get(self.scenario.reward)
        if not (moves or pay):
            return self._run(PLAY | OBSERVE, span, frame, actions)
        self._run(PLAY, span, frame, actions)
        if pay:
            steps_left = self.max_cycles - self.steps
            pay(self._packed, self.radio, self.clock, steps_left, frame.rewards, *span.copies)
        if moves:
            time_ms = self._head_start_ms + self.clock
            self._move(span, time_ms, self.scenario.update_period_ms)
            for env_index in self.roads.restarted(time_ms, self._head_start_ms, *span.copies):
                self._settle(span._replace(copies=(env_index, env_index + 1)))
            self._follow_roles(span)
        self._run(OBSERVE, span, frame)

    def observe(self, frame: Frame) -> None:
        before = self.radio.pairs.copy()  # Observing admits messages, which is undone below.
        for span in self._scratch:
            self._run(OBSERVE, span, frame)
        self.radio.pairs[...] = before

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """Return the coming SINRs and rates (W, K + 1, K + M) without each pair in turn."""
        actions = as_numbers(actions)
        shape = (self.num_worlds, self.scenario.num_pairs + 1, self.scenario.num_senders)
        sinr, rate = np.empty((2, *shape), np.float32)

        def work(span: _Span) -> None:
            heard_mw = span.per_heard[: self.radio.heard_mw.shape[1]]
            given = (self._packed, self.radio, span.air, actions, self.clock)
            subframe.play_without_each_pair(*given, heard_mw, sinr, rate, *span.copies)

        run_spans(work, self._scratch)
        return sinr, rate

    def set_active(self, agent: int, active: bool, world: int | None = None) -> None:
        pair = whole_number("pair", agent, 0, self.scenario.num_pairs - 1)
        if not isinstance(active, bool | np.bool_):
            raise SettingTypeError(f"active must be True or False, not {active!r}")
        rows: slice | int = slice(None)
        if world is not None:
            rows = whole_number("world", world, 0, self.num_worlds - 1)
        pairs = self.radio.pairs
        receivers = self.scene.holders[:, -self.scenario.num_pairs :]
        pairs["enabled"][rows, pair] = active
        pairs["active"][rows, pair] = active & (receivers[rows, pair] >= 0)
        if not active:
            pairs["has_message"][rows, pair] = pairs["load_bits"][rows, pair] = 0

    def metrics(self) -> dict[str, Array]:
        return episode_metrics(self._packed[0], self.radio, np.ones(self.agents_shape, bool))

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        metrics = episode_metrics(self._packed[0], self.radio, agents)
        return {name: values for name, values in metrics.items() if name not in OF_ALL_PAIRS}

    def graph(self) -> Graph:
        radio, pairs = self.radio, self.scenario.num_pairs
        transmitters_m = self.scene.roles[:, :2, :pairs].swapaxes(1, 2)
        return Graph.in_range(
            np.where(radio.pairs["active"][..., None], transmitters_m, np.nan),
            self.scenario.neighbour_range_m,
            lambda env_index, one, other, _: (
                10 * np.log10(radio.gain[env_index, one * pairs + other])
            ),
        )

    def snapshot(self) -> Snapshot:
        return take_snapshot(self.scenario, self.scene, self.radio, self.clock)

    def recorder(self) -> Recorder:
        return PairRecorder(self.scene, self.radio)

    def time_series(self, info: Info) -> dict[str, Array]:
        load_kbit = self.radio.pairs["load_bits"] / 1000
        return {"load left (kbit)": load_kbit, "rate (bit/s/Hz)": info["rate"]}

    def viewer(self) -> Viewer:
        from .picture import CrossroadViewer

        return CrossroadViewer(self.scenario, self.roads)

    @property
    def state_space(self) -> Box:
        scenario = self.scenario
        size = scenario.num_pairs * (scenario.observation_size + 2) + 2 * scenario.num_roles
        return Box(0.0, 1.0, (size,), np.float32)

    def state_from(self, observations: Array) -> Array:
        """Join the observations, the roles' x and y, `active` and `had_outage`, all in [0, 1]."""
        low_m, high_m = np.reshape(self.roads.extent_m, (2, 2, 1)).swapaxes(0, 1)
        places = np.nan_to_num((self.scene.roles[:, :2] - low_m) / np.maximum(high_m - low_m, 1))
        pairs = self.radio.pairs
        parts = (
            observations,
            places.clip(0, 1),
            pairs["active"],
            pairs["had_outage"] & pairs["active"],
        )
        flat = [part.reshape(self.num_worlds, -1) for part in parts]
        return np.concatenate(flat, axis=1, dtype=np.float32)

    def _enable_as_in_scenario(self) -> None:
        self.radio.pairs["enabled"] = True
        self.radio.pairs["enabled"][:, list(self.scenario.inactive_pairs)] = False

    def _drop(self, span: _Span) -> None:
        self.roads.drop(self._fleet, *span.copies)
        self._call(assign_roles, self._packed, self.scene, span.per_vehicle, 0, *span.copies)
        if self._head_start_ms:
            self._settle(span)
        self._follow_roles(span)
        if self.scenario.arrivals == "together":
            self.radio.pairs["next_arrival_ms"][slice(*span.copies)] = 0
        else:
            messages.place_first_arrivals(self._packed, self.radio, *span.copies)

    def _settle(self, span: _Span) -> None:
        """Run new traffic and its roles through the head start, without any radio.

        A new pair is as long as `pair_range_m` allows, and an old one is often far shorter. Long
        moves come first, as only the last few decide who is in range now.
        """
        longest_ms = self.roads.longest_move_ms
        # Very short updates would take too many moves.
        shortest_ms = max(self.scenario.update_period_ms, longest_ms // 100)
        left_ms = self._head_start_ms
        while left_ms:
            elapsed_ms = min(max(min(left_ms // _SETTLING_SHARE, longest_ms), shortest_ms), left_ms)
            left_ms -= elapsed_ms
            self._move(span, self.clock + self._head_start_ms - left_ms, elapsed_ms)
        self.scene.moved_m[slice(*span.copies)] = np.inf  # Every link is new to the channel.

    def _move(self, span: _Span, time_ms: int, elapsed_ms: int) -> None:
        self.roads.move(self._fleet, time_ms, elapsed_ms, *span.copies)
        self._call(assign_roles, self._packed, self.scene, span.per_vehicle, time_ms, *span.copies)

    def _follow_roles(self, span: _Span) -> None:
        """Update the gains and the gaps between arrivals, once the vehicles have their roles."""
        scenario = self.scenario
        scene = self.scene
        radio = self.radio
        self.roads.mark_clear(scene.roles, scenario.num_senders, scene.clear, *span.copies)
        self._call(
            channel.update_links,
            self._packed,
            scene,
            radio,
            span.per_link,
            self.clock,
            *span.copies,
        )
        if scenario.channel != "paper":
            self._call(channel.apply_3gpp_loss, self._packed, scene, radio, *span.copies)
        elif scenario.path_loss is not None:
            channel.apply_own_loss(scenario, scene, radio, *span.copies)
        if scenario.arrivals == "random":
            messages.draw_gaps(self._packed, radio, self.clock, *span.copies)
        elif not scenario.is_periodic:
            messages.ask_for_gaps(scenario, radio, self.clock, *span.copies)

    def _run(self, parts: int, span: _Span, frame: Frame, actions: Array = NO_ACTIONS) -> None:
        self._call(subframe.advance, *self._arguments(parts, span, frame, actions))

    def _arguments(
        self, parts: int, span: _Span, frame: Frame, actions: Array
    ) -> tuple[object, ...]:
        return (
            self._packed,
            self.radio,
            span.air,
            span.per_heard,
            self._mask_rows,
            actions,
            *frame,
            parts,
            self.clock,
            *span.copies,
        )

    def _warn_of_inactive_pairs(self) -> None:
        self._has_looked_for_pairs = True
        pairs, reach = self.radio.pairs, f"pair_range_m={self.scenario.pair_range_m:g}"
        lonely = np.count_nonzero(pairs["enabled"] & ~pairs["active"])
        if lonely and not pairs["active"].any():
            warn(f"no pair is active, as no two free vehicles are within {reach}")
        elif lonely > _MANY_INACTIVE * np.count_nonzero(pairs["enabled"]):
            warn(f"many pairs are inactive, as too few vehicles are within {reach} of another")
