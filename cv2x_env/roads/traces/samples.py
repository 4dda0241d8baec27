"""Collecting vehicle samples as a reader finds them, keeping only those in a time window."""

import math
from array import array

import numpy as np

from ...core.arrays import Array
from .text import LineError

MAX_SAMPLES = 50_000_000
TIME_S, VEHICLE, X, Y, ANGLE_DEG, SPEED_M_S = range(6)
_COLUMNS = 6
_FLUSH_VALUES = _COLUMNS << 14
MAX_COORDINATE, MAX_TIME_S = 1e9, 1e12
TOP_SPEED_M_S = 70  # of a vehicle that states none
CRAWL_M_S = 4  # traffic that is no faster may have its times in another unit
TIME_REMEDY = "set trace_time_unit_s, such as 0.001 for ms or 0.04 for 25 frames a second"
_CLOCK_UNITS_S = (1, 60, 3600, 86400)


class Samples:
    """Rows of (time, vehicle number, x, y, angle, speed); the last two are NaN where absent."""

    def __init__(
        self, start_s: float | None, end_s: float | None, time_unit_s: float | None = None
    ) -> None:
        self.time_unit_s, self.knows_time_unit = time_unit_s or 1.0, time_unit_s is not None
        self.window_s = (
            -math.inf if start_s is None else start_s,
            math.inf if end_s is None else end_s,
        )
        self._numbers: dict[str, int] = {}
        self._pending = array("d")
        self._kept: list[Array] = []
        self._kept_count = 0
        self._time_text: str | None = None
        self._time_s = math.nan
        self.times_s: set[float] = set()  # of all timesteps, empty ones too
        # Of the whole file, so that the centre of the traffic does not depend on the window.
        self.low, self.high = np.full(3, np.inf), np.full(3, -np.inf)  # time, x, y
        self.says_degrees: bool | None = None  # from SUMO's header comment
        self.concerns: list[str] = []

    def set_time(self, text: str) -> None:
        """Start a timestep, given as a number or as [days:]hours:minutes:seconds."""
        if text == self._time_text:
            return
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
        self._time_text, self._time_s = text, round(time_s, 3)
        self.times_s.add(self._time_s)

    def add(self, vehicle: str, x: str, y: str, angle: str | None, speed: str | None) -> None:
        """Add a sample to the current timestep."""
        try:
            x_value, y_value = float(x), float(y)
            angle_deg, speed_m_s = float(angle or "nan"), float(speed or "nan")
        except ValueError as error:
            raise LineError(
                f"vehicle {vehicle!r:.40} has a value that is no number: {error}"
            ) from None
        if not abs(x_value) + abs(y_value) < MAX_COORDINATE:
            raise LineError(f"vehicle {vehicle!r:.40} has a NaN or infinite position: x={x}, y={y}")
        number = self._numbers.setdefault(vehicle, len(self._numbers))
        self._pending.extend((self._time_s, number, x_value, y_value, angle_deg, speed_m_s))
        if len(self._pending) >= _FLUSH_VALUES:
            self._flush()

    def add_track(self, vehicle: str, times_s: Array, places: Array) -> None:
        """Add one vehicle's samples at once, each at a timestep of its own."""
        number = self._numbers.setdefault(vehicle, len(self._numbers))
        rows = np.full((len(times_s), _COLUMNS), np.nan)
        rows[:, TIME_S], rows[:, VEHICLE], rows[:, X : Y + 1] = times_s, number, places
        self.times_s.update(times_s.tolist())
        self._pending.frombytes(rows.tobytes())
        self._flush()

    def widen_extent(self, points: Array) -> None:
        """Make `low` and `high` cover these rows of (time, x, y)."""
        self.low = np.minimum(self.low, points.min(axis=0, initial=np.inf))
        self.high = np.maximum(self.high, points.max(axis=0, initial=-np.inf))

    @property
    def ids(self) -> list[str]:
        """The id of each vehicle number."""
        return list(self._numbers)

    def first_rows(self, count: int) -> Array:
        """A copy of up to `count` of the samples in the window, in the order of the file."""
        self._flush()
        pieces = np.searchsorted(np.cumsum([len(rows) for rows in self._kept]), count) + 1
        return np.concatenate(self._kept[:pieces])[:count]

    def take_rows(self) -> Array:
        """Hand over the samples in the window, as one array."""
        self._flush()
        kept, self._kept = self._kept, []
        return np.concatenate(kept)

    def _flush(self) -> None:
        rows = np.array(self._pending).reshape(-1, _COLUMNS)
        del self._pending[:]
        self.widen_extent(rows[:, (TIME_S, X, Y)])
        start_s, end_s = self.window_s
        self._kept.append(rows[(rows[:, TIME_S] >= start_s) & (rows[:, TIME_S] <= end_s)])
        self._kept_count += len(self._kept[-1])
        if self._kept_count > MAX_SAMPLES:
            raise LineError(
                f"over the limit of {MAX_SAMPLES:,} samples; set trace_start_s and trace_end_s"
            )
