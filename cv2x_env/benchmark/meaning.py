"""Now in `envs/meaning.py`."""

from ..envs.meaning import Meaning, keep_meaning, scenario_values

__all__ = ["Meaning", "keep_meaning", "scenario_values"]
