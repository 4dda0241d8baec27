"""From a trace's coordinates to metres east and north of the base station."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ..settings import TraceSettings
from .samples import Samples

_WGS84_RADIUS_M, _WGS84_ECCENTRICITY_SQUARED = 6_378_137.0, 6.69437999e-3
_MAX_SPAN_DEG = 5  # This is over 500 km, which no single cell's traffic spans.
_MAX_STATION_DISTANCE_M = 100_000


class Projection(NamedTuple):
    """A flat map round the base station, good to about a metre within 2 km."""

    degrees: bool
    origin: tuple[float, float]  # This is the base station's position, in the trace's coordinates.
    metres_per_unit: tuple[float, float]

    def to_metres(self, points: ArrayLike) -> Array:
        """Convert points (..., 2) from the trace's coordinates to metres from the base station."""
        return np.subtract(points, self.origin) * self.metres_per_unit


def choose_projection(scenario: TraceSettings, samples: Samples) -> Projection:
    """Work out the unit, and place the base station: by default in the middle of the extent."""
    low, high = samples.low[1:], samples.high[1:]
    on_earth = (np.maximum(abs(low), abs(high)) <= (180, 90)).all()
    plausible = bool(on_earth and (high - low <= _MAX_SPAN_DEG).all())
    degrees = scenario.trace_coordinates == "degrees"
    if degrees and not plausible:
        raise ValueError(
            f'trace_coordinates is "degrees", but {scenario.trace} runs from {low.tolist()} '
            f"to {high.tolist()}, which is no place's longitude and latitude"
        )
    if scenario.trace_coordinates == "auto" and plausible and not scenario.trace_length_unit_m:
        if samples.says_degrees is None:
            raise ValueError(
                f"{scenario.trace} does not say whether x and y are metres or longitude and "
                'latitude: set trace_coordinates to "metres" or "degrees"'
            )
        degrees = samples.says_degrees
    centre = (low + high) / 2
    x, y = scenario.base_station_position or centre.tolist()
    unit_m = scenario.trace_length_unit_m or 1
    scale = _metres_per_degree(centre[1]) if degrees else (unit_m, unit_m)
    projection = Projection(degrees, (x, y), scale)
    if np.hypot(*projection.to_metres(centre)) > _MAX_STATION_DISTANCE_M:
        raise ValueError(
            f"base_station_position is far from the traffic, whose centre is {centre.tolist()}; "
            "give it in the trace's own coordinates"
        )
    return projection


def _metres_per_degree(latitude_deg: float) -> tuple[float, float]:
    latitude = math.radians(latitude_deg)
    flattening = 1 - _WGS84_ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    across_m = math.radians(_WGS84_RADIUS_M) / math.sqrt(flattening)
    return across_m * math.cos(latitude), across_m * (1 - _WGS84_ECCENTRICITY_SQUARED) / flattening
