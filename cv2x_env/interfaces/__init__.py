"""Observations and actions that a plain network can learn from, built on a `SpaceLayout`."""
