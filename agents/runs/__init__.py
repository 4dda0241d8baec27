"""Training into run folders, and what a learner must offer for that. These names need torch."""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .learner import Learner
    from .run import Run
    from .stored import StoredPolicy
    from .torch_policy import load_torch_policy, save_torch_policy
    from .training import train

__all__ = ["Learner", "Run", "StoredPolicy", "load_torch_policy", "save_torch_policy", "train"]


def __getattr__(name: str) -> object:
    # `from . import x` asks here first, and must not load torch for a module that needs none.
    if not name.startswith("_") and importlib.util.find_spec(f"{__name__}.{name}") is None:
        for home in ("run", "training", "stored", "files", "torch_policy"):
            if name in (names := vars(importlib.import_module(f"{__name__}.{home}"))):
                return names[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
