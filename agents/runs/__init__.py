"""Run folders and the base class of the learners. These names need torch."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .learner import Learner
    from .run import Run
    from .stored import StoredPolicy
    from .torch_policy import load_torch_policy, save_torch_policy
    from .training import train

__all__ = ["Learner", "Run", "StoredPolicy", "load_torch_policy", "save_torch_policy", "train"]
_MODULES = dict(
    zip(
        __all__,
        ("learner", "run", "stored", "torch_policy", "torch_policy", "training"),
        strict=True,
    )
)


def __getattr__(name: str) -> object:
    """Import a name when it is first used, as some modules here must load without torch."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
