"""From road settings to a source of traffic."""

from .base import Roads
from .own import OwnTraffic
from .settings import RoadSettings
from .streets import Streets


def open_roads(
    settings: RoadSettings, mean_vehicles: float, least_vehicles: int, span_ms: int, steady: bool
) -> Roads:
    """A trace, the user's traffic, or streets. An episode lasts `span_ms`."""
    if settings.trace is not None:
        from .traces.traffic import TraceTraffic

        return TraceTraffic(settings, least_vehicles, span_ms, steady)
    if settings.has_streets:
        return Streets(settings, mean_vehicles, least_vehicles)
    return OwnTraffic(settings.traffic, least_vehicles)
