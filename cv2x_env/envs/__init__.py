"""Thin fronts on any world's simulator."""
