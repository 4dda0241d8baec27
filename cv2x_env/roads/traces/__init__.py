"""SUMO floating-car data (FCD) as the simulator's traffic."""

from .trace import Trace, load_trace

__all__ = ["Trace", "load_trace"]
