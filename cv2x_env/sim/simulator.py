"""The one simulator behind every front: checks its input, then runs the kernels in order."""

import secrets
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..actions import checked_indices
from ..scenario import Scenario
from ..settings import SettingTypeError, whole_number
from . import channel, draws, subframe
from .constants import pack_constants
from .crossroad import Crossroad
from .frames import KEPT_FRAMES, Frame, FrameSource, frame_layout
from .links import Air, new_air
from .metrics import episode_metrics
from .observation import mask_table
from .roles import assign_roles
from .snapshot import Snapshot, take_snapshot
from .state import Array, Radio, allocate, layout_bytes, world_layout
from .subframe import OBSERVE, PLAY
from .threads import MAX_THREADS, default_threads, run_spans
from .traffic import Traffic

MAX_BATCH_BYTES = 8 << 30
MAX_SEED = 2**64 - 1
_SPLITS = ("training", "evaluation")
_NO_ACTIONS = np.zeros((0, 0), np.int64)
Seed = int | Sequence[int] | None


class _Span(NamedTuple):
    """One thread's worlds and scratch."""

    worlds: tuple[int, int]
    air: Air
    per_vehicle: Array
    per_link: Array
    per_heard: Array


def _make_traffic(scenario: Scenario) -> Traffic:
    if scenario.trace is None:
        return Crossroad(scenario)
    from ..traces.traffic import TraceTraffic

    return TraceTraffic(scenario)


