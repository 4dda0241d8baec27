"""Collecting vehicle samples as a reader finds them, keeping only those in a time window."""

import itertools
import math
from array import array
from collections import defaultdict

import numpy as np

from ...core.arrays import Array
from ..settings import TraceSettings
from .text import LineError

MAX_SAMPLES = 50_000_000
TIME_S, VEHICLE, X, Y, ANGLE_DEG, SPEED_M_S = range(6)
_COLUMNS = 6
_FLUSH_VALUES = _COLUMNS << 14
MAX_COORDINATE, MAX_TIME_S = 1e9, 1e12
TOP_SPEED_M_S = 70  # A vehicle that states no speed is taken to be at most this fast.
CRAWL_M_S = 4  # Traffic that is no faster than this may have its times in another unit.
HALF_LANE_M = 1.75
TIME_REMEDY = "set trace_time_unit_s, such as 0.001 for ms or 0.04 for 25 frames a second"
LENGTH_REMEDY = "set trace_length_unit_m, such as 0.3048 for feet"
PEOPLE_REMEDY = "export the attributes lane, edge and type, or use --person-fcd-output"
_CLOCK_UNITS_S = (1, 60, 3600, 86400)


class Samples:
    """Rows of (time, vehicle number, x, y, angle, speed); the last two are NaN where absent.

    Times are in seconds, and the rest is in the file's own units.
    """

    def __init__(self, settings: TraceSettings, has_lanes: bool) -> None:
        self.settings = settings
        self.has_lanes = has_lanes  # If so, a table's row without a lane is a person's.
        self.time_unit_s = settings.trace_time_unit_s or 1.0
        self.knows_time_unit = settings.trace_time_unit_s is not None
        self.window_s = (
            -math.inf if settings.trace_start_s is None else settings.trace_start_s,
            math.inf if settings.trace_end_s is None else settings.trace_end_s,
        )
        # Each new vehicle id gets the next number.
        self.numbers: dict[str, int] = defaultdict(itertools.count().__next__)
        self._pending = array("d")
        self._kept: list[Array] = []
        self._kept_count = 0
        self.times_s: set[float] = set()  # This includes the times of empty timesteps.
        # The extent is that of the whole file, so that the traffic's centre does not depend on the
        # window.
        self.low, self.high = np.full(3, np.inf), np.full(3, -np.inf)  # time, x, y
        # This is None unless SUMO's header or the format tells.
        self.says_degrees: bool | None = None
        self.may_hold_persons = False
        self.may_hop = False
        self.concerns: list[str] = []

    def timestep(self, text: str) -> float:
        """Note a time, given as a number or as [days:]hours:minutes:seconds. Returns seconds."""
        try:
            parts = [float(part) for part in reversed(text.split(":"))]
            time_s = sum(map(math.prod, zip(parts, _CLOCK_UNITS_S[: len(parts)], strict=True)))
        except ValueError:
            time_s = math.nan
        if ":" in text:
            self.knows_time_unit = True
        else:
            time_s *= self.time_unit_s
        if not abs(time_s) < MAX_TIME_S or text.count(":") == 1:
            raise LineError(
                f"the time {text!r:.40} is neither seconds nor hours:minutes:seconds"
                + f"; {TIME_REMEDY}" * (MAX_TIME_S <= time_s < math.inf)
            )
        self.times_s.add(time_s := round(time_s, 3))
        return time_s

    def add(
        self, time_s: float, vehicle: str, x: str, y: str, angle: str | None, speed: str | None
    ) -> None:
        """Add one sample."""
        try:
            values = float(x), float(y), float(angle or "nan"), float(speed or "nan")
        except ValueError as error:
            raise LineError(
                f"vehicle {vehicle!r:.40} has a value that is no number: {error}"
            ) from None
        if not abs(values[0]) + abs(values[1]) < MAX_COORDINATE:
            raise LineError(f"vehicle {vehicle!r:.40} has a NaN or infinite position: x={x}, y={y}")
        self._pending.extend((time_s, self.numbers[vehicle], *values))
        if len(self._pending) >= _FLUSH_VALUES:
            self._flush()

    def add_rows(self, rows: Array) -> None:
        """Add samples (count, 6) that are already checked, and whose timesteps are noted."""
        rows = np.asfortranarray(rows)  # All later work reads whole columns.
        self.widen_extent(rows[:, (TIME_S, X, Y)])
        start_s, end_s = self.window_s
        is_kept = (rows[:, TIME_S] >= start_s) & (rows[:, TIME_S] <= end_s)
        self._kept.append(rows.T if is_kept.all() else rows.T.compress(is_kept, 1))
        self._kept_count += self._kept[-1].shape[1]
        if self._kept_count > MAX_SAMPLES:
            raise ValueError(
                f"{self.settings.trace} is over the limit of {MAX_SAMPLES:,} samples; set "
                "trace_start_s and trace_end_s"
            )

    def widen_extent(self, points: Array) -> None:
        """Make `low` and `high` cover these rows of (time, x, y)."""
        self.low = np.minimum(self.low, points.min(axis=0, initial=np.inf))
        self.high = np.maximum(self.high, points.max(axis=0, initial=-np.inf))

    def rows(self) -> Array:
        """The samples in the window, in the order of the file."""
        self._flush()
        self._kept = [np.concatenate(self._kept, axis=1)]
        return self._kept[0].T

    def _flush(self) -> None:
        self.add_rows(np.array(self._pending).reshape(-1, _COLUMNS))
        del self._pending[:]
