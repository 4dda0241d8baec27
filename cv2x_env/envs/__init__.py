"""Thin fronts on the one simulator."""
