"""When each vehicle's application makes a message, and of what size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.parts import PartError, called, checked_output, part_name

STEP_MS = 100
MOST_BYTES, LEAST_GAP_MS = 100_000, 1
# A function of this type takes a random generator, and the running number of each of some vehicles'
# messages. It returns the ms from each of those messages to the next, and each one's bytes.
Messages = Callable[[np.random.Generator, Array], tuple[ArrayLike, ArrayLike]]

ARRIVAL = np.dtype(
    [("slot", "i8"), ("agent", "i4"), ("bytes", "i4"), ("is_urgent", "?")], align=True
)
SOURCE = np.dtype(
    [
        # `number` is the running number of its next message. `phase` is the slot of each step in
        # which it checks the CAM triggers.
        *((name, "i8") for name in ("number", "phase")),
        ("next_ms", "f8"),  # Its next message is made at this time.
        # The remaining fields describe its last CAM, except for the position at the last check.
        *((name, "f8") for name in ("sent_ms", "interval_ms", "held", "speed_m_s")),
        *((name, "f8", (2,)) for name in ("position_m", "heading", "last_seen_m")),
    ]
)
_CAM_MOVE_M, _CAM_TURN, _CAM_SPEED_M_S = 4, np.cos(np.radians(4)), 0.5
CAM_LONGEST_MS, _CAM_HELD = 1000, 3


def _periodic_1(rng: np.random.Generator, number: Array) -> tuple[ArrayLike, ArrayLike]:
    return np.full(len(number), 100), np.where(number % 5, 190, 300)


def _periodic_2(rng: np.random.Generator, number: Array) -> tuple[ArrayLike, ArrayLike]:
    return np.full(len(number), 10), np.where(rng.random(len(number)) < 0.2, 1200, 800)


def _aperiodic_1(rng: np.random.Generator, number: Array) -> tuple[ArrayLike, ArrayLike]:
    return 50 + rng.exponential(50, len(number)), 200 * rng.integers(1, 11, len(number))


class Model(NamedTuple):
    """A built-in model of the applications' messages."""

    draw: Messages
    largest_bytes: int
    deadline_ms: int
    period_ms: int  # A grant reserves this period by default.
    least_gap_ms: int


# These are the models of TR 37.885, 6.1.5. A CAM has the sizes of periodic 1, and is timed by its
# triggers.
MODELS = {
    "periodic-1": Model(_periodic_1, 300, 100, 100, 100),
    "periodic-2": Model(_periodic_2, 1200, 10, 10, 10),
    "aperiodic-1": Model(_aperiodic_1, 2000, 50, 100, 50),
    "cam": Model(_periodic_1, 300, 100, 100, 100),
}


