"""SUMO's floating-car data and ns-2 mobility files as the simulator's traffic."""

from .trace import Trace, load_trace

__all__ = ["Trace", "load_trace"]
