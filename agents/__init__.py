"""Learners, baselines, experiments and the `cv2x` command. The learners need the `agents` extra."""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .experiments.comparing import compare
    from .experiments.methods import Method

__all__ = ["Method", "compare"]
_HOMES = {"Method": "experiments.methods", "compare": "experiments.comparing"}


def __getattr__(name: str) -> object:
    """Import the experiments only on demand, so that loading one policy stays quick."""
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name(f"{__name__}.{_HOMES[name]}:{name}")