class Simulator:
    """A batch of worlds on one clock. Their episodes start and end together."""

    def __init__(self, scenario: Scenario, num_worlds: int, num_threads: int | None = None) -> None:
        self.scenario = scenario
        self.num_worlds = whole_number("num_envs", num_worlds, 1, 10**9)
        self.max_cycles = scenario.max_cycles
        self.traffic = _make_traffic(scenario)
        layout = world_layout(scenario, self.traffic.vehicle_slots)
        outputs = frame_layout(scenario)
        self._check_memory(layout_bytes(layout) + KEPT_FRAMES * layout_bytes(outputs))
        (links,), _ = layout["gain"]
        if num_threads is None:
            num_threads = default_threads(self.num_worlds * links)
        threads = min(whole_number("num_threads", num_threads, 1, MAX_THREADS), self.num_worlds)

        self.scene, self.radio = allocate(layout, self.num_worlds)
        self.traffic.allocate(self.num_worlds)
        self._packed = pack_constants(scenario)
        self._frames = FrameSource(outputs, self.num_worlds)
        self._mask_rows = mask_table(scenario)
        self._spans = [
            _Span(
                worlds,
                new_air(scenario),
                np.zeros(self.traffic.vehicle_slots, np.float32),
                np.zeros((channel.SCRATCH_ROWS, links), np.float32),
                np.zeros((scenario.num_rbs + 1) * (scenario.num_pairs + 1), np.float32),
            )
            for worlds in pairwise(self.num_worlds * i // threads for i in range(threads + 1))
        ]
        self._enable_as_in_scenario()
        self._seeds: Array | None = None
        self._split = self._episode = self._steps = self.clock_ms = 0

    def _check_memory(self, world_bytes: int) -> None:
        needed = self.num_worlds * world_bytes
        if needed > MAX_BATCH_BYTES:
            raise ValueError(
                f"num_envs={self.num_worlds:,} worlds of this scenario need {needed / 2**30:,.1f} "
                f"GiB, over the limit of {MAX_BATCH_BYTES >> 30} GiB; lower num_envs or num_pairs"
            )

    @property
    def finished(self) -> bool:
        """Whether the episode has reached `max_cycles`."""
        return self._steps >= self.max_cycles

    def reset(self, seed: Seed = None, options: Mapping[str, Any] | None = None) -> Frame:
        """Start an episode. A seed starts new worlds, as does any reset of `world="fresh"`."""
        split = (options or {}).get("split")
        if split is not None and (split not in _SPLITS or seed is None):
            raise ValueError(f"options['split'] needs a seed and one of {_SPLITS}, not {split!r}")
        if seed is not None or self._seeds is None:
            self._seeds = self._world_seeds(secrets.randbits(63) if seed is None else seed)
            self._split, self._episode = _SPLITS.index(split or "training"), 0
            if seed is not None:
                self._enable_as_in_scenario()
            new_worlds = True
        else:
            new_worlds = self.scenario.world == "fresh"
            self._episode += new_worlds
        if new_worlds:
            draws.key_worlds(self._seeds, self._split, self._episode, self.radio.keys)
            self.clock_ms = 0
        self._steps = 0
        self.radio.totals.view(np.float64).fill(0)
        frame = self._frames.new()

        def work(span: _Span) -> None:
            if new_worlds:
                self.traffic.drop(self._packed, self.scene, *span.worlds)
                self._follow_traffic(span)
                subframe.start_worlds(self._packed, self.radio, span.air, *span.worlds)
            frame.table[slice(*span.worlds)] = frame.rewards[slice(*span.worlds)] = 0
            self._advance(OBSERVE, self.radio, span, _NO_ACTIONS, frame)

        run_spans(work, self._spans)
        return frame

    def step(self, actions: Any) -> Frame:
        """Play one subframe with `actions` (W, K). Bad input raises before anything changes."""
        return self.step_checked(self._checked_actions(actions))

    def step_checked(self, checked: Array) -> Frame:
        """`step` for a front that has itself checked the episode and its int64 actions."""
        self.clock_ms += 1
        self._steps += 1
        frame = self._frames.new()

        def work(span: _Span) -> None:
            if self.clock_ms % self.scenario.update_period_ms:
                self._advance(PLAY | OBSERVE, self.radio, span, checked, frame)
                return
            self._advance(PLAY, self.radio, span, checked, frame)
            self.traffic.move(self._packed, self.scene, self.clock_ms, *span.worlds)
            self._follow_traffic(span)
            self._advance(OBSERVE, self.radio, span, checked, frame)

        run_spans(work, self._spans)
        return frame

    def leave_one_out(self, actions: Any) -> tuple[Array, Array]:
        """SINR and rate (W, K + 1, K + M) of the coming subframe without each pair in turn."""
        checked = self._checked_actions(actions)
        pairs = self.scenario.num_pairs
        shape = (self.num_worlds, pairs + 1, pairs + self.scenario.num_ivues)
        sinr, rate = np.empty(shape, np.float32), np.empty(shape, np.float32)

        def work(span: _Span) -> None:
            heard_mw = span.per_heard[: self.radio.heard_mw.shape[1]]
            given = (self._packed, self.radio, span.air, checked, self.clock_ms)
            subframe.play_without_each_pair(*given, heard_mw, sinr, rate, *span.worlds)

        run_spans(work, self._spans)
        return sinr, rate

    def set_active(self, pair: int, active: bool, world: int | None = None) -> None:
        """Switch a pair on or off, in one world or in all."""
        pair = whole_number("pair", pair, 0, self.scenario.num_pairs - 1)
        if not isinstance(active, bool | np.bool_):
            raise SettingTypeError(f"active must be True or False, not {active!r}")
        rows: Any = slice(None)
        if world is not None:
            rows = whole_number("world", world, 0, self.num_worlds - 1)
        pairs = self.radio.pairs
        receivers = self.scene.holders[:, -self.scenario.num_pairs :]
        pairs["enabled"][rows, pair] = active
        pairs["active"][rows, pair] = active & (receivers[rows, pair] >= 0)
        if not active:
            pairs["has_message"][rows, pair] = pairs["load_bits"][rows, pair] = 0

    def metrics(self) -> dict[str, Array]:
        """The episode so far, one value per world."""
        self._require_reset("metrics")
        return episode_metrics(self.radio.totals, self.scenario.num_ivues)

    def snapshot(self) -> Snapshot:
        """A privileged copy of every world."""
        self._require_reset("snapshot")
        return take_snapshot(self.scenario, self.scene, self.radio, self.clock_ms)

    @property
    def state_size(self) -> int:
        """Length of one world's `state()`."""
        scenario = self.scenario
        return scenario.num_pairs * (scenario.observation_size + 2) + 2 * scenario.num_roles

    def state(self) -> Array:
        """(W, state_size) in [0, 1]: observations, the roles' x and y, active, had_outage."""
        self._require_reset("state")
        frame = self._frames.new()
        # Observing admits messages, and looking must not: it works on a copy of the pairs.
        radio = self.radio._replace(pairs=self.radio.pairs.copy())
        everything = self._spans[0]._replace(worlds=(0, self.num_worlds))
        self._advance(OBSERVE, radio, everything, _NO_ACTIONS, frame)
        low_m, high_m = np.reshape(self.traffic.extent_m, (2, 2, 1)).swapaxes(0, 1)
        places = np.nan_to_num((self.scene.roles[:, :2] - low_m) / np.maximum(high_m - low_m, 1))
        parts = (frame.observations, places.clip(0, 1), radio.pairs["active"])
        flat = [part.reshape(self.num_worlds, -1) for part in (*parts, radio.pairs["had_outage"])]
        return np.concatenate(flat, axis=1, dtype=np.float32)

    def require_running(self) -> None:
        """Raise unless a step may be taken."""
        self._require_reset("step")
        if self.finished:
            raise RuntimeError("the episode has ended: call reset() before step()")

    def _require_reset(self, method: str) -> None:
        if self._seeds is None:
            raise RuntimeError(f"call reset() before {method}()")

    def _checked_actions(self, actions: Any) -> Array:
        self.require_running()
        checked = checked_indices("actions", actions, self._mask_rows.shape[1])
        if checked.shape != self.radio.pairs.shape:
            raise ValueError(
                f"actions must have shape (worlds, pairs) = {self.radio.pairs.shape}, "
                f"not {checked.shape}"
            )
        return checked

    def _world_seeds(self, seed: Any) -> Array:
        if not isinstance(seed, list | tuple) and np.ndim(seed) == 0:
            first = np.uint64(whole_number("seed", seed, 0, MAX_SEED))
            return first + np.arange(self.num_worlds, dtype=np.uint64)
        if len(seed) != self.num_worlds:
            raise ValueError(f"seed must be one number or {self.num_worlds}, not {len(seed)}")
        return np.array([whole_number("seed", one, 0, MAX_SEED) for one in seed], np.uint64)

    def _enable_as_in_scenario(self) -> None:
        self.radio.pairs["enabled"] = True
        self.radio.pairs["enabled"][:, list(self.scenario.inactive_pairs)] = False

    def _follow_traffic(self, span: _Span) -> None:
        packed, scene, clock_ms = self._packed, self.scene, self.clock_ms
        assign_roles(packed, scene, span.per_vehicle, clock_ms, *span.worlds)
        self.traffic.mark_clear(packed, scene, *span.worlds)
        channel.update_channel(packed, scene, self.radio, span.per_link, clock_ms, *span.worlds)

    def _advance(self, parts: int, radio: Radio, span: _Span, actions: Array, frame: Frame) -> None:
        subframe.advance(
            self._packed,
            radio,
            span.air,
            span.per_heard,
            self._mask_rows,
            actions,
            *frame,
            parts,
            self.clock_ms,
            self.max_cycles - self._steps,
            *span.worlds,
        )
