"""From road settings to a source of traffic."""

from ..core.policy import PolicyInfo
from .base import Roads
from .own import OwnTraffic
from .ring import Ring
from .settings import RoadSettings, TraceSettings
from .streets import Streets


def open_roads(
    settings: RoadSettings, mean_vehicles: float, least_vehicles: int, span_ms: int, steady: bool
) -> Roads:
    """Make the source of traffic that the settings ask for.

    It is a trace, a ring, streets, or the user's own traffic. An episode lasts `span_ms`.
    """
    if settings.trace is not None:
        from .traces.traffic import TraceTraffic

        return TraceTraffic(settings, least_vehicles, span_ms, steady)
    if settings.traffic == "ring":
        return Ring(settings, mean_vehicles)
    if isinstance(settings.traffic, str):
        return Streets(settings, mean_vehicles, least_vehicles)
    return OwnTraffic(settings.traffic, least_vehicles)


def trace_concerns(settings: RoadSettings, reach: str, uses_base_station: bool) -> list[str]:
    """Return the warnings about the trace, if there is one.

    `reach` is the name of the setting that gives a link's range.
    """
    if settings.trace is None:
        return []
    from .traces.survey import survey

    return survey(settings, reach, uses_base_station)[1]


def check_held_out(policy: PolicyInfo, scenario: object) -> None:
    """Raise if an evaluation on a split trace would replay what the policy trained on."""
    if isinstance(scenario, TraceSettings) and scenario.trace and scenario.trace_evaluation_share:
        from .traces.traffic import check_unmet

        for trained in policy.training_traces:
            check_unmet(policy.name, trained, scenario)
