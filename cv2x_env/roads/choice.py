"""From road settings to a source of traffic."""

from .base import Roads
from .own import OwnTraffic
from .ring import Ring
from .settings import RoadSettings
from .streets import Streets


def open_roads(
    settings: RoadSettings, mean_vehicles: float, least_vehicles: int, span_ms: int, steady: bool
) -> Roads:
    """A trace, a ring, streets, or the user's traffic. An episode lasts `span_ms`."""
    if settings.trace is not None:
        from .traces.traffic import TraceTraffic

        return TraceTraffic(settings, least_vehicles, span_ms, steady)
    if settings.traffic == "ring":
        return Ring(settings, mean_vehicles)
    if isinstance(settings.traffic, str):
        return Streets(settings, mean_vehicles, least_vehicles)
    return OwnTraffic(settings.traffic, least_vehicles)


def trace_concerns(settings: RoadSettings, reach: str, uses_mast: bool) -> list[str]:
    """What a user should hear of the trace; `reach` names the setting of a link's range."""
    if settings.trace is None:
        return []
    from .traces.survey import survey

    return survey(settings, reach, uses_mast)[1]