class Sources(NamedTuple):
    """Makes the vehicles' messages. Its fields are the settings that it needs for that."""

    messages: str | Messages
    message_bytes: int | None
    largest_bytes: int  # A grant holds at most this many bytes.
    urgent_share: float
    slots_per_ms: int
    ring_m: float

    def start(
        self, sources: Array, agents: Array, poses: Array, now_ms: int, rng: np.random.Generator
    ) -> None:
        """Give these agents, whose vehicles have just come, a random place in their cycles."""
        new = np.zeros(len(agents), SOURCE)
        new["number"], new["sent_ms"] = rng.integers(5 * STEP_MS, size=len(agents)), -np.inf
        new["phase"] = rng.integers(STEP_MS * self.slots_per_ms, size=len(agents))
        new["next_ms"] = now_ms + rng.random(len(agents)) * self._draw(rng, new["number"])[0]
        new["position_m"] = new["last_seen_m"] = poses[:2, agents].T
        new["heading"] = new["speed_m_s"] = np.nan
        sources[agents] = new

    def arrivals(
        self,
        sources: Array,
        poses: Array,
        now_ms: int,
        rng: np.random.Generator,
        intervals_ms: Array | None = None,
    ) -> Array:
        """Return one copy's ARRIVALs in the step from `now_ms`, in the order of their slots.

        `poses` (4, N) has NaN for an agent without a vehicle. `intervals_ms` (N,) are those that
        the agents have picked, unless the traffic sets them.
        """
        active, found = ~np.isnan(poses[0]), [np.zeros(0, ARRIVAL)]
        if intervals_ms is not None:
            # Spread the first messages over the whole interval that each agent picked, or they
            # would all crowd into one part of it.
            new = active & np.isinf(sources["sent_ms"])
            scale = intervals_ms[new] / MODELS[str(self.messages)].period_ms
            sources["next_ms"][new] = now_ms + (sources["next_ms"][new] - now_ms) * scale
            sources["sent_ms"][new] = now_ms
        if self.messages == "cam":
            is_due = self._cam_is_due(sources, poses[:2].T, now_ms)
            check_ms = now_ms + (sources["phase"] + 0.5) / self.slots_per_ms
            sources["next_ms"] = np.where(is_due, check_ms, np.inf)
        while len(due := np.flatnonzero(active & (sources["next_ms"] < now_ms + STEP_MS))):
            made = np.zeros(len(due), ARRIVAL)
            gaps_ms, made["bytes"] = self._draw(rng, sources["number"][due])
            made["slot"], made["agent"] = sources["next_ms"][due] * self.slots_per_ms, due
            made["is_urgent"] = rng.random(len(due)) < self.urgent_share
            sources["next_ms"][due] += gaps_ms if intervals_ms is None else intervals_ms[due]
            sources["number"][due] += 1
            found.append(made)
        arrivals = np.concatenate(found, dtype=ARRIVAL)
        return arrivals[np.argsort(arrivals["slot"], kind="stable")]

    def _draw(self, rng: np.random.Generator, number: Array) -> tuple[Array, Array]:
        if isinstance(self.messages, str):
            gaps_ms, sizes = map(np.asarray, MODELS[self.messages].draw(rng, number))
            return gaps_ms, np.full(
                len(number), self.message_bytes
            ) if self.message_bytes else sizes
        label = f"messages {part_name(self.messages)}"
        answer = called(label, self.messages, rng, number.copy())
        if not isinstance(answer, tuple) or len(answer) != 2:
            raise PartError(f"{label} must return the gaps in ms and the bytes, as two arrays")
        limits = (LEAST_GAP_MS, 1e9)
        gaps_ms = checked_output(f"{label}, for the gaps,", answer[0], number.shape, limits, "ms")
        fitting = (
            (1, self.largest_bytes),
            "bytes that a grant holds at this mcs and bandwidth_mhz",
        )
        sizes = checked_output(f"{label}, for the sizes,", answer[1], number.shape, *fitting)
        return gaps_ms, np.ceil(sizes)

    def _offsets_m(self, from_m: Array, to_m: Array) -> Array:
        offsets_m = to_m - from_m
        if self.ring_m:
            offsets_m[:, 0] = (offsets_m[:, 0] + self.ring_m / 2) % self.ring_m - self.ring_m / 2
        return offsets_m

    def _cam_is_due(self, sources: Array, position_m: Array, now_ms: int) -> Array:
        """Return which vehicles must send a CAM now, by the triggers of EN 302 637-2.

        The triggers are checked once in each step, on the last step's motion.
        """
        velocity = self._offsets_m(sources["last_seen_m"], position_m) * (1000 / STEP_MS)
        speed_m_s, has_sent = np.hypot(*velocity.T), np.isfinite(sources["sent_ms"])
        heading = velocity / np.where(speed_m_s > 0, speed_m_s, np.nan)[:, None]
        has_changed = (
            (np.hypot(*self._offsets_m(sources["position_m"], position_m).T) > _CAM_MOVE_M)
            | ((heading * sources["heading"]).sum(axis=1) < _CAM_TURN)
            | (abs(speed_m_s - sources["speed_m_s"]) > _CAM_SPEED_M_S)
        )
        elapsed_ms = now_ms - sources["sent_ms"]
        waits_ms = np.where(sources["held"] > 0, sources["interval_ms"], CAM_LONGEST_MS)
        is_due = has_changed | (elapsed_ms >= waits_ms)
        sources["interval_ms"][has_changed] = elapsed_ms[has_changed]
        sources["held"] = np.where(has_changed, _CAM_HELD, sources["held"] - is_due).clip(0)
        sources["sent_ms"][is_due], sources["position_m"][is_due] = now_ms, position_m[is_due]
        # A vehicle's motion shows only from its second check on.
        for name, value in (("heading", heading), ("speed_m_s", speed_m_s)):
            is_noted = has_sent & (is_due | np.isnan(sources["speed_m_s"]))
            sources[name][is_noted] = value[is_noted]
        sources["last_seen_m"] = position_m
        return is_due
